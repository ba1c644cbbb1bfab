"""The cycles: those given, or else the calendar's, which all go in at once, and then any that a search finds."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from wc_bayes.infer.modal.layout import series_steps
from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search import calendar
from wc_bayes.infer.modal.search.annual import special_dates
from wc_bayes.infer.modal.search.autoregression import always_autoregressive, autoregression
from wc_bayes.infer.modal.search.frequencies import FEWEST_CYCLES, MARGIN, highest_frequency, promising
from wc_bayes.infer.modal.search.loop import FREE, Move, Proposal, always, grow
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.offers import COSTLY, idle, idle_effects, offered_parts
from wc_bayes.infer.modal.search.residuals import left_by, left_by_stiff_trend
from wc_bayes.model.modal.calendar import CLOCKS
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.priors import GIVEN_SHIFT_SD, GROWTH_SD, SEARCHED_SHIFT_SD

MOST_PERIODS = 4
# Nats that a calendar's cycle must gain, and more harmonics. Nothing was searched, so there is no more to pay.
SEASON_GAIN, HARMONIC_GAIN = 2.5, 2.0
# A season that gains this much, with the other scales held, needs no closer look.
PLAIN_GAIN = 20.0
# A known cycle with up to this many harmonics has them all. Otherwise the rows say how many, in these bands.
FEW_HARMONICS, BANDS = 12, (1, 2, 3, 4, 6, 9, 13, 20, 30, 45, 64, 84, 120, 182)
# Only the lowest harmonics drift, over a few wide rings, as the cost is the cube of all their weights.
DRIFTING, CYCLE_RINGS = 6, 4
TUNINGS = 5
# Two frequencies this close to a whole ratio are tried as harmonics of one cycle.
HARMONIC_TOLERANCE = 0.2


def cycles(fit: PreliminaryFit) -> Iterator[Proposal]:
    """The move that drops any cycles that the fit has, and is followed by those that choose them anew."""
    spec, form = fit.spec, always_autoregressive(fit)
    if form.cycles or any(part.label.season for part in form.effects):
        form = replace(form, cycles=(), effects=tuple(part for part in form.effects if not part.label.season))
    # Until autoregressive terms are estimated, high harmonics would imitate them.
    moves: list[Move] = [autoregression] * bool(form.autoregressive)
    moves += [partial(_given, *pair) for pair in spec.frequencies or ()]
    for input in (at for at in spec.with_rings if np.ptp(spec.days[at]) and spec.frequencies is None):
        for name, highest in calendar.offered(fit.rows.points.days(input)).items():
            form, more = _with_season(fit, form, input, name, highest)
            moves += more
    moves += [autoregression] * (not form.autoregressive or bool(spec.frequencies))
    moves += [idle_season, offered_parts, *[partial(idle_effects, least_size=COSTLY)] * spec.high_frequency]
    moves += [special_dates, *[_period] * (spec.frequencies is None)]
    yield Proposal(fit if form is fit.form else fit.refit(form), FREE, tuple(moves))


def tuned(fit: PreliminaryFit) -> PreliminaryFit:
    """Gauss-Newton on the frequencies and growth rates, which the model holds only to first order."""
    for _ in range(TUNINGS):
        form, settled = fit.form, True
        for cycle in (cycle for cycle in form.cycles if cycle.n_drifting):
            new = replace(cycle, waveform=cycle.amplitudes(fit.mean_of(cycle)))
            settled &= bool(np.linalg.norm(new.waveform - cycle.waveform) < 0.3 * np.linalg.norm(new.waveform))
            if not cycle.clock:
                shift, change = np.clip(cycle.errors(fit.mean_of(cycle)), -1.5, 1.5)
                # What the rows do not say of the growth is taken from its prior, which is centred on none.
                unknown = min(cycle.errors(fit.variance_of(cycle))[1] / GROWTH_SD**2, 1)
                growth = float(np.clip((1 - unknown) * cycle.growth + change, -8, 8))
                shift *= cycle.shift_sd > GIVEN_SHIFT_SD
                settled &= bool(max(abs(shift) * cycle.harmonics.max(), abs(growth - cycle.growth)) < 0.02)
                new = replace(new, frequency=cycle.frequency + shift / (2 * np.pi), growth=growth)
            form = _swapping(form, cycle, new)
        if settled:
            break
        fit = fit.refit(form)
    return fit


def _given(input: int, frequency: float, fit: PreliminaryFit) -> Iterator[Proposal]:
    span = np.ptp(fit.spec.days[input])
    if span and (name := calendar.clock_of(span / frequency, days := fit.rows.points.days(input))):
        form, more = _with_season(fit, fit.form, input, name, max(calendar.highest_harmonic(name, days), 1))
        yield Proposal(fit.refit(form), FREE, tuple(more))
    else:
        trial = tuned(_adding(fit, _cycle(input, frequency, "", GIVEN_SHIFT_SD)))
        yield Proposal(trial, FREE, (partial(_harmonics, -1, None),))


def idle_season(fit: PreliminaryFit) -> Iterator[Proposal]:
    """A season is reported as a finding, so it must gain even beside autoregressive terms fitted without it."""
    seasons = [cycle for cycle in fit.form.cycles if cycle.clock and fit.spec.frequencies is None]
    for cycle in idle(fit, seasons, PLAIN_GAIN):
        without = fit.refit(
            replace(fit.form, cycles=tuple(one for one in fit.form.cycles if one is not cycle)), local=True
        )
        again = without.refit(replace(without.form, cycles=fit.form.cycles)) if fit.form.local else fit
        if again.evidence - without.evidence < SEASON_GAIN:
            yield Proposal(without, FREE, (idle_season,))


def sharper_seasons(fit: PreliminaryFit) -> Iterator[Proposal]:
    """What autoregressive terms and effects hid of the seasons. A week that differs only in its hours was dropped."""
    spec, known = fit.spec, {cycle.clock: at for at, cycle in enumerate(fit.form.cycles) if cycle.clock}
    if not known:
        return
    days, then = fit.rows.points.days(spec.lead), (always(with_noise), sharper_seasons)
    for name, at in known.items():
        yield from (more._replace(then=then) for more in _harmonics(at, calendar.highest_harmonic(name, days), fit))
    highest = calendar.offered(days).get("week") if spec.frequencies is None else None
    if highest and "day" in known and "week" not in known:
        week = _cycle(spec.lead, np.ptp(spec.days[spec.lead]) / CLOCKS["week"], "week")
        for count in _promising_counts(week, highest, fit):
            yield Proposal(_adding(fit, _up_to(fit, week, count)), SEASON_GAIN + HARMONIC_GAIN, then)


def _with_season(fit: PreliminaryFit, form: Form, input: int, name: str, highest: int) -> tuple[Form, list[Move]]:
    """The form with the season's first harmonics, and any move that adds more."""
    cycle = _cycle(input, np.ptp(fit.spec.days[input]) / CLOCKS[name], name)
    if name == "months":
        cycle = replace(cycle, early=calendar.month_lead(fit.rows.points.days(input)))
    # Effects give the week of a high-frequency series its shape within the days, from far fewer weights.
    shaped = name == "week" and fit.spec.high_frequency
    count = highest if highest <= FEW_HARMONICS and not shaped else min(highest, DRIFTING)
    more: list[Move] = [] if shaped else [partial(_harmonics, len(form.cycles), highest)]
    return replace(form, cycles=(*form.cycles, _up_to(fit, cycle, count, form))), more


def _harmonics(at: int, highest: int | None, fit: PreliminaryFit) -> Iterator[Proposal]:
    """One cycle with as many more harmonics as its residuals show."""
    cycle = fit.form.cycles[at]
    counts = _promising_counts(cycle, highest, fit)
    trials = [fit.refit(_swapping(fit.form, cycle, _up_to(fit, cycle, count))) for count in counts]
    best = max(trials, key=lambda trial: trial.evidence, default=fit)
    if best.evidence - fit.evidence > HARMONIC_GAIN:
        # Weaker harmonics show once the strong ones are gone. A period that was searched for competes for its turn.
        searched = cycle.shift_sd > GIVEN_SHIFT_SD
        yield Proposal(
            tuned(best) if searched else best, HARMONIC_GAIN, (partial(_harmonics, at, highest),) * (not searched)
        )


def _promising_counts(cycle: Cycle, highest: int | None, fit: PreliminaryFit) -> list[int]:
    """How many harmonics the residuals show, if that is more than the cycle has."""
    # The slack admits the harmonic at Nyquist's limit itself.
    steps = series_steps(fit.rows, fit.spec)
    limit = steps / 2 if steps else highest_frequency(fit.rows.points.u[:, cycle.input])
    most = highest or min(int((limit + 0.5) / cycle.frequency), BANDS[-1])
    edges = np.unique(np.clip([*BANDS, cycle.harmonics.max()], cycle.harmonics.max(), max(most, cycle.harmonics.max())))
    if len(edges) < 2:
        return []
    counts, phase = set(), cycle.phase(fit.rows.points)
    # The rings may be imitating the harmonics, and a stiff trend cannot.
    for left in (left_by(fit), *([left_by_stiff_trend(fit)] if fit.trend.walks else [])):
        power = left.harmonic_power(phase, cycle.frequency)
        ratios = np.array([power[low + 1 : high + 1].mean() for low, high in itertools.pairwise(edges)])
        if not fit.trend.walks:
            # Drifts take much of the power at every frequency, so those between are the measure.
            ratios /= np.minimum(left.background(fit.rows.points.u[:, cycle.input], edges * cycle.frequency), 1)
        ratios = np.maximum(ratios, 1)
        gains = np.cumsum(np.diff(edges) * (ratios - 1 - np.log(ratios)) - 1)
        counts |= {int(edges[1 + np.argmax(gains)])} if gains.max() > HARMONIC_GAIN else set()
    return sorted(counts)


def _period(fit: PreliminaryFit) -> Iterator[Proposal]:
    """The best change to the searched cycles. Failing that, it and the next: of two slow cycles, each alone leaves the
    rings just as busy."""
    if first := _best_change(fit):
        yield first
        trial = grow(first.trial, first.then[:-1])
        if second := _best_change(trial):
            cost = FREE if first.surplus(fit) + second.surplus(trial) > 0 else np.inf
            yield Proposal(second.trial, cost, second.then)


def _best_change(fit: PreliminaryFit) -> Proposal | None:
    found, own = [], fit.form.cycles
    for input, frequency, amplitude, cost, redness in promising(fit) if len(own) < MOST_PERIODS else ():
        cycle = replace(_cycle(input, frequency, "", SEARCHED_SHIFT_SD), waveform=amplitude[None])
        trial = tuned(_adding(fit, cycle))
        if trial.form.cycles[-1].frequency > 0.95 * FEWEST_CYCLES:
            found.append(Proposal(trial, cost, (_merged, _period), redness))
    # More harmonics compete with a new frequency, as one that drifts enough can pass for it.
    for at in (at for at, cycle in enumerate(own) if not cycle.clock):
        found += [more._replace(then=(_period,)) for more in _harmonics(at, None, fit)]
    if all(one.surplus(fit) <= 0 for one in found):
        found += _lowered(fit)
    return max(found, key=lambda one: one.surplus(fit), default=None)


def _lowered(fit: PreliminaryFit) -> Iterator[Proposal]:
    """A lone frequency as the second or third harmonic, where the residuals hint that the rings hide a fundamental."""
    for cycle, order in itertools.product(fit.form.cycles, (2, 3)):
        if (
            not cycle.clock
            and len(cycle.harmonics) == 1
            and cycle.frequency >= order * FEWEST_CYCLES
            and fit.autocorrelated
        ):
            slower = _up_to(fit, _cycle(cycle.input, cycle.frequency / order, "", SEARCHED_SHIFT_SD), 2 * order)
            yield Proposal(tuned(fit.refit(_swapping(fit.form, cycle, slower))), MARGIN, (_period,))


def _merged(fit: PreliminaryFit) -> Iterator[Proposal]:
    """The last cycle and another as harmonics of one fundamental, if their frequencies allow."""
    *others, last = fit.form.cycles
    for other in (other for other in others if not other.clock and other.input == last.input):
        for theirs, mine in sorted(itertools.product(range(1, 7), range(1, FEW_HARMONICS + 1)), key=sum):
            base = other.frequency / theirs
            count = max(theirs * other.harmonics.max(), mine * last.harmonics.max())
            if abs(mine * base - last.frequency) < HARMONIC_TOLERANCE and base >= FEWEST_CYCLES and count <= BANDS[-1]:
                joined = _up_to(fit, _cycle(last.input, base, "", SEARCHED_SHIFT_SD), int(count))
                trial = fit.refit(replace(fit.form, cycles=(*(one for one in others if one is not other), joined)))
                yield Proposal(tuned(trial), -MARGIN, (_merged,))
                break


def _adding(fit: PreliminaryFit, cycle: Cycle) -> PreliminaryFit:
    return fit.refit(replace(fit.form, cycles=(*fit.form.cycles, cycle)))


def _swapping(form: Form, old: Cycle, new: Cycle) -> Form:
    return replace(form, cycles=tuple(new if cycle is old else cycle for cycle in form.cycles))


def _cycle(input: int, frequency: float, clock: str = "", shift_sd: float = 0.0) -> Cycle:
    return Cycle(input, frequency, np.ones(1, int), CYCLE_RINGS, np.ones(1), np.zeros((1, 2)), 0.0, shift_sd, clock)


def _up_to(fit: PreliminaryFit, cycle: Cycle, count: int, form: Form | None = None) -> Cycle:
    """With the harmonics up to `count`. Every seventh of a week's belongs to the day, if that is there."""
    harmonics = np.arange(1, count + 1)
    if cycle.clock == "week" and any(one.clock == "day" for one in (form or fit.form).cycles):
        harmonics = harmonics[harmonics % 7 > 0]
    # In a high-frequency series, effects carry the drift of the day and the week, on finer rings.
    drifting = 0 if cycle.clock and fit.spec.high_frequency else DRIFTING
    spectrum, waveform = 1 / harmonics[:drifting] ** 0.5, np.zeros((len(harmonics), 2))
    waveform[: len(cycle.waveform)] = cycle.waveform[: len(waveform)]
    return replace(cycle, harmonics=harmonics, spectrum=spectrum / (np.linalg.norm(spectrum) or 1), waveform=waveform)
