"""Swings are proposed where errors persist, and are larger where the rows nearby were hard to predict."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.noise import steadiness
from wc_bayes.infer.modal.pilot import Pilot, fit_pilot
from wc_bayes.infer.modal.search.loop import FREE, Proposal
from wc_bayes.infer.modal.search.swing_sizes import QUICKEST, SwingPosterior, medians
from wc_bayes.infer.modal.specification import LATEST, first_forms
from wc_bayes.model.modal.fading import gathered
from wc_bayes.model.modal.form import NOISE, Form
from wc_bayes.model.modal.noise import KNOTS, Noise
from wc_bayes.model.modal.parts.swings import BURST_ROWS, CALM_ROWS, TICKS, Swings, nearby
from wc_bayes.model.modal.positions import positions
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.rings import EDGE

# Nats that the swings must gain, for their sizes, which the evidence does not integrate over.
SWINGS_COST = 4.0
# Each mode lasts about this many times longer than the one before.
APART, MOST_MODES = 4.5, 6
# In a record, the slowest lasts this share of the range, or this many steps. Elsewhere, this many of the widest rings.
SLOWEST_SHARE, SLOWEST_STEPS, SLOWEST_RINGS = 0.04, 40.0, 2.0
# With the walk among the swings, the chain holds only smooth curves, and needs few rings.
SMOOTH_RINGS = 16
# The swings to come carry this share of the log of the bursts in about this many of the latest steps.
CARRIED, LATELY = 0.5, 40.0
# Over more rows than the sample holds, they have at most this many rings, each this much wider than the next.
MOST_RINGS, WIDENING = 6000, 1.01
# Nats that a walk must gain for each swing whose place it takes.
WALK_COST = 4.0


def swings(pilot: Pilot) -> Iterator[Proposal]:
    if not pilot.form.all(Swings) and pilot.outruns_rings and (pilot.spec.is_record or pilot.persists):
        trial = with_usual_swings(pilot)
        yield Proposal(with_sizes(trial, trial.form), FREE if pilot.spec.is_record else SWINGS_COST)


def with_usual_swings(pilot: Pilot) -> Pilot:
    """At their prior's medians. In a record they also take the random walk over from the chain."""
    spec, chain, form, u = pilot.spec, pilot.chain, pilot.form, np.unique(pilot.sample.u)
    step, n_steps = spec.step, 1 / spec.step
    slowest = SLOWEST_RINGS * n_steps * np.diff(chain.rings.borders).max()
    if spec.is_record:
        slowest, borders = max(SLOWEST_SHARE * n_steps, SLOWEST_STEPS), np.linspace(-EDGE, EDGE, SMOOTH_RINGS + 1)
        rings = chain.rings if spec.n_rings else Rings(spec.lead, borders)
        form = form.swapping(chain, replace(chain, rings=rings, walks=False))
    count = int(np.clip(round(np.log(slowest / QUICKEST) / np.log(APART)) + 1, 1, MOST_MODES))
    rates = np.append(1 / np.geomspace(QUICKEST, slowest, count), [0.0] * spec.is_record)
    times = np.unique(np.round((u + EDGE) / step * TICKS)) / TICKS
    part = Swings(spec.lead, step, times, np.ones(len(times)), rates, np.exp(medians(rates)), np.ones(2), 0 * times)
    return pilot.refit(form.adding(part), calm=True)


def idle_swings(pilot: Pilot) -> Iterator[Proposal]:
    """They may have stood in for a season that is now known."""
    if (part := pilot.form.first(Swings)) and (not part.walks or part.spectrum(np.array(1 / 20 / part.step)) < 1):
        form = pilot.form.without(part)
        form = (
            form.swapping(pilot.chain, first_forms(pilot.rows, pilot.spec)[0].all(type(pilot.chain))[0])
            if part.walks
            else form
        )
        yield Proposal(pilot.refit(form), -SWINGS_COST)


def walk_instead(pilot: Pilot) -> Iterator[Proposal]:
    """Slow swings and a bending trend can pass for a random walk, and EM does not find its way from there.

    So the walk is offered what each large swing gathers, with all the slower ones. The quickest is too like the noise
    for that. All are judged without bursts, which were fitted to the swings, and in which a walk has no share.
    """
    if (part := pilot.form.first(Swings)) is None or not part.walks:
        return
    calm = replace(part, volatility=part.volatility * np.exp(-part.bursts), bursts=0 * part.bursts)
    idle, offers = np.minimum(part.sizes, np.exp(medians(part.rates)))[:-1], []
    cost = WALK_COST * (1 - steady_errors(pilot))
    for at in 1 + np.flatnonzero(part.sizes[1:-1] > part.sizes.max() / 2):
        sizes = np.r_[part.sizes[:at], idle[at:], np.linalg.norm(part.sizes[at:])]
        walk = pilot.refit(pilot.form.swapping(part, replace(calm, sizes=sizes)), calm=True)
        offers.append(Proposal(walk, cost * len(idle[at:])))
    if offers:
        swing = pilot.refit(pilot.form.swapping(part, calm), calm=True)
        if (best := max(offers, key=lambda one: one.surplus(swing))).surplus(swing) > 0:
            yield Proposal(best.trial, FREE)


def steady_errors(pilot: Pilot) -> float:
    """The `steadiness` of the kept rows' scores, as they would be if the noise had no profile and no bursts."""
    scores, part = pilot.along_noise()[1], pilot.form.first(Swings)
    return steadiness(scores if part is None else scores * np.exp(part.disturbance(pilot.rows.points)[0][pilot.order]))


def with_sizes(pilot: Pilot, form: Form) -> Pilot:
    """Refitted to a `form` with other noise, after one step of EM for the sizes of any swings.

    In that step the other parts' weights are missing, and the swings are integrated out.
    """
    if (old := form.first(Swings)) is None:
        return pilot.refit(form)
    form = form.swapping(old, _with_bursts(pilot, old, form.noise))
    posterior, dynamics = SwingPosterior(pilot, form), pilot.dynamics.copy()
    best = posterior.best()
    dynamics[NOISE] += best.noise - posterior.start.noise
    form = form.swapping(posterior.part, posterior.having(best))
    return fit_pilot(pilot.sample, form, replace(pilot, dynamics=dynamics))


def over_many(form: Form) -> Form:
    """For more rows than the sample holds, on rings that are as fine as the latest rows, and ever wider before them.

    What the swings do inside a wide ring counts as noise there.
    """
    if (part := form.first(Swings)) is None:
        return form
    widths, n_steps = np.ones(MOST_RINGS), 1 / part.step
    growing = WIDENING ** np.maximum(np.arange(MOST_RINGS) - LATEST, 0)
    while widths.sum() < n_steps:
        widths = np.ceil(np.minimum(growing, 1.1 * widths.max()))
    count = np.searchsorted(np.cumsum(widths), n_steps) + 1
    widths = widths[:count][::-1]
    times = part.times[-1] + 0.5 - np.cumsum(widths[::-1])[::-1] + widths / 2
    # Half the variance of a mode's change between two different steps of a ring.
    apart = np.minimum(widths - 1, 1 + np.linspace(0, 1, 17)[1:-1, None] * (widths - 2))[..., None]
    shares = np.linspace(1, 0, 17)[1:-1] / np.linspace(1, 0, 17)[1:-1].sum()
    inside = np.tensordot(shares, gathered(part.rates / 2, apart) / 2, 1) @ part.sizes**2
    bursts = np.interp(times, part.times, part.bursts) * (widths == 1)
    volatility = np.interp(times, part.times, part.volatility * np.exp(-part.bursts)) * np.exp(bursts)
    # The mean over a ring moves less than a point does.
    volatility *= np.sqrt((2 + widths**-2) / 3)
    new = replace(part, times=times, volatility=volatility, bursts=bursts + np.log1p(inside) / 2, burst_cost=0.0)
    return form.swapping(part, new)


def _with_bursts(pilot: Pilot, part: Swings, noise: Noise) -> Swings:
    """The volatility follows the noise's profile and, in a record, the size of the scores nearby."""
    profile = np.interp(positions(part.times * part.step - EDGE, noise.log_spans[part.input]), KNOTS, noise.profile)
    bursts, recent = 0 * profile, 0.0
    if part.walks:
        rows = pilot.rows.take(pilot.order)
        ring, count = part.ring(rows.points), len(part.times)
        # Each score as it would be with no burst, under the new noise.
        moved = pilot.form.noise.log_size(rows.points, np.zeros(1)) - noise.log_size(rows.points, np.zeros(1))
        squares = pilot.scores[pilot.order] ** 2 * np.exp(2 * (moved + part.bursts[ring]))
        total, seen, usual = nearby(np.bincount(ring, squares, count), np.bincount(ring, minlength=count))
        bursts = np.log((total / usual + CALM_ROWS) / (seen + CALM_ROWS)) / 2
        lately = np.exp((part.times - part.times[-1]) / LATELY)
        recent = CARRIED * np.average(bursts, weights=lately)
    cost = CALM_ROWS / 2 / (2 * BURST_ROWS)
    ahead = np.exp(profile[[0, -1]] + [0, recent])
    return replace(part, volatility=np.exp(profile + bursts), ahead=ahead, bursts=bursts, burst_cost=cost)
