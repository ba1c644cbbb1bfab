"""The straight line that a forecast has to beat."""

import numpy as np
from scipy import special, stats

# A unit has its own line once it has been measured at this many places. Until then it has the fleet's.
LEAST_PLACES = 3


def straight_line(x_train: np.ndarray, y_train: np.ndarray, x_test: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Least squares with Student-t prediction intervals: the centre, the scale and the degrees of freedom."""
    centre, spread = x_train.mean(axis=0), np.where(np.ptp(x_train, axis=0) > 0, x_train.std(axis=0), 1)
    train, test = (np.column_stack([np.ones(len(x)), (x - centre) / spread]) for x in (x_train, x_test))
    inverse = np.linalg.pinv(train.T @ train, rtol=1e-12)
    coefficients = inverse @ train.T @ y_train
    freedom = max(len(train) - int(np.linalg.matrix_rank(train)), 2)
    variance = np.sum((y_train - train @ coefficients) ** 2) / freedom + 1e-300
    return test @ coefficients, np.sqrt(variance * (1 + np.sum(test @ inverse * test, axis=1))), freedom


def student_crps(y: np.ndarray, centre: np.ndarray, scale: np.ndarray, freedom: int | np.ndarray) -> np.ndarray:
    """E|Y - y| - E|Y - Y'| / 2 for Student's t, in closed form."""
    z, t = np.clip((y - centre) / scale, -1e100, 1e100), stats.t(freedom)
    distance = z * (2 * t.cdf(z) - 1) + 2 * t.pdf(z) * (freedom + z**2) / (freedom - 1)
    beta = special.betaln(0.5, freedom - 0.5) - 2 * special.betaln(0.5, freedom / 2)
    return scale * (distance - 2 * np.sqrt(freedom) * np.exp(beta) / (freedom - 1))


def line_crps(
    x: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray, units: np.ndarray | None
) -> np.ndarray:
    """The CRPS at the rows `test` of a line through the rows `train`, or of a line for each of the `units`."""
    lines = np.array(np.broadcast_arrays(*straight_line(x[train], y[train], x[test])))
    if units is not None:
        for unit in np.unique(units[test]):
            seen, asked = train[units[train] == unit], units[test] == unit
            if len(np.unique(x[seen], axis=0)) >= LEAST_PLACES:
                lines[:, asked] = np.broadcast_arrays(*straight_line(x[seen], y[seen], x[test[asked]]))
    return student_crps(y[test], *lines)
