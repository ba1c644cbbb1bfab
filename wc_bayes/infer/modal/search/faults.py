"""Bad readings and steps. Both are found on a fit's residuals, and a step or a run must raise its evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wc_bayes.infer.modal.noise import tail_limits
from wc_bayes.infer.modal.preliminary import MOSTLY_INNOVATIONS, PreliminaryFit, Sample
from wc_bayes.infer.modal.search.loop import FREE, Proposal, always, grow
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.residuals import left_by, running_median
from wc_bayes.model.modal.form import Form

MOST_ROUNDS, MOST_STEPS = 14, 8
# So far outside the middle 80% of the rows, in widths of that, a row is left out until a fit vouches for it.
GROSS = 30
# Fewer rows cannot outvote one of their number, and no more than this share of them is ever set aside.
FEWEST_ROWS, MOST_BAD = 10, 0.25
# Scattered rows that are more than this share of all are how the data are, and none of them is bad.
MOST_SCATTERED = 0.12
# Where one value is this share of the rows, as with counts, the others differ from it honestly.
TIED_SHARE = 0.3
# Rows among which a bad one must stand out too, since a stretch that the fit misfits is not bad.
NEIGHBOURS = 15
# A departure of under this share of the target's sd does no harm.
NEGLIGIBLE = 1e-4
# Nats that a step must gain beyond the cost of having looked at every row, and those that earn it a trial.
STEP_MARGIN, PROMISING = 6.0, 5.0
JUMPS = 8
# A row is tried as bad if its score is this high, and this many times the third highest.
SUSPECT, STANDING_OUT = 4.5, 1.5
# Under a burst it is tried if its score without that is this high, and this many times those two and three rows away.
GLARING, ALONE = 10.0, 4.0
# Minus the log of the chance that a row is bad.
BAD_READING_COST = 5.0
# A level that lasts at most this share of the rows, or at either end at most END_RUN rows, is a run of bad readings.
RUN_SHARE, END_RUN = 0.1, 5
# Readings that stay over this share of their median are far above zero.
FAR_ABOVE = 0.3
# A last period that is not over falls short by this share, and by so many sds. In a lone series it lasts so many days.
SHORTFALL, UNUSUAL, PERIOD_DAYS = 0.15, 5.0, 6.5
# The name of the effect that may follow a step, and goes when the steps do.
DISRUPTION = "a disruption"


class Faults(NamedTuple):
    """A row outside the fit's runs is bad if its score is above `limit`. `cleanest` is before any row came back."""

    fit: PreliminaryFit
    cleanest: PreliminaryFit
    limit: float = np.inf

    def evidence(self) -> float:
        """That of all the rows, less the cost of each fault, so that two accounts of the rows can be compared."""
        fit, bad = self.fit, ~self.fit.keep
        z, lone = fit.rows.y[:, 0], bad & ~within(fit.sample.u, fit.sample.runs)
        # A bad reading could have lain anywhere as far out as it does.
        spread = 2 * np.abs(z[bad] - np.median(z[~bad])) + np.ptp(z[~bad]) + 1e-12
        cost = fit.rows.weight[bad] @ np.log(spread) + BAD_READING_COST * fit.rows.weight[lone].sum()
        return fit.evidence - cost - step_cost(len(z)) * (len(fit.form.steps.at) + len(fit.sample.runs))


class Block(NamedTuple):
    """A change of level from `start` to `stop` in u, which is infinite for a step."""

    gain: float
    start: float
    stop: float


def plausible(y: np.ndarray) -> np.ndarray:
    """The rows that a first fit is shown."""
    low, high = np.quantile(y, [0.1, 0.9])
    reach = GROSS * (high - low) if len(y) >= FEWEST_ROWS and high > low else np.inf
    return (low - reach <= y) & (y <= high + reach)


def without_launch(sample: Sample) -> Sample:
    """With any zeros set aside that come before a series starts at its full height, and never return."""
    if (at := _end_of_zeros(sample, sample.u)) is None:
        return sample
    return sample._replace(keep=sample.keep & (sample.u > at), runs=((-np.inf, at),))


def with_stop(form: Form, sample: Sample) -> Form:
    """With a step where a series falls from its full height to zero, and stays there."""
    at = _end_of_zeros(sample, -sample.u)
    return form if at is None else _stepping(form, [-at])


def _end_of_zeros(sample: Sample, u: np.ndarray) -> float | None:
    above = sample.rows.y[:, 0] - sample.zero
    if (above > 0).sum() < FEWEST_ROWS or not (above >= 0).all():
        return None
    early = u < (first := u[above > 0].min())
    opening = above[u >= first][np.argsort(u[u >= first])]
    if early.sum() <= END_RUN or opening[:FEWEST_ROWS].min() < FAR_ABOVE * np.median(opening) or not opening.all():
        return None
    return float(first + u[early].max()) / 2


def find_faults(fit: PreliminaryFit) -> Faults:
    """Greedy: the most glaring fault first. In the end, rows that the fit can explain after all come back."""
    u, first = fit.sample.u, fit
    if len(u) < FEWEST_ROWS:
        return Faults(fit, fit)
    fit = cleanest = grow(fit, [partial(_fault, MOST_ROUNDS), _idle_step])
    (_, bad, limit), in_runs = _judge(fit), within(u, fit.sample.runs)
    if ((keep := fit.keep | ~(bad | in_runs)) != fit.keep).any():
        fit = with_noise(fit.refit(keep=keep))
    if np.average(~keep & ~in_runs, weights=fit.rows.weight) > MOST_SCATTERED + 1 / len(u):
        return Faults(first, first)
    return Faults(fit, cleanest, limit)


def has_faults(fit: PreliminaryFit) -> bool:
    return bool(fit.form.steps.at or not fit.keep.all())


def without_faults(fit: PreliminaryFit, form: Form, keep: np.ndarray) -> PreliminaryFit:
    form = replace(form, effects=tuple(part for part in form.effects if part.label.name != DISRUPTION))
    return fit.with_runs(()).refit(_stepping(form, ()), keep=keep)


def within(u: np.ndarray, runs: Sequence[tuple[float, float]]) -> np.ndarray:
    found = np.zeros(len(u), bool)
    for start, stop in runs:
        found |= (start < u) & (u < stop)
    return found


def _judge(fit: PreliminaryFit) -> tuple[np.ndarray, np.ndarray, float]:
    """The robust sd of the scores around each row, which rows are bad, and the score above which most would be."""
    rows, scores, keep = fit.rows, np.abs(fit.scores), fit.keep
    u, count = fit.sample.u, rows.weight * ~within(fit.sample.u, fit.sample.runs)
    order = np.argsort(fit.form.noise.position(rows.points.u), kind="stable")
    order = order[keep[order]]
    typical = max(np.quantile(scores[keep], 0.7, weights=count[keep], method="inverted_cdf") / 1.036, 1e-3)
    sizes = np.maximum(typical, NEGLIGIBLE * np.sqrt(fit.residuals.precision * fit.unexplained))
    limit, end_limit = tail_limits(scores / sizes, count)
    local = running_median(scores[order], NEIGHBOURS)
    # That median is two thirds of the local sd. It is itself uncertain, so it is not scaled up to the whole.
    sizes[order] = np.maximum(sizes[order], local)
    # Where the curve is mostly a random walk, a jump in its last row is likely to last.
    at_end = (u <= u[keep].min()) | (u >= u[keep].max())
    bad = scores / sizes > np.where(at_end & (fit.leverage > MOSTLY_INNOVATIONS), end_limit, limit)
    bad[u.argmax()] |= _is_unfinished(fit, sizes)
    ties = np.bincount(np.unique(rows.y[:, 0], return_inverse=True)[1], rows.weight).max() / rows.weight.sum()
    if ties > TIED_SHARE or rows.weight @ (bad | ~keep) > MOST_BAD * rows.weight.sum():
        return sizes, ~keep & (scores / sizes > GROSS * end_limit), np.inf
    return sizes, bad, limit * typical


def _is_unfinished(fit: PreliminaryFit, sizes: np.ndarray) -> bool:
    """Whether the last week, month or year, once left out, falls as far short as one that is still running does."""
    spec, last, link = fit.spec, fit.sample.u.argmax(), fit.form.link
    if fit.keep[last] or not (spec.timed and spec.years and spec.step_days > PERIOD_DAYS):
        return False
    above, scores = fit.rows.y[:, 0] - fit.sample.zero, fit.scores / sizes
    if not (above >= 0).all():
        return False
    due = link.restore(link.standardise(fit.rows.y[[last]]) - fit.residuals.values[last]).item() - fit.sample.zero
    return bool(scores[last] < min(-UNUSUAL, scores[fit.keep].min()) and above[last] < (1 - SHORTFALL) * due)


def _standing_out(fit: PreliminaryFit, sizes: np.ndarray) -> np.ndarray:
    """A bad row can spoil a fit enough to pass for a heavy tail. So one far above the rest is left out on trial."""
    found = _far_above_the_rest(np.abs(fit.scores) * fit.keep / sizes)
    if not fit.spec.timed:
        return found
    scores = np.abs(fit.even_scores())
    scores /= max(np.quantile(scores, 0.7) / 1.036, 1e-3)
    if fit.order[-1] == fit.sample.u.argmax():
        # The last row has nothing after it, so the noise can rise to meet it.
        found[fit.order[-1]] |= _far_above_the_rest(scores)[-1]
    if fit.form.autoregressive and fit.form.autoregressive.bursts.any():
        # So can a burst, anywhere. A bad row drags the predictions of the two beside it, but a real burst is wider.
        around = ndimage.maximum_filter(scores, footprint=[1, 1, 0, 0, 0, 1, 1], mode="constant")
        found[fit.order] |= scores > np.maximum(GLARING, ALONE * around)
    return found


def _far_above_the_rest(scores: np.ndarray) -> np.ndarray:
    return (scores == scores.max()) & (scores > max(SUSPECT, STANDING_OUT * np.partition(scores, -3)[-3]))


def _worst(fit: PreliminaryFit, bad: np.ndarray) -> np.ndarray:
    """A bad row drags the curve toward it, and makes its neighbours look bad too."""
    scores, order = np.abs(fit.scores) * bad, np.argsort(fit.sample.u, kind="stable")
    rivals = np.zeros(len(scores))
    if fit.trend.alone and not fit.spec.n_units:
        rivals[order] = ndimage.maximum_filter(scores[order], 3)
    return bad & (scores >= np.maximum(rivals, scores.max() / 4))


def _best_block(fit: PreliminaryFit, sizes: np.ndarray) -> Block | None:
    """By generalised least squares: of a step at every gap, and of a run between two of the largest jumps."""
    known, found, order = fit.form.steps.at, fit.residuals, fit.order
    u, weight = fit.sample.u[order], (fit.rows.weight * found.precision)[order]
    gaps = np.setdiff1d(1 + np.flatnonzero(np.diff(u) > 1e-9), np.searchsorted(u, known))
    if not fit.trend.alone or len(known) >= MOST_STEPS or len(gaps) < FEWEST_ROWS - 3:
        return None
    terms = weight[:, None] * np.column_stack([found.matrix[order], found.values[order], np.ones(len(u))])
    after, local = np.cumsum(terms[::-1], axis=0)[::-1][gaps], np.minimum(sizes[order][gaps], sizes[order][gaps - 1])

    def gain(sums: np.ndarray, size: np.ndarray, absorbed: np.ndarray | float = 0.0) -> np.ndarray:
        free = sums[:, -1] - absorbed - np.sum(sums[:, :-2] @ found.covariance * sums[:, :-2], axis=1)
        # Rounding can lose a few rows' weight beside that of far more precise ones.
        free = np.where(sums[:, -1] > 0, np.maximum(free, 1e-9 * sums[:, -1]), np.inf)
        return sums[:, -2] ** 2 / free / size**2 / 2

    left, middles = left_by(fit), (u[gaps] + u[gaps - 1]) / 2
    # What autoregressive terms absorb of a step takes a pass over the rows, and differs little between gaps.
    promise = gain(after, local) if left.solved is None else (after[:, -2] / local) ** 2
    # A single row at either end is judged as a reading.
    inner = (gaps > 1) & (gaps < len(u) - 1)
    jumps = np.abs(np.diff(found.values[order]))[gaps - 1] * np.sqrt(weight[gaps])
    edges = np.union1d(np.argsort(-promise * inner)[:JUMPS], np.argsort(-jumps)[:JUMPS])
    (first, last), past = np.triu_indices(len(edges), 1), 1.0 * (fit.sample.u > middles[edges, None])
    after, local, absorbed = after[edges], local[edges], left.absorbed(past)
    steps = gain(after, local, absorbed.diagonal()) * inner[edges]
    between = absorbed[first, first] + absorbed[last, last] - 2 * absorbed[first, last]
    pairs = gain(after[first] - after[last], np.minimum(local[first], local[last]), between)
    pairs *= gaps[edges[last]] - gaps[edges[first]] > 1
    best, pair = np.argmax(steps), np.argmax(pairs)
    if pairs[pair] > steps[best] + step_cost(len(u)):
        return Block(pairs[pair], *middles[edges[[first[pair], last[pair]]]])
    return Block(steps[best], middles[edges[best]], np.inf)


def _fault(rounds: int, fit: PreliminaryFit) -> Iterator[Proposal]:
    """A step or a pair of them, if that is more glaring than any bad row; and otherwise the worst of those."""
    if not rounds:
        return
    sizes, bad, _ = _judge(fit)
    bad, block = fit.keep & (bad | _standing_out(fit, sizes)), _best_block(fit, sizes)
    then = _run, partial(_fault, rounds - 1)
    if block and block.gain > max(PROMISING, np.max((fit.scores / sizes)[bad] ** 2 / 2, initial=0)):
        added = [float(at) for at in (block.start, block.stop) if np.isfinite(at)]
        trial = fit.refit(_stepping(fit.form, [*fit.form.steps.at, *added]))
        yield Proposal(trial, step_cost(len(bad)) * (1 + len(added)) / 2, (always(with_noise), *then))
    if bad.any():
        yield Proposal(with_noise(fit.refit(keep=fit.keep & ~_worst(fit, bad))), FREE, then)


def _idle_step(fit: PreliminaryFit) -> Iterator[Proposal]:
    """A step that was taken early may have stood in for a fault that is now known."""
    if (at := fit.form.steps.at) and (gains := _step_gains(fit)).min() <= step_cost(len(fit.keep)):
        yield Proposal(fit.refit(_stepping(fit.form, np.delete(at, gains.argmin()).tolist())), FREE, (_idle_step,))


def _stepping(form: Form, at: Sequence[float]) -> Form:
    return replace(form, steps=replace(form.steps, at=tuple(sorted(at))))


def _step_gains(fit: PreliminaryFit) -> np.ndarray:
    """The nats that each step gains, given the others."""
    return fit.mean_of(fit.form.steps) ** 2 / np.maximum(fit.variance_of(fit.form.steps), 1e-300) / 2


def step_cost(n_rows: int) -> float:
    """More is asked of a step in few rows, where chance fits well."""
    return float((STEP_MARGIN + np.log(n_rows)) * (1 + FEWEST_ROWS / n_rows))


def _run(fit: PreliminaryFit) -> Iterator[Proposal]:
    """Sets aside a level that is a run of bad readings."""
    at, u = fit.form.steps.at, fit.sample.u
    for start, stop in zip((-np.inf, *at), (*at, np.inf), strict=True) if at else ():
        inside = fit.keep & within(u, [(start, stop)])
        if (others := _steps_after_run(fit, inside, start, stop)) is not None:
            # Rows outside the run that were set aside because of it may come back.
            before, after = u[u < u[inside].min(initial=np.inf)], u[u > u[inside].max(initial=-np.inf)]
            run = max(start, before.max(initial=-np.inf)), min(stop, after.min(initial=np.inf))
            trial = fit.with_runs((*fit.sample.runs, run))
            trial = trial.refit(_stepping(fit.form, others), keep=fit.keep & ~inside)
            yield Proposal(with_noise(trial), FREE, (_run,))


def _steps_after_run(fit: PreliminaryFit, inside: np.ndarray, start: float, stop: float) -> tuple[float, ...] | None:
    """None unless the level between two steps, or a step and an end, is a run. After a run the old level returns."""
    known, count = fit.form.steps.at, int(inside.sum())
    others = tuple(at for at in known if at not in (start, stop))
    stuck = count > 2 and np.ptp(fit.rows.y[inside]) == 0 and len(np.unique(fit.rows.y)) > len(inside) / 2
    if count > (MOST_BAD if stuck else RUN_SHARE) * len(inside) + 1:
        return None
    edges = [known.index(at) for at in (start, stop) if np.isfinite(at)]
    # An idle step may have come in as one of a pair, and two idle steps may cancel by chance.
    clear = _step_gains(fit)[edges].min() > PROMISING
    if len(edges) == 1:
        return others if stuck or (clear and count <= END_RUN and fit.leverage <= MOSTLY_INNOVATIONS) else None
    rise, fall = fit.mean_of(fit.form.steps)[edges]
    return others if stuck or (clear and abs(rise + fall) < abs(rise - fall) / 4) else None
