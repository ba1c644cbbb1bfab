"""How much a fleet's units differ: the mode of their `Spread`, given a pilot's shared curve."""

from dataclasses import replace

import numpy as np
import scipy.optimize
from scipy.linalg import lapack

from wc_bayes.infer.modal.pilot import TREND, Pilot, settle
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.kernels import NOISE, psd_factor
from wc_bayes.model.modal.layout import N_STATES
from wc_bayes.model.modal.sites import cholesky
from wc_bayes.model.modal.sums import Seen, Sums
from wc_bayes.model.modal.trends import stacked
from wc_bayes.model.modal.units import Spread, unit_lines, unit_roots, unit_wander

# Medians and spreads, for a standardised target: the logs of the five sds in `Spread`, and then its pivot, which is
# mostly where all the units were new.
MEDIANS = np.array([-1.2, -1.8, -2.3, -3.0, -2.0, -0.5])
SPREADS = np.array([1.5, 1.5, 1.2, 1.5, 1.5, 0.4])
# This many units settle six numbers.
MOST_UNITS = 120
# The climb stops at a step that gains fewer nats than this.
SETTLED = 0.003
SHAPE_ROUNDS = 5


class Potential:
    """Minus the log posterior of the spread, with the noise, the shared curve and the units integrated out.

    Its argument has the logs of the five sds, the pivot, and the log of a factor on the shared curve, which changes
    as the noise does. Every weight is written as a sum of standard normals, whose posterior gives the gradient.
    """

    def __init__(self, frame: Frame, sums: Sums, dynamics: np.ndarray, shape: np.ndarray) -> None:
        self.sums, self.shape, self.borders = sums, shape, frame.layout.borders[frame.lens.unit_chain]
        shared = psd_factor(frame.prior_covariance(dynamics, frame.trend_factor(stacked([TREND]), dynamics[None])[0]))
        shared = shared[:, shared.any(axis=0)] * np.exp(-dynamics[NOISE])
        self.xx, self.xy, self.zx = shared.T @ sums.xx @ shared, sums.xy @ shared, sums.zx @ shared
        self.rounding = 1e-13 * np.sum(np.diagonal(sums.xx) @ shared**2)
        # One basis makes both kinds of wander diagonal. `kinds` has their variances in it.
        walk, passing = (block[N_STATES:, N_STATES:] for block in unit_wander(frame.lens, frame.reversion))
        both = psd_factor(walk + passing)
        inverse = np.linalg.pinv(both := both[:, both.any(axis=0)])
        share, axes = np.linalg.eigh(inverse @ walk @ inverse.T)
        self.basis, self.kinds = both @ axes, np.clip([share, 1 - share], 1e-12, 1)

    def spread(self, values: np.ndarray) -> Spread:
        return Spread(*np.exp(values[:5]).tolist(), float(values[5]), self.shape)  # type: ignore[arg-type, call-arg]

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        sums, spread, size = self.sums, self.spread(values), np.exp(values[6])
        kinds = np.square(spread[3:5])[:, None] * self.kinds
        levels = np.hstack([unit_lines(spread, self.borders), self.basis * np.sqrt(kinds.sum(axis=0))])
        roots = unit_roots(sums.zz, levels)
        inverses = np.linalg.inv(roots)
        own = inverses @ levels.T @ np.concatenate([size * self.zx, sums.zy[..., None]], axis=-1)
        explained = own.reshape(-1, own.shape[-1]).T @ own.reshape(-1, own.shape[-1])
        root = cholesky(size**2 * self.xx - explained[:-1, :-1] + np.eye(len(self.xx)) * (1 + size**2 * self.rounding))
        inverse = lapack.dtrtri(root, lower=1)[0]
        white = inverse @ (size * self.xy - explained[:-1, -1])
        squares = max(sums.yy - explained[-1, -1] - white @ white, 1e-13 * sums.yy, 1e-12)
        log_noise, is_sd = np.log(squares / sums.n_rows) / 2, np.arange(6) < 5
        standard = (values[:6] + log_noise * is_sd - MEDIANS) / SPREADS
        height = sums.n_rows * log_noise + (standard @ standard + values[6] ** 2 / 9) / 2
        height += np.log(root.diagonal()).sum() + np.log(np.diagonal(roots, axis1=1, axis2=2)).sum()

        # Growing a normal's column costs 1 less its expected square, with the square of its mean over the noise's.
        precision = (sums.n_rows + np.sum(standard / SPREADS * is_sd)) / squares
        through = own[..., :-1] @ inverse.T
        means = inverses.mT @ (own[..., -1] - through @ white)[..., None]
        factors = np.concatenate([inverses.mT, inverses.mT @ through, np.sqrt(precision) * means], axis=-1)
        costs = len(roots) * np.eye(levels.shape[1]) - np.sum(factors @ factors.mT, axis=0)
        # Moving the pivot adds to the lines some of the offset's column.
        moved = -np.array([spread.rate, spread.multiple * (self.shape[-1] - self.shape[0])]) / spread.offset
        gradient = np.r_[
            costs.diagonal()[:3],
            kinds / kinds.sum(axis=0) @ costs.diagonal()[3:],
            costs[0, 1:3] @ moved,
            len(root) - np.sum(inverse**2) - precision * np.sum((white @ inverse) ** 2),
        ]
        return height, gradient + np.append(standard / SPREADS, values[6] / 9)


def with_spread(pilot: Pilot) -> Pilot:
    """One round: the units' spread given the shared curve, and then that curve's dynamics given the spread."""
    frame, dynamics, old = pilot.frame, pilot.dynamics.copy(), pilot.frame.spread
    potential = Potential(frame, _of_some_units(pilot), dynamics, _shape(frame, dynamics))
    start = (
        np.r_[MEDIANS[:5] - dynamics[NOISE] + 1, MEDIANS[5], 0] if old is None else np.r_[np.log(old[:5]), old.pivot, 0]
    )
    bounds = [(-8, 10)] * 5 + [(-2, 2), (-5, 5)]
    options = {"maxiter": 40, "gtol": 0.1, "ftol": SETTLED / max(abs(potential(start)[0]), 1)}
    found = scipy.optimize.minimize(potential, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    dynamics[NOISE] -= found[6]
    new = potential.spread(found)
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
