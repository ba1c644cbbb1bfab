"""One model from targets that were read on different rows, and so were each fitted on their own."""

from dataclasses import replace

import numpy as np

from wc_bayes.fitting.bounds import Bounds
from wc_bayes.fitting.fitted import Fitted, OwnRows
from wc_bayes.fitting.set_aside import SetAside
from wc_bayes.model.link import Link
from wc_bayes.model.modal.windows import Window
from wc_bayes.model.posterior import Posterior, pairwise_correlation
from wc_bayes.tables.rows import Rows
from wc_bayes.tables.scaling import Scaling

# So many rows tell the noise's correlation between targets to about 0.02.
CORRELATION_ROWS = 2000
# A reading this many sds of the noise from its curve is likely a bad one, and says nothing of that.
LARGEST_SCORE = 5.0


def joined(each: list[Fitted], rows: Rows, scaling: Scaling, kept: np.ndarray) -> Fitted:
    """`rows`, their `scaling` and those that are `kept` are of all the targets, with NaN for one that is missing."""
    edges = np.array([scaling.axis_u(np.array([one.scaling.low, one.scaling.high])).T for one in each])
    outputs = [
        replace(one.posterior.outputs[0], window=Window(ends[:, 0], ends[:, 1] - ends[:, 0]))
        for one, ends in zip(each, edges, strict=True)
    ]
    low, high, lifted = map(np.concatenate, zip(*(one.bounds[:3] for one in each), strict=True))
    table = kept[:, : kept.shape[1] - rows.has_sigma]
    return Fitted(
        scaling=scaling,
        targets=rows.encoder.targets,
        link=Link(np.concatenate([one.link.centre for one in each]), np.concatenate([one.link.scale for one in each])),
        posterior=Posterior(tuple(outputs), _correlation(each, table, len(scaling.inputs.columns))),
        rows=table,
        n_rows=rows.survey.n_rows,
        n_dropped=rows.survey.dropped,
        seed=each[0].seed,
        bounds=Bounds(low, high, lifted, all(one.bounds.whole for one in each), each[0].bounds.censored, edges),
        sigma=kept[:, -1] if rows.has_sigma else None,
        set_aside=_set_aside(each, rows),
        own_rows=tuple(OwnRows(one.scaling.low, one.scaling.high, one.rows, one.n_rows, one.sigma) for one in each),
    )


def _correlation(each: list[Fitted], table: np.ndarray, first: int) -> np.ndarray:
    table = table[np.sum(~np.isnan(table[:, first:]), axis=1) > 1]
    table = table[np.lexsort(table.T[::-1])[:: max(-(-len(table) // CORRELATION_ROWS), 1)]]
    scores = np.full((len(table), len(each)), np.nan)
    for at, one in enumerate(each):
        low, high = (-np.inf, np.inf) if one.bounds.censored is None else one.bounds.censored
        if (read := (low < table[:, first + at]) & (table[:, first + at] < high)).any():
            scores[read, at] = _scores(one, table[read, :first], table[read, first + at])
    return pairwise_correlation(np.where(np.abs(scores) < LARGEST_SCORE, scores, np.nan))


def _scores(fitted: Fitted, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each residual in sds of the noise."""

    def compute(rows: np.ndarray) -> np.ndarray:
        mean, _, noise, link, _ = fitted.predictive(x[rows]).moments
        return np.median((link.standardise(fitted.link.standardise(y[rows, None])) - mean) / np.sqrt(noise), axis=0)

    return fitted.map_rows(x, compute)[:, 0]


def _set_aside(each: list[Fitted], rows: Rows) -> SetAside | None:
    """Beside a bad reading, the other targets are known only where the survey has every row."""
    first, survey, parts = len(rows.encoder.inputs.columns), rows.survey, []
    for at, own in enumerate(one.set_aside for one in each):
        if own is None:
            continue
        wide = np.full((len(own.rows), first + len(each)), np.nan)
        wide[:, [*range(first), first + at]] = own.rows
        if survey.ordered is not None and survey.positions is not None:
            wide = survey.ordered[np.searchsorted(survey.positions, own.position), : first + len(each)]
        parts.append((wide, own.output + at, own.position, own.total))
    if not parts:
        return None
    listed, outputs, positions, totals = zip(*parts, strict=True)
    return SetAside(np.concatenate(listed), np.concatenate(outputs), np.concatenate(positions), sum(totals))
