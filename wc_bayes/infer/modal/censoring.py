"""Readings that say only on which side of a limit the value lies, by expectation propagation (Minka, 2001).

Each becomes a Gaussian reading with a weight from 0 to 1, so that the sums and the model stay as they are. One that
lies far past its limit, where the curve is anyway, weighs nothing.
"""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from wc_bayes.infer.modal.noise import fit_profile
from wc_bayes.infer.modal.pilot import Pilot, fit_pilot
from wc_bayes.infer.modal.search.scales import Found, traits_of
from wc_bayes.model.forecast import GAUSSIAN
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import FLAT, KNOTS
from wc_bayes.model.modal.parts.swings import Swings
from wc_bayes.model.modal.priors import Traits
from wc_bayes.model.rings import Observed

ROUNDS, DAMPING, SETTLED = 15, 0.7, 0.02
# Each starts at this weight. With more, a run of them at the limit would bend the curve to lie along it, and it would
# stay there.
LEAST_WEIGHT = 1e-6
# A reading counts as at most this many sds on the wrong side of its limit.
FARTHEST = 8.0
# So small a share of censored rows leaves the shape of the noise as it is.
FEW = 0.02
NORMAL = GAUSSIAN.repeated(3)


def sides(y: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """-1 at or below the lower of the `limits`, 1 at or above the upper, and 0 for a reading that is a value."""
    return 1 * (y >= limits[1]) - (y <= limits[0])


def with_censored(pilot: Pilot, rows: Observed, keep: np.ndarray, limits: np.ndarray) -> Pilot:
    """The pilot's form, fitted to these `rows`, of which it saw only those that are values."""
    side = sides(rows.y[:, 0], limits)
    hidden, side = np.flatnonzero(side), side[side != 0]
    limit, count = limits[(side + 1) // 2], rows.weight[hidden]
    form, stand_in, share, found = _covering(pilot.form, rows), limit, np.full(len(hidden), LEAST_WEIGHT), None
    # The rows that are values lack one tail of the noise, so its profile and shape cannot be had from them alone.
    shape = form.noise.shape if len(hidden) < FEW * len(keep) else NORMAL
    form = replace(
        form, noise=form.noise._replace(profile=FLAT, shape=shape, rare=form.noise.rare and shape is not NORMAL)
    )
    position = form.noise.position(rows.points.u)
    expected = limit
    for at in range(ROUNDS):
        y, completed, weight = rows.y.copy(), rows.y.copy(), rows.weight.copy()
        y[hidden, 0], completed[hidden, 0], weight[hidden] = stand_in, expected, count * share
        sample = pilot.sample._replace(rows=Observed(rows.points, y, weight), completed=rows._replace(y=completed))
        found = fit_pilot(sample._replace(keep=keep), form, found)
        link, left = found.form.link, found.residuals
        value, noise = link.standardise(stand_in), 1 / left.precision[hidden]
        # The curve as all the other rows would have it.
        apart = np.maximum(1 - share * left.leverage[hidden], 1e-6)
        mean, variance = value - left.values[hidden] / apart, noise * left.leverage[hidden] / apart
        sd = np.sqrt(variance + noise)
        score = np.maximum(side * (mean - link.standardise(limit)) / sd, -FARTHEST)
        # What the evidence needs for each to count as a probability, and not as a density.
        density = (
            stats.norm.logpdf(value, mean, np.sqrt(variance + noise / share)) + np.log(2 * np.pi * noise / share) / 2
        )
        density -= share * (np.log(2 * np.pi * noise) / 2 + np.log(link.slope(stand_in)))
        change = count @ (special.log_ndtr(score) - density)
        pull = np.maximum(np.exp(stats.norm.logpdf(score) - special.log_ndtr(score)), 1e-100)
        new = np.clip(noise / (sd**2 / (pull * (pull + score)) - variance), LEAST_WEIGHT, 1)
        target, expected = mean + side * sd / (pull + score), link.restore(mean + side * sd * pull)
        if (
            at > 1
            and np.max(np.abs(new * (target - mean) - share * (value - mean)) / sd + np.abs(new - share)) < SETTLED
        ):
            break
        # A Newton step for the noise's size, in which a row far past its limit has no say.
        errors, say = found.scores.copy(), rows.weight.copy()
        errors[hidden], say[hidden] = np.sqrt(pull / (pull + score)), count * pull * (pull + score)
        errors *= np.exp(np.interp(position, KNOTS, form.noise.profile))
        profile = found.centred(fit_profile(position[keep], errors[keep], say[keep]))
        form = replace(form, noise=form.noise._replace(profile=profile))
        share, old = share + DAMPING * (new - share), (1 - DAMPING) * share
        stand_in = link.restore(target + old / share * (value - target))
    assert found is not None
    sums = found.regression.sums._replace(log_slope=found.regression.sums.log_slope + change)
    # How far a logarithm goes on compounding rests on how far it was seen to.
    regression = replace(found.regression, sums=sums, height=pilot.regression.height)
    return replace(found, regression=regression, evidence=found.evidence + change)


def censored_traits(found: Found, is_value: np.ndarray) -> Traits:
    """Of pilots from `with_censored`: those of the readings that are values, on the scale of all the rows.

    The values span less than the target does, so on a scale of their own they would pass for noisy.
    """
    pilot = max(found.pilots, key=lambda one: one.evidence)
    values = replace(pilot, sample=pilot.sample._replace(keep=pilot.keep & is_value))
    return traits_of(found._replace(pilots=[values]))


def _covering(form: Form, rows: Observed) -> Form:
    """With a ring of any swings at each row."""
    for old in form.all(Swings):
        times = np.unique(old.time(rows.points.u[:, old.input]))
        volatility, bursts = (np.interp(times, old.times, own) for own in (old.volatility, old.bursts))
        form = form.swapping(old, replace(old, times=times, volatility=volatility, bursts=bursts))
    return form
