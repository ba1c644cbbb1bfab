"""The noise's profile, fitted again to all the rows.

The sample's profile is a few percent out. Over a million rows that costs hundreds of nats, and not the same number on
each scale, so it would choose between the scales in place of the curve.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.noise import fit_profile
from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import KNOTS
from wc_bayes.model.modal.sums import Weighted
from wc_bayes.model.rings import EDGE

# Residuals are pooled in this many cells along the noise's axis.
CELLS = 64
# A residual counts as at most this many sds, so that one large one does not make its cell noisy.
LARGEST_SCORE = 4.0


class Gauge(NamedTuple):
    """A pilot's curve, and the variance of a row of precision 1. It holds only arrays, as it is sent to workers."""

    form: Form
    mean: np.ndarray
    variance: float

    @classmethod
    def of(cls, pilot: Pilot) -> "Gauge":
        found = pilot.residuals
        return cls(pilot.form, found.mean, float(np.median(pilot.weighted.precision / found.precision)))

    def scatter(self, rows: Weighted) -> np.ndarray:
        """(3, CELLS): the count, and the sums of the position and of the squared score. They add up across chunks."""
        position = np.clip(self.form.noise.position(rows.points.u), -EDGE, EDGE)
        squares = (rows.y - self.form.curve(rows.points, self.mean)) ** 2 + rows.scatter
        squares = np.minimum(squares * rows.precision / self.variance, LARGEST_SCORE**2)
        return _by_cell(position, rows.weight, position, squares)


def refined(pilot: Pilot, scatter: np.ndarray) -> Form:
    """The pilot's form, with the profile that its `Gauge.scatter` of all the rows gives."""
    form, keep = pilot.form, pilot.keep
    sampled, leverage = _by_cell(
        form.noise.position(pilot.rows.points.u), pilot.rows.weight * keep, pilot.residuals.leverage
    )
    known = (sampled > 0) & (scatter[0] > 0)
    count, leverage = scatter[0, known], leverage[known] / sampled[known]
    position, squares = scatter[1:, known] / count
    # The curve's own error adds the leverage to a cell's squares, give or take as much, however many rows it has.
    errors = np.sqrt(squares / (1 + leverage)) * np.exp(np.interp(position, KNOTS, form.noise.profile))
    profile = pilot.centred(fit_profile(position, errors, 1 / (1 / count + leverage**2)))
    return replace(form, noise=form.noise._replace(profile=profile))


def _by_cell(position: np.ndarray, weight: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    cells = np.clip(((position + EDGE) * CELLS).astype(int), 0, CELLS - 1)
    return np.array([np.bincount(cells, weight * values, CELLS) for values in (1, *columns)])
