"""Bad readings and steps. Both are found on a pilot's residuals, and a step or a run must raise its evidence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wc_bayes.infer.modal import persistence
from wc_bayes.infer.modal.noise import tail_limits
from wc_bayes.infer.modal.pilot import WANDERING, Pilot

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
# A row is tried as bad if its score is this high, and this many times the third highest.
SUSPECT, STANDING_OUT = 4.5, 1.5
# Minus the log of the chance that a row is bad.
BAD_READING_COST = 5.0
# A level that lasts at most this share of the rows, or at either end at most END_RUN rows, is a run of bad readings.
RUN_SHARE, END_RUN = 0.1, 5


class Faults(NamedTuple):
    """`runs` are stretches of the first chain's u. Any other row is bad if its score is above `limit`.

    `cleanest` is the pilot before any row came back.
    """

    pilot: Pilot
    runs: tuple[tuple[float, float], ...] = ()
    limit: float = np.inf
    cleanest: Pilot | None = None

    def evidence(self) -> float:
        """That of all the rows, less the cost of each fault, so that two accounts of the rows can be compared."""
        pilot, bad = self.pilot, ~self.pilot.plan.keep
        z, lone = pilot.rows.y[:, 0], bad & ~within(pilot.rows.points.u[:, 0], self.runs)
        # A bad reading could have lain anywhere as far out as it does.
        spread = 2 * np.abs(z[bad] - np.median(z[~bad])) + np.ptp(z[~bad]) + 1e-12
        cost = pilot.rows.weight[bad] @ np.log(spread) + BAD_READING_COST * pilot.rows.weight[lone].sum()
        return pilot.evidence - cost - _step_cost(len(z)) * (len(pilot.plan.layout.steps) + len(self.runs))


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
    u, blocked, first = pilot.rows.points.u[:, 0], False, pilot
    runs: list[tuple[float, float]] = []
    if len(u) < FEWEST_ROWS:
        return Faults(pilot)
    for _ in range(MOST_ROUNDS):
        sizes, bad, _ = _judge(pilot, runs)
        bad = pilot.plan.keep & (bad | _standing_out(pilot, sizes))
        block = None if blocked else _best_block(pilot, sizes)
        if block and block.gain > max(PROMISING, np.max((pilot.scores / sizes)[bad] ** 2 / 2, initial=0)):
            trial = _with_block(pilot, block)
            blocked, pilot = trial is pilot, trial
        elif bad.any():
            pilot, blocked = pilot.refit(keep=pilot.plan.keep & ~_worst(pilot, bad), calm=True).with_profile(), False
        else:
            break
        pilot = _without_runs(pilot, runs)
    pilot = cleanest = _without_idle_steps(pilot)
    _, bad, limit = _judge(pilot, runs)
    if ((keep := pilot.plan.keep | ~(bad | within(u, runs))) != pilot.plan.keep).any():
        pilot = pilot.refit(keep=keep).with_profile()
    if np.average(~keep & ~within(u, runs), weights=pilot.rows.weight) > MOST_SCATTERED + 1 / len(u):
        return Faults(first)
    return Faults(pilot, tuple(runs), limit, cleanest)


def within(u: np.ndarray, runs: Sequence[tuple[float, float]]) -> np.ndarray:
    found = np.zeros(len(u), bool)
    for start, stop in runs:
        found |= (start < u) & (u < stop)
    return found


def _judge(pilot: Pilot, runs: list[tuple[float, float]]) -> tuple[np.ndarray, np.ndarray, float]:
    """The robust sd of the scores around each row, which rows are bad, and the score above which most would be."""
    rows, scores, keep = pilot.rows, np.abs(pilot.scores), pilot.plan.keep
    u, count = rows.points.u[:, 0], rows.weight * ~within(rows.points.u[:, 0], runs)
    order = np.argsort(pilot.plan.layout.noise_position(rows.points.u), kind="stable")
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
    scores = np.abs(pilot.scores) * pilot.plan.keep / sizes
    return (scores == scores.max()) & (scores > max(SUSPECT, STANDING_OUT * np.partition(scores, -3)[-3]))


def _worst(pilot: Pilot, bad: np.ndarray) -> np.ndarray:
    """A bad row drags the curve toward it, and makes its neighbours look bad too."""
    scores, order = np.abs(pilot.scores) * bad, np.argsort(pilot.rows.points.u[:, 0], kind="stable")
    rivals = np.zeros(len(scores))
    if pilot.plan.layout.n_chains == 1 and not pilot.brief.n_units:
        rivals[order] = ndimage.maximum_filter(scores[order], 3)
    return bad & (scores >= np.maximum(rivals, scores.max() / 4))


def _best_block(pilot: Pilot, sizes: np.ndarray) -> Block | None:
    """By generalised least squares: of a step at every gap, and of a run between two of the largest jumps."""
    layout, found, order = pilot.plan.layout, pilot.residuals, pilot.order
    u, weight = pilot.rows.points.u[order, 0], (pilot.rows.weight * found.precision)[order]
    gaps = np.setdiff1d(1 + np.flatnonzero(np.diff(u) > 1e-9), np.searchsorted(u, layout.steps))
    if layout.n_chains > 1 or len(layout.steps) >= MOST_STEPS or len(gaps) < FEWEST_ROWS - 3:
        return None
    terms = weight[:, None] * np.column_stack([found.matrix[order], found.values[order], np.ones(len(u))])
    after, local = np.cumsum(terms[::-1], axis=0)[::-1][gaps], np.minimum(sizes[order][gaps], sizes[order][gaps - 1])

    def gain(sums: np.ndarray, size: np.ndarray) -> np.ndarray:
        free = sums[:, -1] - np.sum(sums[:, :-2] @ found.covariance * sums[:, :-2], axis=1)
        return sums[:, -2] ** 2 / np.maximum(free, 1e-9 * sums[:, -1]) / size**2 / 2

    # A single row at either end is judged as a reading.
    steps, middles = gain(after, local) * (gaps > 1) * (gaps < len(u) - 1), (u[gaps] + u[gaps - 1]) / 2
    jumps = np.abs(np.diff(found.values[order]))[gaps - 1] * np.sqrt(weight[gaps])
    edges = np.union1d(np.argsort(-steps)[:JUMPS], np.argsort(-jumps)[:JUMPS])
    first, last = (edges[part] for part in np.triu_indices(len(edges), 1))
    pairs = gain(after[first] - after[last], np.minimum(local[first], local[last])) * (gaps[last] - gaps[first] > 1)
    best, pair = np.argmax(steps), np.argmax(pairs)
    if pairs[pair] > steps[best] + _step_cost(len(u)):
        return Block(pairs[pair], middles[first[pair]], middles[last[pair]])
    return Block(steps[best], middles[best], np.inf)


def _without_idle_steps(pilot: Pilot) -> Pilot:
    """A step that was taken early may have stood in for a fault that is now known."""
    layout = pilot.plan.layout
    if not layout.steps:
        return pilot
    gains, cost = _step_gains(pilot), _step_cost(len(pilot.rows.y))
    if gains.min() > cost and pilot.memory is None:
        return pilot
    fewer = pilot.refit(layout=layout._replace(steps=tuple(np.delete(layout.steps, gains.argmin()).tolist())))
    return pilot if gains.min() > cost and persistence.gain(pilot, fewer) > cost else _without_idle_steps(fewer)


def _step_gains(pilot: Pilot) -> np.ndarray:
    """The nats that each step gains, given the others, if the errors are independent."""
    own = pilot.plan.layout.step_weights
    return pilot.residuals.mean[own] ** 2 / np.maximum(pilot.residuals.covariance.diagonal()[own], 1e-300) / 2


def _step_cost(n_rows: int) -> float:
    """More is asked of a step in few rows, where chance fits well."""
    return float((STEP_MARGIN + np.log(n_rows)) * (1 + FEWEST_ROWS / n_rows))


def _with_block(pilot: Pilot, block: Block) -> Pilot:
    """With the block's steps, or the same pilot if the evidence does not want them."""
    layout, added = pilot.plan.layout, [float(at) for at in block[1:] if np.isfinite(at)]
    trial = pilot.refit(layout=layout._replace(steps=tuple(sorted([*layout.steps, *added]))), calm=True)
    wanted = persistence.gain(trial, pilot) > _step_cost(len(pilot.rows.y)) * (1 + len(added)) / 2
    return trial.with_profile() if wanted else pilot


def _without_runs(pilot: Pilot, runs: list[tuple[float, float]]) -> Pilot:
    """Sets aside each level that is a run, and adds it to `runs`."""
    layout, keep, u = pilot.plan.layout, pilot.plan.keep, pilot.rows.points.u[:, 0]
    for start, stop in zip((-np.inf, *layout.steps), (*layout.steps, np.inf), strict=True) if layout.steps else ():
        inside = keep & within(u, [(start, stop)])
        if (others := _steps_after_run(pilot, inside, start, stop)) is not None:
            # Rows outside the run that were set aside because of it may come back.
            before, after = u[u < u[inside].min(initial=np.inf)], u[u > u[inside].max(initial=-np.inf)]
            runs.append((max(start, before.max(initial=-np.inf)), min(stop, after.min(initial=np.inf))))
            pilot = pilot.refit(layout=layout._replace(steps=others), keep=keep & ~inside, calm=True)
            return _without_runs(pilot.with_profile(), runs)
    return pilot


def _steps_after_run(pilot: Pilot, inside: np.ndarray, start: float, stop: float) -> tuple[float, ...] | None:
    """None unless the level between two steps, or a step and an end, is a run. After a run the old level returns."""
    layout, count = pilot.plan.layout, int(inside.sum())
    others = tuple(at for at in layout.steps if at not in (start, stop))
    stuck = count > 2 and np.ptp(pilot.rows.y[inside]) == 0 and len(np.unique(pilot.rows.y)) > len(inside) / 2
    if count > (MOST_BAD if stuck else RUN_SHARE) * len(inside) + 1:
        return None
    if np.isinf([start, stop]).any():
        return others if stuck or (count <= END_RUN and pilot.leverage <= WANDERING) else None
    edges = [layout.steps.index(at) for at in (start, stop)]
    rise, fall = pilot.residuals.mean[layout.step_weights][edges]
    # Two idle steps may cancel by chance.
    clear = _step_gains(pilot)[edges].min() > PROMISING * (pilot.memory.span if pilot.memory else 1)
    return others if stuck or (clear and abs(rise + fall) < abs(rise - fall) / 4) else None
