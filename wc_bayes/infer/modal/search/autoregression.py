"""Autoregressive terms are added where errors persist, and are larger where the rows nearby were hard to predict."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit, optimised
from wc_bayes.infer.modal.search.loop import FREE, Proposal
from wc_bayes.infer.modal.traits import steady_errors
from wc_bayes.model.modal.autoregressive import (
    BURST_ROWS,
    CALM_ROWS,
    QUICKEST,
    TICKS,
    Autoregressive,
    nearby,
    scale_prior,
)
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.innovations import accumulated_variance
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.modal.specification import LATEST
from wc_bayes.model.rings import EDGE

# Nats that the terms must gain, for their scales, which the evidence does not integrate over.
COST = 4.0
# Each term lasts about this many times longer than the one before.
APART, MOST_TERMS = 4.5, 6
# In a high-frequency series, the slowest lasts this share of the range, or this many steps. Elsewhere it lasts this
# many of the widest rings.
SLOWEST_SHARE, SLOWEST_STEPS, SLOWEST_RINGS = 0.04, 40.0, 2.0
# With several rows a day it lasts only this much as long, or their smoothness would pass for a long memory.
WITHIN_DAYS = 0.625
# With the random walk among the terms, the local trend holds only smooth curves, and needs few rings.
SMOOTH_RINGS = 16
# Over more rows than the sample holds, they have at most this many rings, each this much wider than the next.
MOST_RINGS, WIDENING = 6000, 1.01
# Nats that a walk must gain for each term whose place it takes.
WALK_COST = 4.0


def always_autoregressive(fit: PreliminaryFit) -> Form:
    """The fit's form, with the terms if it is of a high-frequency series."""
    wanted = fit.spec.high_frequency and fit.one_row_each and not (fit.form.local or fit.spec.monotone)
    return _with_terms(fit) if wanted else fit.form


def autoregression(fit: PreliminaryFit) -> Iterator[Proposal]:
    """Estimates the terms that the fit has. If it has none and its residuals are autocorrelated, proposes them.

    They go both ways, so beside a monotone curve what they would explain is left to the noise.
    """
    if fit.form.autoregressive:
        yield Proposal(with_bursts(fit, fit.form), FREE)
    elif fit.autocorrelated and not fit.spec.monotone:
        trial = fit.refit(_with_terms(fit))
        yield Proposal(with_bursts(trial, trial.form), COST)


def walk_instead(fit: PreliminaryFit) -> Iterator[Proposal]:
    """Slow terms and a bending trend can pass for a random walk, and that is a mode of its own.

    So the walk is offered the innovations of each large term, with all the slower ones. The quickest is too like the
    noise for that. All are judged without bursts, which were fitted to the terms, and in which a walk has no share.
    The scales of the one that wins are estimated again, since their uncertainty at the other mode does not carry over.
    """
    if (terms := fit.form.autoregressive) is None or not terms.walks:
        return
    calm = replace(terms, volatility=terms.volatility * np.exp(-terms.bursts), bursts=0 * terms.bursts)
    idle, offers = np.minimum(terms.scales, np.exp(terms.prior.mean))[:-1], []
    for at in 1 + np.flatnonzero(terms.scales[1:-1] > terms.scales.max() / 2):
        scales = np.r_[terms.scales[:at], idle[at:], np.linalg.norm(terms.scales[at:])]
        walk = fit.refit(replace(fit.form, autoregressive=replace(calm, scales=scales)))
        offers.append(Proposal(walk, WALK_COST * (1 - steady_errors(fit)) * len(idle[at:])))
    if offers:
        present = fit.refit(replace(fit.form, autoregressive=calm))
        if (best := max(offers, key=lambda one: one.surplus(present))).surplus(present) > 0:
            yield Proposal(optimised(best.trial, local=True), FREE)


def with_bursts(fit: PreliminaryFit, form: Form) -> PreliminaryFit:
    """Refitted to a `form` that may have other noise, with the scales of any terms estimated anew.

    Their volatility follows the noise's profile and, in a high-frequency series, the size of the scores nearby.
    """
    if (terms := form.autoregressive) is None:
        return fit.refit(form)
    profile, bursts = terms.profile_at_rings(form.noise, form.noise.profile), 0 * terms.times
    if terms.walks and fit.spec.noise is None:
        points = fit.rows.points.take(fit.order)
        ring, count = terms.ring(points), len(terms.times)
        # Each score as it would be with no burst, under the new noise.
        moved = fit.form.noise.log_size(points, np.zeros(1)) - form.noise.log_size(points, np.zeros(1))
        squares = fit.scores[fit.order] ** 2 * np.exp(2 * (moved + terms.bursts[ring]))
        total, seen, usual = nearby(np.bincount(ring, squares, count), np.bincount(ring, minlength=count))
        bursts = np.log((total / usual + CALM_ROWS) / (seen + CALM_ROWS)) / 2
    volatility, ahead, cost = np.exp(profile + bursts), np.exp(profile[[0, -1]]), CALM_ROWS / 2 / (2 * BURST_ROWS)
    terms = replace(terms, volatility=volatility, ahead=ahead, bursts=bursts, burst_cost=cost)
    return fit.refit(replace(form, autoregressive=terms), local=True)


def _with_terms(fit: PreliminaryFit) -> Form:
    """At their priors' medians. In a high-frequency series they also take the random walk over from the local trend."""
    spec, trend, n_steps = fit.spec, fit.trend, 1 / fit.spec.step
    slowest = SLOWEST_RINGS * n_steps * np.diff(trend.rings.borders).max()
    if spec.high_frequency:
        slowest = max(SLOWEST_SHARE * n_steps, SLOWEST_STEPS) * (WITHIN_DAYS if spec.step_days < 0.75 else 1)
        borders = np.linspace(-EDGE, EDGE, SMOOTH_RINGS + 1)
        trend = replace(trend, rings=trend.rings if spec.n_rings else Rings(spec.lead, borders), walks=False)
    count = int(np.clip(round(np.log(slowest / QUICKEST) / np.log(APART)) + 1, 1, MOST_TERMS))
    rates = np.append(1 / np.geomspace(QUICKEST, slowest, count), [0.0] * spec.high_frequency)
    times = np.unique(np.round((fit.sample.u + EDGE) / spec.step * TICKS)) / TICKS
    scales = np.exp(scale_prior(rates).mean)
    terms = Autoregressive(spec.lead, spec.step, times, np.ones(len(times)), rates, scales, np.ones(2), 0 * times)
    return replace(fit.form, trends=(trend,), autoregressive=terms)


def over_many(form: Form) -> Form:
    """For more rows than the sample holds, on rings that are as fine as the latest rows, and ever wider before them.

    What the terms do inside a wide ring counts as noise there.
    """
    if (terms := form.autoregressive) is None:
        return form
    widths, n_steps = np.ones(MOST_RINGS), 1 / terms.step
    growing = WIDENING ** np.maximum(np.arange(MOST_RINGS) - LATEST, 0)
    while widths.sum() < n_steps:
        widths = np.ceil(np.minimum(growing, 1.1 * widths.max()))
    count = np.searchsorted(np.cumsum(widths), n_steps) + 1
    widths = widths[:count][::-1]
    times = terms.times[-1] + 0.5 - np.cumsum(widths[::-1])[::-1] + widths / 2
    # Half the variance of a term's change between two different steps of a ring.
    apart = np.minimum(widths - 1, 1 + np.linspace(0, 1, 17)[1:-1, None] * (widths - 2))[..., None]
    shares = np.linspace(1, 0, 17)[1:-1] / np.linspace(1, 0, 17)[1:-1].sum()
    inside = np.tensordot(shares, accumulated_variance(terms.rates / 2, apart) / 2, 1) @ terms.scales**2
    bursts = np.interp(times, terms.times, terms.bursts) * (widths == 1)
    volatility = np.interp(times, terms.times, terms.volatility * np.exp(-terms.bursts)) * np.exp(bursts)
    # The mean over a ring moves less than a point does.
    volatility *= np.sqrt((2 + widths**-2) / 3)
    new = replace(terms, times=times, volatility=volatility, bursts=bursts + np.log1p(inside) / 2, burst_cost=0.0)
    return replace(form, autoregressive=new)
