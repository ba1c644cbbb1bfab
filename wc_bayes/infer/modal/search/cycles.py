"""Choosing the cycles by a pilot's evidence: those given, the calendar's, and then any that a search finds."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.infer.modal.search import seasons
from wc_bayes.infer.modal.search.annual import special_dates
from wc_bayes.infer.modal.search.effects import effects
from wc_bayes.infer.modal.search.frequencies import FEWEST_CYCLES, MARGIN, highest_frequency, promising
from wc_bayes.infer.modal.search.loop import FREE, Move, Proposal, always, grow
from wc_bayes.infer.modal.search.residuals import left_by, left_by_stiff_trend
from wc_bayes.infer.modal.search.settling import with_noise
from wc_bayes.infer.modal.search.swings import swings, with_sizes, with_usual_swings
from wc_bayes.infer.modal.specification import series_steps
from wc_bayes.model.modal.calendar import CLOCKS
from wc_bayes.model.modal.parts.cycle import GROWTH_SD, Cycle
from wc_bayes.model.modal.parts.swings import Swings

MOST_PERIODS = 4
# Nats that a calendar's cycle must gain, and more harmonics. Nothing was searched, so there is no more to pay.
SEASON_GAIN, HARMONIC_GAIN = 2.5, 2.0
# A day or a week that gains this much needs no closer look.
PLAIN_GAIN = 20.0
# A known cycle with up to this many harmonics has them all. Otherwise the rows say how many, in these bands.
FEW_HARMONICS, BANDS = 12, (1, 2, 3, 4, 6, 9, 13, 20, 30, 45, 64, 84, 120, 182)
# Only the lowest harmonics drift, over a few wide rings, as the cost is the cube of all their weights.
DRIFTING, CYCLE_RINGS = 6, 4
# Radians over the data by which a frequency may be off: a searched one, and a given one.
SEARCHED_SHIFT_SD, GIVEN_SHIFT_SD = 1.5, 0.1
TUNINGS = 5
# Two frequencies this close to a whole ratio are tried as harmonics of one cycle.
HARMONIC_TOLERANCE = 0.2


def cycles(pilot: Pilot) -> Iterator[Proposal]:
    """The move that drops any cycles that the pilot has, and is followed by those that choose them anew."""
    moves: list[Move] = [partial(_given, *pair) for pair in pilot.spec.frequencies or ()]
    if pilot.spec.frequencies is None:
        for input in (at for at in pilot.spec.chained if np.ptp(pilot.spec.days[at])):
            for pair in seasons.offered(pilot.rows.points.days(input)).items():
                moves.append(partial(_plain_season, input, *pair))
    moves += [swings, effects, special_dates, *[_period] * (pilot.spec.frequencies is None)]
    old = [*pilot.form.all(Cycle), *(part for part in pilot.form.parts if part.season)]
    yield Proposal(pilot.refit(pilot.form.without(*old), calm=True) if old else pilot, FREE, tuple(moves))


def tuned(pilot: Pilot) -> Pilot:
    """Gauss-Newton on the frequencies and growth rates, which the model holds only to first order."""
    for _ in range(TUNINGS):
        form, settled = pilot.form, True
        for cycle in (cycle for cycle in form.all(Cycle) if cycle.n_drifting):
            new = replace(cycle, waveform=cycle.amplitudes(pilot.mean_of(cycle)))
            settled &= bool(np.linalg.norm(new.waveform - cycle.waveform) < 0.3 * np.linalg.norm(new.waveform))
            if not cycle.clock:
                shift, change = np.clip(cycle.errors(pilot.mean_of(cycle)), -1.5, 1.5)
                # What the rows do not say of the growth is taken from its prior, which is centred on none.
                doubt = min(cycle.errors(pilot.variance_of(cycle))[1] / GROWTH_SD**2, 1)
                growth = float(np.clip((1 - doubt) * cycle.growth + change, -8, 8))
                shift *= cycle.shift_sd > GIVEN_SHIFT_SD
                settled &= bool(max(abs(shift) * cycle.harmonics.max(), abs(growth - cycle.growth)) < 0.02)
                new = replace(new, frequency=cycle.frequency + shift / (2 * np.pi), growth=growth)
            form = form.swapping(cycle, new)
        if settled:
            break
        pilot = pilot.refit(form)
    return pilot


def _given(input: int, frequency: float, pilot: Pilot) -> Iterator[Proposal]:
    span = np.ptp(pilot.spec.days[input])
    if span and (name := seasons.clock_of(span / frequency, days := pilot.rows.points.days(input))):
        yield Proposal(_with_season(input, name, max(seasons.highest_harmonic(name, days), 1), pilot), FREE)
    else:
        trial = tuned(_adding(pilot, _cycle(input, frequency, "", GIVEN_SHIFT_SD)))
        yield Proposal(trial, FREE, (partial(_harmonics, -1, None),))


def _plain_season(input: int, name: str, highest: int, pilot: Pilot) -> Iterator[Proposal]:
    """A season is judged beside swings that are fitted without it. That is saved where it is plain to see."""
    if name in ("day", "week") and pilot.spec.is_record and pilot.outruns_rings and not pilot.form.all(Swings):
        usual = with_usual_swings(pilot)
        if (trial := _with_season(input, name, highest, usual)).evidence - usual.evidence > PLAIN_GAIN:
            yield Proposal(trial, FREE, (_resized,))
        else:
            yield Proposal(usual, FREE, (_resized, partial(_season, input, name, highest)))
    else:
        yield Proposal(pilot, FREE, (swings, partial(_season, input, name, highest)))


def _season(input: int, name: str, highest: int, pilot: Pilot) -> Iterator[Proposal]:
    yield Proposal(_with_season(input, name, highest, pilot), SEASON_GAIN, (_resized,))


def _resized(pilot: Pilot) -> Iterator[Proposal]:
    """Swings shrink once a cycle that they stood in for is known."""
    if pilot.form.all(Swings):
        yield Proposal(with_sizes(pilot, pilot.form), FREE)


def sharper_seasons(pilot: Pilot) -> Iterator[Proposal]:
    """What a record's swings and effects hid of its seasons. A week that differs only in its hours has been refused."""
    spec, known = pilot.spec, {cycle.clock: at for at, cycle in enumerate(pilot.form.all(Cycle)) if cycle.clock}
    if not known:
        return
    days, then = pilot.rows.points.days(spec.lead), (always(with_noise), sharper_seasons)
    for name, at in known.items():
        yield from (more._replace(then=then) for more in _harmonics(at, seasons.highest_harmonic(name, days), pilot))
    highest = seasons.offered(days).get("week") if spec.frequencies is None else None
    if highest and "day" in known and "week" not in known:
        week = _cycle(spec.lead, np.ptp(spec.days[spec.lead]) / CLOCKS["week"], "week")
        for count in _promising_counts(week, highest, pilot):
            yield Proposal(_adding(pilot, _up_to(pilot, week, count)), SEASON_GAIN + HARMONIC_GAIN, then)


def _with_season(input: int, name: str, highest: int, pilot: Pilot) -> Pilot:
    cycle = _cycle(input, np.ptp(pilot.spec.days[input]) / CLOCKS[name], name)
    if name == "months":
        cycle = replace(cycle, early=seasons.month_lead(pilot.rows.points.days(input)))
    few = FEW_HARMONICS if not (name == "week" and pilot.spec.is_record) else 0
    first = _up_to(pilot, cycle, highest if highest <= few else min(highest, DRIFTING))
    # Effects give a record's week its shape within the days, from far fewer weights.
    shaped = name == "week" and pilot.spec.is_record
    return grow(_adding(pilot, first), [partial(_harmonics, -1, highest)] * (not shaped))


def _harmonics(at: int, highest: int | None, pilot: Pilot) -> Iterator[Proposal]:
    """One cycle with as many more harmonics as its residuals show."""
    cycle = pilot.form.all(Cycle)[at]
    counts = _promising_counts(cycle, highest, pilot)
    trials = [pilot.refit(pilot.form.swapping(cycle, _up_to(pilot, cycle, count)), calm=True) for count in counts]
    best = max(trials, key=lambda trial: trial.evidence, default=pilot)
    if best.evidence - pilot.evidence > HARMONIC_GAIN:
        # Weaker harmonics show once the strong ones are gone. A period that was searched for competes for its turn.
        searched = cycle.shift_sd > GIVEN_SHIFT_SD
        yield Proposal(
            tuned(best) if searched else best, HARMONIC_GAIN, (partial(_harmonics, at, highest),) * (not searched)
        )


def _promising_counts(cycle: Cycle, highest: int | None, pilot: Pilot) -> list[int]:
    """How many harmonics the residuals show, if that is more than the cycle has."""
    # The slack admits the harmonic at Nyquist's limit itself.
    steps = series_steps(pilot.rows, pilot.spec)
    limit = steps / 2 if steps else highest_frequency(pilot.rows.points.u[:, cycle.input])
    most = highest or min(int((limit + 0.5) / cycle.frequency), BANDS[-1])
    edges = np.unique(np.clip([*BANDS, cycle.harmonics.max()], cycle.harmonics.max(), max(most, cycle.harmonics.max())))
    if len(edges) < 2:
        return []
    counts, phase = set(), cycle.phase(pilot.rows.points)
    # The rings may be imitating the harmonics, and a stiff trend cannot.
    for left in (left_by(pilot), *([left_by_stiff_trend(pilot)] if pilot.chain.walks else [])):
        power = left.harmonic_power(phase, cycle.frequency)
        ratios = np.array([power[low + 1 : high + 1].mean() for low, high in itertools.pairwise(edges)])
        if not pilot.chain.walks:
            # A record's drifts take much of the power at every frequency, so those between are the measure.
            ratios /= np.minimum(left.background(pilot.rows.points.u[:, cycle.input], edges * cycle.frequency), 1)
        ratios = np.maximum(ratios, 1)
        gains = np.cumsum(np.diff(edges) * (ratios - 1 - np.log(ratios)) - 1)
        counts |= {int(edges[1 + np.argmax(gains)])} if gains.max() > HARMONIC_GAIN else set()
    return sorted(counts)


def _period(pilot: Pilot) -> Iterator[Proposal]:
    """The best change to the searched cycles. Failing that, it and the next: of two slow cycles, each alone leaves the
    rings just as busy."""
    if first := _best_change(pilot):
        yield first
        trial = grow(first.trial, first.then[:-1])
        if second := _best_change(trial):
            yield Proposal(
                second.trial, FREE if first.surplus(pilot) + second.surplus(trial) > 0 else np.inf, second.then
            )


def _best_change(pilot: Pilot) -> Proposal | None:
    found, own = [], pilot.form.all(Cycle)
    for input, frequency, amplitude, cost, redness in promising(pilot) if len(own) < MOST_PERIODS else ():
        cycle = replace(_cycle(input, frequency, "", SEARCHED_SHIFT_SD), waveform=amplitude[None])
        trial = tuned(_adding(pilot, cycle))
        if trial.form.all(Cycle)[-1].frequency > 0.95 * FEWEST_CYCLES:
            found.append(Proposal(trial, cost, (_merged, _period), redness))
    # More harmonics compete with a new frequency, as one that drifts enough can pass for it.
    for at in (at for at, cycle in enumerate(own) if not cycle.clock):
        found += [more._replace(then=(_period,)) for more in _harmonics(at, None, pilot)]
    if all(one.surplus(pilot) <= 0 for one in found):
        found += _lowered(pilot)
    return max(found, key=lambda one: one.surplus(pilot), default=None)


def _lowered(pilot: Pilot) -> Iterator[Proposal]:
    """A lone frequency as the second or third harmonic, where the residuals hint that the rings hide a fundamental."""
    for cycle, order in itertools.product(pilot.form.all(Cycle), (2, 3)):
        if (
            not cycle.clock
            and len(cycle.harmonics) == 1
            and cycle.frequency >= order * FEWEST_CYCLES
            and pilot.persists
        ):
            slower = _up_to(pilot, _cycle(cycle.input, cycle.frequency / order, "", SEARCHED_SHIFT_SD), 2 * order)
            yield Proposal(tuned(pilot.refit(pilot.form.swapping(cycle, slower), calm=True)), MARGIN, (_period,))


def _merged(pilot: Pilot) -> Iterator[Proposal]:
    """The last cycle and another as harmonics of one fundamental, if their frequencies allow."""
    *others, last = pilot.form.all(Cycle)
    for other in (other for other in others if not other.clock and other.input == last.input):
        for theirs, mine in sorted(itertools.product(range(1, 7), range(1, FEW_HARMONICS + 1)), key=sum):
            base = other.frequency / theirs
            count = max(theirs * other.harmonics.max(), mine * last.harmonics.max())
            if abs(mine * base - last.frequency) < HARMONIC_TOLERANCE and base >= FEWEST_CYCLES and count <= BANDS[-1]:
                joined = _up_to(pilot, _cycle(last.input, base, "", SEARCHED_SHIFT_SD), int(count))
                trial = pilot.refit(pilot.form.without(other, last).adding(joined), calm=True)
                yield Proposal(tuned(trial), -MARGIN, (_merged,))
                break


def _adding(pilot: Pilot, cycle: Cycle) -> Pilot:
    return pilot.refit(pilot.form.adding(cycle), calm=True)


def _cycle(input: int, frequency: float, clock: str = "", shift_sd: float = 0.0) -> Cycle:
    return Cycle(input, frequency, np.ones(1, int), CYCLE_RINGS, np.ones(1), np.zeros((1, 2)), 0.0, shift_sd, clock)


def _up_to(pilot: Pilot, cycle: Cycle, count: int) -> Cycle:
    """With the harmonics up to `count`. Every seventh of a week's belongs to the day, if that is there."""
    harmonics = np.arange(1, count + 1)
    if cycle.clock == "week" and any(one.clock == "day" for one in pilot.form.all(Cycle)):
        harmonics = harmonics[harmonics % 7 > 0]
    # In a record, effects carry the drift of the day and the week, on finer rings.
    drifting = 0 if cycle.clock and pilot.spec.is_record else DRIFTING
    spectrum, waveform = 1 / harmonics[:drifting] ** 0.5, np.zeros((len(harmonics), 2))
    waveform[: len(cycle.waveform)] = cycle.waveform[: len(waveform)]
    return replace(cycle, harmonics=harmonics, spectrum=spectrum / (np.linalg.norm(spectrum) or 1), waveform=waveform)
