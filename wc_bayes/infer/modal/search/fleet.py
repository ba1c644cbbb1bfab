"""How much a fleet's units differ: the mode of their `Spread`, given a pilot's shared curve."""

from dataclasses import replace

import numpy as np
import scipy.optimize
from scipy.linalg import lapack

from wc_bayes.infer.modal.pilot import TREND, Pilot, Sample, fit_pilot, settle
from wc_bayes.infer.modal.search.faults import plausible
from wc_bayes.infer.modal.specification import Specification, first_forms
from wc_bayes.model.modal.algebra import cholesky, psd_factor
from wc_bayes.model.modal.form import NOISE
from wc_bayes.model.modal.parts.units import Spread, Units, unit_roots
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.sums import Sums, Weighted
from wc_bayes.model.modal.wander import N_EDGES
from wc_bayes.model.rings import Observed

# Medians and spreads, for a standardised target: the logs of the five sds in `Spread`, and then its pivot, which is
# mostly where all the units were new.
MEDIANS = np.array([-1.2, -1.8, -2.3, -3.0, -2.0, -0.5])
SPREADS = np.array([1.5, 1.5, 1.2, 1.5, 1.5, 0.4])
# This many units settle six numbers.
MOST_UNITS = 120
# The climb stops at a step that gains fewer nats than this.
SETTLED = 0.003
# The shared shape is refitted at most so often, until it moves by this share of its height.
SHAPE_ROUNDS, SHAPE_SETTLED = 5, 0.003
# That of the differences which give a curvature. A wide one evens out rounding.
STEP = 0.1
# Units may differ along any of so many inputs that move within them, if by this share of the most that one does.
MOST_TRIED, LEAST_WITHIN = 6, 0.05
# The log prior odds that it is a date, where there is one.
DATE_NATS = 20.0


class Potential:
    """Minus the log posterior of the spread, with the noise, the shared curve and the units integrated out.

    Its argument has the logs of the five sds, the pivot, and the log of a factor on the shared curve, which changes
    as the noise does. Every weight is written as a sum of standard normals, whose posterior gives the gradient.
    """

    def __init__(self, regression: Regression, units: Units, sums: Sums, dynamics: np.ndarray) -> None:
        self.sums, self.shape, self.borders = sums, units.spread.shape, units.rings.borders
        shared = psd_factor(regression.prior_covariance(dynamics, regression.trend_factor(TREND, dynamics)))
        shared = shared[:, shared.any(axis=0)] * np.exp(-dynamics[NOISE])
        self.xx, self.xy, self.zx = shared.T @ sums.xx @ shared, sums.xy @ shared, sums.zx @ shared
        self.rounding = 1e-13 * np.sum(np.diagonal(sums.xx) @ shared**2)
        # One basis makes both kinds of wander diagonal. `kinds` has their variances in it.
        walk, passing = (block[N_EDGES:, N_EDGES:] for block in units.wander(regression.form.noise))
        both = psd_factor(walk + passing)
        inverse = np.linalg.pinv(both := both[:, both.any(axis=0)])
        share, axes = np.linalg.eigh(inverse @ walk @ inverse.T)
        self.basis, self.kinds = both @ axes, np.clip([share, 1 - share], 1e-12, 1)

    def spread(self, values: np.ndarray) -> Spread:
        return Spread(*np.exp(values[:5]).tolist(), float(values[5]), self.shape)  # type: ignore[arg-type, call-arg]

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        sums, spread, size = self.sums, self.spread(values), np.exp(values[6])
        kinds = np.square([spread.walk, spread.passing])[:, None] * self.kinds
        levels = np.hstack([spread.lines(self.borders), self.basis * np.sqrt(kinds.sum(axis=0))])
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


def along_best(rows: Observed, spec: Specification) -> Specification:
    """With the input along which the units differ that the evidence favours, among those that move most within them."""
    unit, u = rows.points.unit, rows.points.u
    if unit is None or u.shape[1] == 1:
        return spec
    count = np.maximum(np.bincount(unit), 1)
    within = np.array([np.var(own - (np.bincount(unit, own) / count)[unit]) / np.var(own) for own in u.T])
    candidates = [at for at in np.argsort(-within)[:MOST_TRIED].tolist() if within[at] >= LEAST_WITHIN * within.max()]

    def evidence(lead: int) -> float:
        own, total = spec._replace(lead=lead), DATE_NATS * bool(np.ptp(spec.days[lead]))
        for output in map(rows.output, range(rows.y.shape[1])):
            sample = Sample(output, own, np.nan, plausible(output.y[:, 0]))
            total += with_spread(fit_pilot(sample, first_forms(output, own)[0])).evidence
        return total

    return spec._replace(lead=max(candidates, key=evidence) if len(candidates) > 1 else candidates[0])


def with_spread(pilot: Pilot) -> Pilot:
    """One round: the units' spread given the shared curve, and then that curve's dynamics given the spread."""
    if not pilot.spec.n_units:
        return pilot
    regression, dynamics, chain = pilot.regression, pilot.dynamics.copy(), pilot.chain
    form, sums, old = regression.form, regression.sums, regression.form.first(Units)
    sds, pivot = (old.spread.sds, old.spread.pivot) if old else (np.exp(MEDIANS[:5] - dynamics[NOISE] + 1), MEDIANS[5])
    along = np.eye(len(form.days))[chain.rings.input]
    written = form.baseline(form.probe(np.outer(chain.rings.borders, along))) if pilot.spec.formula else 0.0
    shape = written + pilot.mean_of(chain)[chain.levels]
    units = Units(pilot.spec.n_units, chain.rings, chain.reversion, Spread(*sds, pivot, shape), True)  # type: ignore[call-arg]
    form = form.swapping(old, units) if old else form.adding(units)
    if old is None:
        sums = form.summarise(_kept(pilot), pilot.design)

    potential, start = (
        Potential(regression, units, _of_some(pilot, units, sums), dynamics),
        np.r_[np.log(sds), pivot, 0],
    )
    bounds = [(-8, 10)] * 5 + [(-2, 2), (-5, 5)]
    options = {"maxiter": 40, "gtol": 0.1, "ftol": SETTLED / max(abs(potential(start)[0]), 1)}
    found = scipy.optimize.minimize(potential, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    dynamics = np.pad(dynamics, (0, len(form.priors) - len(dynamics)))
    dynamics[NOISE] -= found[6]

    def having(spread: Spread) -> Regression:
        return replace(regression, form=form.swapping(units, replace(units, spread=spread)), sums=sums)

    spread = potential.spread(found)
    # The shape depends on the units' multiples of it, most of all where only slow units are old.
    for _ in range(SHAPE_ROUNDS):
        mean = having(spread).smooth(TREND, dynamics[None], slice(0))[0][0]
        last, spread = spread.shape, spread._replace(shape=written + mean[form.weights_of(chain)][chain.levels])
        if np.ptp(spread.shape - last) < SHAPE_SETTLED * np.ptp(last):
            break
    return settle(replace(pilot, regression=having(spread), dynamics=dynamics))


def spread_covariance(pilot: Pilot) -> np.ndarray:
    """Laplace's, for the logs of the five sds. Their overall size is a dynamic by itself, and is held as it is."""
    (units,), regression = pilot.form.all(Units), pilot.regression
    potential = Potential(regression, units, _of_some(pilot, units, regression.sums), pilot.dynamics)
    best = np.r_[np.log(units.spread.sds), units.spread.pivot, 0]
    hessian = (np.array([potential(moved)[1] for moved in best + STEP * np.eye(len(best))]) - potential(best)[1]) / STEP
    sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    covariance = (axes / np.maximum(sizes, SPREADS.max() ** -2) @ axes.T)[: units.n_sizes, : units.n_sizes]
    shares = units.variances(pilot.form.noise)
    return covariance - np.outer(covariance @ shares, covariance @ shares) / (shares @ covariance @ shares)


def _kept(pilot: Pilot) -> Weighted:
    return pilot.weighted._replace(weight=pilot.weighted.weight * pilot.keep)


def _of_some(pilot: Pilot, units: Units, sums: Sums) -> Sums:
    """The sums of at most MOST_UNITS units, spread evenly over the fleet."""
    if units.count <= MOST_UNITS or (unit := pilot.rows.points.unit) is None:
        return sums
    chosen = np.unique(np.linspace(0, units.count - 1, MOST_UNITS).astype(int))
    some = _kept(pilot).take(rows := np.flatnonzero(np.isin(unit, chosen)))
    some = some._replace(points=some.points._replace(unit=np.searchsorted(chosen, unit[rows])))
    form = pilot.form.without(*pilot.form.all(Units)).adding(replace(units, count=len(chosen)))
    return form.summarise(some, pilot.design[rows])
