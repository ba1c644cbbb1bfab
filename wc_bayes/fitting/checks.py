"""Checks on the arguments that several public functions take."""

from typing import Any

import numpy as np

from wc_bayes.model.forecast import METHODS


def checked_level(level: float) -> float:
    return float(checked_levels([level])[0])


def checked_levels(levels: Any) -> np.ndarray:
    values = np.atleast_1d(np.asarray(levels, dtype=float))
    if values.ndim > 1 or not values.size or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"a level lies strictly between 0 and 1, as 0.9 for 90%; got {values.tolist()}")
    return values


def checked_draws(draws: int) -> int:
    if not isinstance(draws, int | np.integer) or draws < 1:
        raise ValueError(f"draws must be a whole number of at least 1, not {draws!r}")
    return int(draws)


def checked_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f'method must be "svi" or "linearised", not {method!r}')
    return method
