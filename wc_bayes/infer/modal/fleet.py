"""How much a fleet's units differ: the mode of their `Spread`, given a pilot's shared curve."""

from dataclasses import replace

import numpy as np
import scipy.optimize
from scipy.linalg import lapack

from wc_bayes.infer.modal.pilot import TREND, Pilot, settle
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.kernels import NOISE, psd_factor
from wc_bayes.model.modal.sites import cholesky
from wc_bayes.model.modal.sums import Seen, Sums
from wc_bayes.model.modal.trends import stacked
from wc_bayes.model.modal.units import Spread, unit_factor, unit_wander, without_units

# Medians and spreads, for a standardised target: the logs of the five sds in `Spread`, and then its pivot, which is
# mostly where all the units were new.
MEDIANS = np.array([-1.2, -1.8, -2.3, -3.0, -2.0, -0.5])
SPREADS = np.array([1.5, 1.5, 1.2, 1.5, 1.5, 0.4])
# This many units settle six numbers.
MOST_UNITS = 120
# The climb stops at a step that gains fewer nats than this.
SETTLED = 0.01
SHAPE_ROUNDS = 5


def with_spread(pilot: Pilot) -> Pilot:
    """One round: the units' spread given the shared curve, and then that curve's dynamics given the spread."""
    frame, dynamics = pilot.frame, pilot.dynamics.copy()
    layout, chain = frame.layout, frame.lens.unit_chain
    shape = _shape(frame, dynamics)
    sums, blocks = _of_some_units(pilot), unit_wander(frame.lens, frame.reversion)
    shared = psd_factor(frame.prior_covariance(dynamics, frame.trend_factor(stacked([TREND]), dynamics[None])[0]))
    shared = shared[:, shared.any(axis=0)] * np.exp(-dynamics[NOISE])

    def spread(values: np.ndarray) -> Spread:
        return Spread(*np.exp(values[:5]).tolist(), float(values[5]), shape)  # type: ignore[arg-type, call-arg]

    def potential(values: np.ndarray) -> float:
        """The noise is integrated out. The last value scales the shared curve, as the noise changes under it."""
        left, factor = (
            without_units(sums, unit_factor(spread(values), layout.borders[chain], blocks)),
            shared * np.exp(values[6]),
        )
        gram = factor.T @ left.xx @ factor
        root = cholesky(np.eye(len(gram)) * (1 + 1e-13 * np.sum(np.diagonal(sums.xx) @ factor**2)) + gram)
        white = lapack.dtrtrs(root, left.xy @ factor, lower=1)[0]
        log_noise = np.log(max(left.yy - white @ white, 1e-13 * sums.yy, 1e-12) / sums.n_rows) / 2
        standard = (values[:6] + log_noise * (np.arange(6) < 5) - MEDIANS) / SPREADS
        return (
            sums.n_rows * log_noise
            + np.log(root.diagonal()).sum()
            - left.log_slope
            + (standard @ standard + values[6] ** 2 / 9) / 2
        )

    old = frame.spread
    start = (
        np.r_[MEDIANS[:5] - dynamics[NOISE] + 1, MEDIANS[5], 0] if old is None else np.r_[np.log(old[:5]), old.pivot, 0]
    )
    bounds, options = (
        [(-8, 10)] * 5 + [(-2, 2), (-5, 5)],
        {"maxiter": 25, "eps": 1e-4, "gtol": 0.1, "ftol": SETTLED / max(abs(potential(start)), 1)},
    )
    found = scipy.optimize.minimize(potential, start, method="L-BFGS-B", bounds=bounds, options=options).x
    dynamics[NOISE] -= found[6]
    new = spread(found)
    # The shape depends on the units' multiples of it, most of all where only slow units are old.
    for _ in range(SHAPE_ROUNDS):
        new = new._replace(shape=_shape(replace(frame, spread=new), dynamics))
    plan = pilot.plan._replace(spread=new)
    return settle(replace(pilot, plan=plan, frame=replace(frame, spread=new), dynamics=dynamics))


def _shape(frame: Frame, dynamics: np.ndarray) -> np.ndarray:
    mean = frame.smooth(stacked([TREND]), dynamics[None], slice(0))[0][0]
    return mean[frame.layout.levels(frame.lens.unit_chain)]


def _of_some_units(pilot: Pilot) -> Sums:
    """The sums of at most MOST_UNITS units, spread evenly over the fleet."""
    lens, seen, unit = pilot.frame.lens, pilot.seen, pilot.rows.points.unit
    assert unit is not None
    if lens.n_units <= MOST_UNITS:
        return pilot.frame.sums
    chosen = np.unique(np.linspace(0, lens.n_units - 1, MOST_UNITS).astype(int))
    rows = np.flatnonzero(np.isin(unit, chosen) & pilot.plan.keep)
    points = seen.points.take(rows)._replace(unit=np.searchsorted(chosen, unit[rows]))
    some = Seen(points, seen.y[rows], seen.weight[rows], seen.precision[rows], seen.log_slope[rows])
    return lens._replace(n_units=len(chosen)).summarise(some, pilot.design[rows])
