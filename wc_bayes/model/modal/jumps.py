"""The steps in a form's level and the repairs of its units, each with its place and its size."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.covariates import JUST_AFTER, Repairs
from wc_bayes.model.modal.form import Form
from wc_bayes.model.rings import Points


class Step(NamedTuple):
    """The level jumps by `size`, in the target's units, `at` this value of an input's u: for one `unit`, or for all."""

    input: int
    at: float
    size: float
    unit: int | None = None


def steps_of(form: Form, level: Callable[[Points], np.ndarray]) -> Iterator[Step]:
    """`level` gives the trend at any rows, in the target's units."""

    def sizes(sides: Points) -> list[float]:
        """From the first row of each pair to the second."""
        return np.diff(level(sides).reshape(-1, 2))[:, 0].tolist()

    if (steps := form.steps).at:
        u = np.zeros((len(steps.at), 2, len(form.days)))
        u[..., steps.input] = np.array(steps.at)[:, None] + [0, JUST_AFTER]
        shared = zip(steps.at, sizes(form.probe(u.reshape(-1, u.shape[-1]))), strict=True)
        yield from (Step(steps.input, *one) for one in shared)
    for repairs in (one.covariates for one in form.by_covariate if isinstance(one.covariates, Repairs)):
        each = zip(
            repairs.at.tolist(), sizes(repairs.sides(form.probe(repairs.u))), repairs.units.tolist(), strict=True
        )
        yield from (Step(repairs.input, *one) for one in each)
