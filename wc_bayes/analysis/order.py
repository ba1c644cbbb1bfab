"""An order of the training rows that does not depend on how the user's rows or columns were ordered."""

import numpy as np

from wc_bayes.fitting.fitted import Fitted


def by_name(fitted: Fitted) -> np.ndarray:
    """The inputs' positions, in the order of their names."""
    return np.argsort(fitted.inputs.names)


def sorted_rows(fitted: Fitted, *keys: np.ndarray) -> np.ndarray:
    """The kept rows' positions, sorted by the first key, then the next. Their own values break any ties."""
    values = [*fitted.x.T[by_name(fitted)], *fitted.y.T[np.argsort(fitted.targets.names)]]
    return np.lexsort([*keys, *values][::-1])
