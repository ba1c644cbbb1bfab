"""Bad readings and steps. Both are found on a pilot's residuals, and a step or a run must raise its evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wc_bayes.infer.modal.noise import tail_limits
from wc_bayes.infer.modal.pilot import WANDERING, Pilot
from wc_bayes.infer.modal.search.loop import FREE, Proposal, always, grow
from wc_bayes.infer.modal.search.residuals import left_by
from wc_bayes.infer.modal.search.settling import with_noise
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.modal.parts.swings import Swings

MOST_ROUNDS, MOST_STEPS = 14, 8
# So far outside the middle 80% of the rows, in widths of that, a row is left out until a pilot vouches for it.
GROSS = 30
# Fewer rows cannot outvote one of their number, and no more than this share of them is ever set aside.
FEWEST_ROWS, MOST_BAD = 10, 0.25
# Scattered rows that are more than this share of all are how the data are, and none of them is bad.
MOST_SCATTERED = 0.12
# Where one value is this share of the rows, as with counts, the others differ from it honestly.
TIED_SHARE = 0.3
# Rows among which a bad one must stand out too, since a stretch that the pilot misfits is not bad.
NEIGHBOURS = 15
# A departure of under this share of the target's sd does no harm.
NEGLIGIBLE = 1e-4
# Nats that a step must gain beyond the cost of having looked at every row, and those that earn it a trial.
STEP_MARGIN, PROMISING = 6.0, 5.0
JUMPS = 8
# Among swings, a step is more than this many of their sds.
SWING_SDS = 4.0
# A row is tried as bad if its score is this high, and this many times the third highest.
SUSPECT, STANDING_OUT = 4.5, 1.5
# Minus the log of the chance that a row is bad.
BAD_READING_COST = 5.0
# A level that lasts at most this share of the rows, or at either end at most END_RUN rows, is a run of bad readings.
RUN_SHARE, END_RUN = 0.1, 5
# The name of the effect that may follow a step, and goes when the steps do.
DISRUPTION = "a disruption"


class Faults(NamedTuple):
    """A row outside the pilot's runs is bad if its score is above `limit`. `cleanest` is before any row came back."""

    pilot: Pilot
    cleanest: Pilot
    limit: float = np.inf

    def evidence(self) -> float:
        """That of all the rows, less the cost of each fault, so that two accounts of the rows can be compared."""
        pilot, bad = self.pilot, ~self.pilot.keep
        z, lone = pilot.rows.y[:, 0], bad & ~within(pilot.sample.u, pilot.sample.runs)
        # A bad reading could have lain anywhere as far out as it does.
        spread = 2 * np.abs(z[bad] - np.median(z[~bad])) + np.ptp(z[~bad]) + 1e-12
        cost = pilot.rows.weight[bad] @ np.log(spread) + BAD_READING_COST * pilot.rows.weight[lone].sum()
        return pilot.evidence - cost - step_cost(len(z)) * (len(_steps(pilot).at) + len(pilot.sample.runs))


class Block(NamedTuple):
    """A change of level from `start` to `stop` in u, which is infinite for a step."""

    gain: float
    start: float
    stop: float


def plausible(y: np.ndarray) -> np.ndarray:
    """The rows that a first pilot is shown."""
    low, high = np.quantile(y, [0.1, 0.9])
    reach = GROSS * (high - low) if len(y) >= FEWEST_ROWS and high > low else np.inf
    return (low - reach <= y) & (y <= high + reach)


def find_faults(pilot: Pilot) -> Faults:
    """Greedy: the most glaring fault first. In the end, rows that the pilot can explain after all come back."""
    u, first = pilot.sample.u, pilot
    if len(u) < FEWEST_ROWS:
        return Faults(pilot, pilot)
    pilot = cleanest = grow(pilot, [partial(_fault, MOST_ROUNDS), _idle_step])
    (_, bad, limit), in_runs = _judge(pilot), within(u, pilot.sample.runs)
    if ((keep := pilot.keep | ~(bad | in_runs)) != pilot.keep).any():
        pilot = with_noise(pilot.refit(keep=keep))
    if np.average(~keep & ~in_runs, weights=pilot.rows.weight) > MOST_SCATTERED + 1 / len(u):
        return Faults(first, first)
    return Faults(pilot, cleanest, limit)


def has_faults(pilot: Pilot) -> bool:
    return bool(_steps(pilot).at or not pilot.keep.all())


def without_faults(pilot: Pilot, form: Form, keep: np.ndarray) -> Pilot:
    form = form.without(*(part for part in form.all(Effect) if part.name == DISRUPTION))
    return pilot.with_runs(()).refit(_stepping(form, ()), keep=keep)


def within(u: np.ndarray, runs: Sequence[tuple[float, float]]) -> np.ndarray:
    found = np.zeros(len(u), bool)
    for start, stop in runs:
        found |= (start < u) & (u < stop)
    return found


def _judge(pilot: Pilot) -> tuple[np.ndarray, np.ndarray, float]:
    """The robust sd of the scores around each row, which rows are bad, and the score above which most would be."""
    rows, scores, keep = pilot.rows, np.abs(pilot.scores), pilot.keep
    u, count = pilot.sample.u, rows.weight * ~within(pilot.sample.u, pilot.sample.runs)
    order = np.argsort(pilot.form.noise.position(rows.points.u), kind="stable")
    order = order[keep[order]]
    typical = max(np.quantile(scores[keep], 0.7, weights=count[keep], method="inverted_cdf") / 1.036, 1e-3)
    sizes = np.maximum(typical, NEGLIGIBLE * np.sqrt(pilot.residuals.precision * pilot.unexplained))
    limit, end_limit = tail_limits(scores / sizes, count)
    # As a column, since SciPy 1.15's filter for vectors corrupts memory (its issue 22586).
    local = ndimage.median_filter(scores[order, None], (NEIGHBOURS, 1), mode="mirror")[:, 0]
    # The local size is itself uncertain, so it counts only for as much as it surely is.
    sizes[order] = np.maximum(sizes[order], local)
    # Where the curve wanders, a jump in its last row is likely to last.
    at_end = (u <= u[keep].min()) | (u >= u[keep].max())
    bad = scores / sizes > np.where(at_end & (pilot.leverage > WANDERING), end_limit, limit)
    ties = np.bincount(np.unique(rows.y[:, 0], return_inverse=True)[1], rows.weight).max() / rows.weight.sum()
    if ties > TIED_SHARE or rows.weight @ (bad | ~keep) > MOST_BAD * rows.weight.sum():
        return sizes, ~keep & (scores / sizes > GROSS * end_limit), np.inf
    return sizes, bad, limit * typical


def _standing_out(pilot: Pilot, sizes: np.ndarray) -> np.ndarray:
    """A bad row can spoil a pilot enough to pass for a heavy tail. So one far above the rest is left out on trial."""
    scores = np.abs(pilot.scores) * pilot.keep / sizes
    return (scores == scores.max()) & (scores > max(SUSPECT, STANDING_OUT * np.partition(scores, -3)[-3]))


def _worst(pilot: Pilot, bad: np.ndarray) -> np.ndarray:
    """A bad row drags the curve toward it, and makes its neighbours look bad too."""
    scores, order = np.abs(pilot.scores) * bad, np.argsort(pilot.sample.u, kind="stable")
    rivals = np.zeros(len(scores))
    if pilot.chain.alone and not pilot.spec.n_units:
        rivals[order] = ndimage.maximum_filter(scores[order], 3)
    return bad & (scores >= np.maximum(rivals, scores.max() / 4))


def _best_block(pilot: Pilot, sizes: np.ndarray) -> Block | None:
    """By generalised least squares: of a step at every gap, and of a run between two of the largest jumps."""
    known, found, order = _steps(pilot).at, pilot.residuals, pilot.order
    u, weight = pilot.sample.u[order], (pilot.rows.weight * found.precision)[order]
    gaps = np.setdiff1d(1 + np.flatnonzero(np.diff(u) > 1e-9), np.searchsorted(u, known))
    if not pilot.chain.alone or len(known) >= MOST_STEPS or len(gaps) < FEWEST_ROWS - 3:
        return None
    terms = weight[:, None] * np.column_stack([found.matrix[order], found.values[order], np.ones(len(u))])
    after, local = np.cumsum(terms[::-1], axis=0)[::-1][gaps], np.minimum(sizes[order][gaps], sizes[order][gaps - 1])

    def gain(sums: np.ndarray, size: np.ndarray, absorbed: np.ndarray | float = 0.0) -> np.ndarray:
        free = sums[:, -1] - absorbed - np.sum(sums[:, :-2] @ found.covariance * sums[:, :-2], axis=1)
        # Rounding can lose a few rows' weight beside that of far more precise ones.
        free = np.where(sums[:, -1] > 0, np.maximum(free, 1e-9 * sums[:, -1]), np.inf)
        return sums[:, -2] ** 2 / free / size**2 / 2

    left, middles = left_by(pilot), (u[gaps] + u[gaps - 1]) / 2
    # What swings absorb of a step takes a pass over the rows, and differs little from one gap to the next.
    promise = gain(after, local) if left.swings is None else (after[:, -2] / local) ** 2
    # A single row at either end is judged as a reading.
    inner = (gaps > 1) & (gaps < len(u) - 1)
    jumps = np.abs(np.diff(found.values[order]))[gaps - 1] * np.sqrt(weight[gaps])
    edges = np.union1d(np.argsort(-promise * inner)[:JUMPS], np.argsort(-jumps)[:JUMPS])
    (first, last), past = np.triu_indices(len(edges), 1), 1.0 * (pilot.sample.u > middles[edges, None])
    after, local, absorbed = after[edges], local[edges], left.absorbed(past)
    steps = gain(after, local, absorbed.diagonal()) * inner[edges]
    between = absorbed[first, first] + absorbed[last, last] - 2 * absorbed[first, last]
    pairs = gain(after[first] - after[last], np.minimum(local[first], local[last]), between)
    pairs *= gaps[edges[last]] - gaps[edges[first]] > 1
    best, pair = np.argmax(steps), np.argmax(pairs)
    if pairs[pair] > steps[best] + step_cost(len(u)):
        return Block(pairs[pair], *middles[edges[[first[pair], last[pair]]]])
    return Block(steps[best], middles[edges[best]], np.inf)


def _fault(rounds: int, pilot: Pilot) -> Iterator[Proposal]:
    """A step or a pair of them, if that is more glaring than any bad row; and otherwise the worst of those."""
    if not rounds:
        return
    sizes, bad, _ = _judge(pilot)
    bad, block = pilot.keep & (bad | _standing_out(pilot, sizes)), _best_block(pilot, sizes)
    then = _run, partial(_fault, rounds - 1)
    if block and block.gain > max(PROMISING, np.max((pilot.scores / sizes)[bad] ** 2 / 2, initial=0)):
        added = [float(at) for at in (block.start, block.stop) if np.isfinite(at)]
        trial = pilot.refit(_stepping(pilot.form, [*_steps(pilot).at, *added]), calm=True)
        if _outlasts_swings(trial, added):
            yield Proposal(trial, step_cost(len(bad)) * (1 + len(added)) / 2, (always(with_noise), *then))
    if bad.any():
        yield Proposal(with_noise(pilot.refit(keep=pilot.keep & ~_worst(pilot, bad), calm=True)), FREE, then)


def _outlasts_swings(pilot: Pilot, added: list[float]) -> bool:
    """A swing too may begin with a jump, so a step must also be larger than the swings ever get."""
    if (swings := pilot.form.first(Swings)) is None:
        return True
    noise = np.median(pilot.weighted.precision / pilot.residuals.precision) ** 0.5
    sizes = pilot.mean_of(_steps(pilot))[np.isin(_steps(pilot).at, added)]
    return bool(np.abs(sizes).min() > SWING_SDS * noise * swings.fading_sd)


def _idle_step(pilot: Pilot) -> Iterator[Proposal]:
    """A step that was taken early may have stood in for a fault that is now known."""
    if (at := _steps(pilot).at) and (gains := _step_gains(pilot)).min() <= step_cost(len(pilot.keep)):
        yield Proposal(pilot.refit(_stepping(pilot.form, np.delete(at, gains.argmin()).tolist())), FREE, (_idle_step,))


def _steps(pilot: Pilot) -> Steps:
    return pilot.form.all(Steps)[0]


def _stepping(form: Form, at: Sequence[float]) -> Form:
    (steps,) = form.all(Steps)
    return form.swapping(steps, replace(steps, at=tuple(sorted(at))))


def _step_gains(pilot: Pilot) -> np.ndarray:
    """The nats that each step gains, given the others."""
    return pilot.mean_of(_steps(pilot)) ** 2 / np.maximum(pilot.variance_of(_steps(pilot)), 1e-300) / 2


def step_cost(n_rows: int) -> float:
    """More is asked of a step in few rows, where chance fits well."""
    return float((STEP_MARGIN + np.log(n_rows)) * (1 + FEWEST_ROWS / n_rows))


def _run(pilot: Pilot) -> Iterator[Proposal]:
    """Sets aside a level that is a run of bad readings."""
    at, u = _steps(pilot).at, pilot.sample.u
    for start, stop in zip((-np.inf, *at), (*at, np.inf), strict=True) if at else ():
        inside = pilot.keep & within(u, [(start, stop)])
        if (others := _steps_after_run(pilot, inside, start, stop)) is not None:
            # Rows outside the run that were set aside because of it may come back.
            before, after = u[u < u[inside].min(initial=np.inf)], u[u > u[inside].max(initial=-np.inf)]
            run = max(start, before.max(initial=-np.inf)), min(stop, after.min(initial=np.inf))
            trial = pilot.with_runs((*pilot.sample.runs, run))
            trial = trial.refit(_stepping(pilot.form, others), keep=pilot.keep & ~inside, calm=True)
            yield Proposal(with_noise(trial), FREE, (_run,))


def _steps_after_run(pilot: Pilot, inside: np.ndarray, start: float, stop: float) -> tuple[float, ...] | None:
    """None unless the level between two steps, or a step and an end, is a run. After a run the old level returns."""
    known, count = _steps(pilot).at, int(inside.sum())
    others = tuple(at for at in known if at not in (start, stop))
    stuck = count > 2 and np.ptp(pilot.rows.y[inside]) == 0 and len(np.unique(pilot.rows.y)) > len(inside) / 2
    if count > (MOST_BAD if stuck else RUN_SHARE) * len(inside) + 1:
        return None
    if np.isinf([start, stop]).any():
        return others if stuck or (count <= END_RUN and pilot.leverage <= WANDERING) else None
    edges = [known.index(at) for at in (start, stop)]
    rise, fall = pilot.mean_of(_steps(pilot))[edges]
    # Two idle steps may cancel by chance.
    clear = _step_gains(pilot)[edges].min() > PROMISING
    return others if stuck or (clear and abs(rise + fall) < abs(rise - fall) / 4) else None
