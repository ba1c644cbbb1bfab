"""The classification estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils import column_or_1d

from wc_bayes.estimator.base import Caster
from wc_bayes.fitting import steps
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.tables.columns import as_frame


class WeightCasterClassifier(ClassifierMixin, Caster):
    """Predicts classes beyond the range of the data, and grows less sure with distance.

    It has the settings of `WeightCaster`, and takes two or more classes with any labels.
    """

    def fit(self, X: Any, y: Any) -> Self:
        if y is not None and not hasattr(y, "npartitions"):
            y = _labels(y)
        return self._adopt(steps.fit(self, X, y, classes=True))

    def predict_proba(self, X: Any) -> np.ndarray:
        """(rows, classes), in the order of `classes_`, averaged over the weights."""
        fitted = fitted_state(self, X)
        return fitted.probabilities(fitted.encode(X)[0])

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class. A row with a missing input gets NaN."""
        return self._likeliest(self.predict_proba(X))

    def predict_frame(self, X: Any) -> pd.DataFrame:
        """A table with X's index: the likeliest `class`, `p_<class>` for each class, and `beyond`."""
        fitted = fitted_state(self, X)
        x, index = fitted.encode(X)
        probabilities = fitted.probabilities(x)
        columns = {f"p_{label}": values for label, values in zip(self.classes_, probabilities.T, strict=True)}
        return pd.DataFrame({"class": self._likeliest(probabilities), **columns, "beyond": fitted.beyond(x)}, index)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, over the rows with no missing value."""
        x, codes, weight = self._complete(X, y, sample_weight)
        return float(np.average(fitted_state(self, X).probabilities(x).argmax(axis=1) == codes[:, 0], weights=weight))

    def _adopt(self, fitted: Fitted) -> Self:
        is_text = any(isinstance(label, str) for label in fitted.classes)
        self.classes_ = np.array(fitted.classes, dtype=object if is_text else None)
        return super()._adopt(fitted)

    def _likeliest(self, probabilities: np.ndarray) -> np.ndarray:
        labels, missing = self.classes_[probabilities.argmax(axis=1)], np.isnan(probabilities[:, 0])
        if missing.any():
            labels = labels.astype(float if labels.dtype.kind in "iuf" else object)
            labels[missing] = np.nan
        return labels


def _labels(y: Any) -> pd.DataFrame:
    frame = as_frame(y, "y")
    if frame.shape[1] > 1 or (not isinstance(y, pd.DataFrame) and np.asarray(y).ndim > 1):
        column_or_1d(y, warn=True)
    values = frame.iloc[:, 0].dropna()
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        raise ValueError("Unknown label type: y is continuous; use WeightCaster, or give the classes as text")
    return frame
