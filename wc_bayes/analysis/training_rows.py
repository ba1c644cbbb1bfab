"""What the kept training rows say: a fixed order for them, and where each unit begins, ends and is heading."""

import numpy as np
import pandas as pd

from wc_bayes.errors import warn_data
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.rings import ROWS_PER_VALUE

# The normal score at which the units clearly drift one way.
CLEAR_DRIFT = 3
# In a destructive test, this share of the readings shows where the specimens begin.
EARLY = 0.1


def by_name(fitted: Fitted) -> np.ndarray:
    """The inputs' positions, in the order of their names."""
    return np.argsort(fitted.inputs.names)


def sorted_rows(fitted: Fitted, *keys: np.ndarray) -> np.ndarray:
    """The kept rows' positions, sorted by the first key, then the next. Their own values break any ties."""
    values = [*fitted.x.T[by_name(fitted)], *fitted.y.T[np.argsort(fitted.targets.names)]]
    return np.lexsort([*keys, *values][::-1])


def is_sound(fitted: Fitted, output: int) -> np.ndarray:
    """Marks the kept rows whose reading of this output was not set aside."""
    if (aside := fitted.set_aside) is None:
        return np.ones(len(fitted.rows), bool)
    return ~row_index(fitted.rows).isin(row_index(aside.rows[aside.output == output]))


def row_index(rows: np.ndarray) -> pd.MultiIndex:
    """Encoded rows as labels, so that they can be looked up."""
    return pd.MultiIndex.from_arrays(np.nan_to_num(rows, nan=np.inf).astype(np.float64).T)


def end_rows(fitted: Fitted, at: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each unit's first and last row along an input, in the order of the units' codes."""
    units = fitted.unit_of(fitted.x)
    # A fit that keeps only a sample puts each unit's last row after it.
    if len(units) < fitted.n_rows and not np.array_equal(codes := np.unique(units), units[-len(codes) :]):
        warn_data(
            "this model was saved with a sample of its rows that may lack each unit's last, so forecasts may start "
            "too early and life left be overstated; fit it again"
        )
    order = sorted_rows(fitted, units, fitted.x[:, at])
    starts = np.unique(units[order], return_index=True)[1]
    return order[starts], order[np.append(starts[1:], len(order)) - 1]


def fixed_in_units(fitted: Fitted) -> list[int]:
    """The positions of the inputs that never change within a unit, though some other does, and do not name it."""
    if fitted.units is None:
        return []
    units, moving = fitted.unit_of(fitted.x), fitted.scaling.varying_columns
    _, first, back = np.unique(units, return_index=True, return_inverse=True)
    fixed = (fitted.x == fitted.x[first][back]).all(axis=0)
    among = [*moving, *(at for at, column in enumerate(fitted.inputs.columns) if column.levels)]
    return [] if fixed[moving].all() else sorted(at for at in among if fixed[at] and at not in fitted.unit_columns)


def is_destructive(fitted: Fitted, at: int) -> bool:
    """Whether each reading is of a specimen of its own: each unit has one, or there are none but there are replicates.

    Readings under several stresses that run a clock along this input count as replicates.
    """
    if fitted.units is not None:
        return fitted.n_rows <= ROWS_PER_VALUE * fitted.units.count
    forecaster = fitted.posterior.outputs[0].forecaster
    if not isinstance(forecaster, ModalForecaster) or fitted.classes or fitted.inputs.columns[at].kind == "date":
        return False
    return any(form.pace for form in forecaster.forms.forms) or 2 * len(np.unique(fitted.x, axis=0)) <= len(fitted.x)


def last_values(fitted: Fitted, at: int, codes: np.ndarray) -> np.ndarray:
    """Where the rows of these units end along an input. NaN for a unit that has none."""
    last = fitted.x[end_rows(fitted, at)[1]]
    return pd.Series(last[:, at], fitted.unit_of(last)).reindex(codes).to_numpy()


def safe_side(fitted: Fitted, at: int, output: int, limit: float) -> int:
    """1 if the units are sound above the limit, and -1 if below it.

    Where they begin on both sides, it is the side that they drift away from, or else that of most of them.
    """
    if is_destructive(fitted, at):
        early = fitted.x[:, at] <= np.quantile(fitted.x[:, at], EARLY)
        return 1 if np.nanmedian(fitted.y[early, output]) > limit else -1
    above = fitted.y[end_rows(fitted, at)[0], output] > limit
    drift = _drifts(fitted, at, output).sum() / np.sqrt(len(above))
    if 0 < above.mean() < 1 and abs(drift) > CLEAR_DRIFT:
        return -1 if drift > 0 else 1
    return 1 if above.mean() > 0.5 else -1


def _drifts(fitted: Fitted, at: int, output: int) -> np.ndarray:
    """For each unit, Spearman's correlation of an output with an input, as a normal score."""
    units = fitted.unit_of(fitted.x)
    ranks = pd.DataFrame({"x": fitted.x[:, at], "y": fitted.y[:, output]}).groupby(units).rank()
    x, y = (ranks - ranks.groupby(units).transform("mean")).to_numpy().T
    squares = np.bincount(units, x * x) * np.bincount(units, y * y)
    return np.bincount(units, x * y) * np.sqrt(
        (np.bincount(units) - 1).clip(0) / np.where(squares > 0, squares, np.inf)
    )
