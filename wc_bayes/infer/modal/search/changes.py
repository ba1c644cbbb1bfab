"""Changes that happen once: weekends that become different, and a disruption that begins with a step and then ends."""

from collections.abc import Iterator

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.faults import DISRUPTION, PROMISING, step_cost
from wc_bayes.infer.modal.search.loop import Proposal, always
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.offers import idle_effects
from wc_bayes.infer.modal.search.residuals import left_by
from wc_bayes.model.modal.bases import Ramps, Weekdays
from wc_bayes.model.modal.parts.effects import WEEKEND, Effect
from wc_bayes.model.rings import EDGE

# New weekends must have been seen for this many days, to be told from a few odd ones.
LEAST_DAYS = 21
# A disruption is tried with each of these lengths in rows, and must have been over for this many.
LENGTHS, ROWS_SINCE = (6, 9, 13, 19, 27, 38), 6
MOST_RAMPS = 12
STANDING_OUT = 8.0


def new_weekends(fit: PreliminaryFit) -> Iterator[Proposal]:
    """A step in their effect, at the gap where generalised least squares gains most. A drift would let it fade."""
    spec, order = fit.spec, fit.order
    if not spec.high_frequency or all(cycle.clock != "week" for cycle in fit.form.cycles):
        return
    left, weekend, u = left_by(fit), Weekdays(spec.lead, WEEKEND, centred=False), fit.sample.u[order]
    column = weekend.columns(fit.rows.points)[order, 0]
    terms = (left.precision[order] * column)[:, None] * np.column_stack(
        [left.matrix[order], left.values[order], column]
    )
    starts = 1 + np.flatnonzero(np.diff(column) > 0)
    starts = starts[np.abs(u[starts]) < EDGE - LEAST_DAYS * spec.step / spec.step_days]
    after = np.cumsum(terms[::-1], axis=0)[::-1][starts]
    free = after[:, -1] - np.sum(after[:, :-2] @ left.covariance * after[:, :-2], axis=1)
    gains = after[:, -2] ** 2 / np.maximum(free, 1e-9 * after[:, -1]) / 2
    # The drift has already taken up most of any change, so the best gap need only stand out from the others.
    if len(gains) and gains.max() > STANDING_OUT * gains.mean():
        row = starts[gains.argmax()]
        part = Effect((weekend, Ramps(spec.lead, u[[row - 1, row]])), "the change in weekends", "change", "week")
        trial = fit.refit(fit.form.adding(part))
        yield Proposal(trial, step_cost(len(u)), (always(with_noise), idle_effects))


def disruption(fit: PreliminaryFit) -> Iterator[Proposal]:
    """After the largest step, the curve moves freely for a while. That need not be how it will move in future.

    Autoregressive terms have their bursts for this.
    """
    spec, steps, u = fit.spec, fit.form.steps, np.unique(fit.sample.u)
    if not (steps.at and spec.timed) or fit.form.local:
        return
    first, trials = np.searchsorted(u, steps.at[np.abs(fit.mean_of(steps)).argmax()]), []
    for length in (length for length in LENGTHS if first + length + ROWS_SINCE < len(u)):
        ramps = Ramps(spec.lead, np.linspace(u[first], u[first + length], min(length // 2, MOST_RAMPS) + 1))
        trials.append(fit.refit(fit.form.adding(Effect((ramps,), DISRUPTION, "change", ""))))
    if trials:
        yield Proposal(max(trials, key=lambda trial: trial.evidence), PROMISING, (always(with_noise),))
