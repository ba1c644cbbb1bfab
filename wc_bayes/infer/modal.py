"""Fitting the modal recurrence: choose the modes, sum all the rows, and run an engine on the dynamics."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from wc_bayes.infer.diagnostics import PARETO_DRAWS, check_chains, check_convergence, check_guide
from wc_bayes.infer.laplace import Peak, find_peak, laplace
from wc_bayes.infer.nuts import run_nuts
from wc_bayes.infer.search import Brief, search
from wc_bayes.infer.svi import Run, Schedule, diverged, run_svi
from wc_bayes.model.forecast import Guide
from wc_bayes.model.modal.design import Statistics, summarise
from wc_bayes.model.modal.modes import Modes
from wc_bayes.model.posterior import Part, Posterior, Record
from wc_bayes.model.rings import EDGE, Observed, Points, Training

# SVI starts at the Laplace approximation and moves in its sds, so few steps are needed.
STEPS = 250
LEARNING_RATE = 0.04
# Nats. A smaller change in the ELBO does not show in the intervals.
ELBO_TOLERANCE = 1.0
NUTS_COMPONENTS = 128
# With one input, rows are first summed in this many bins: over thirty to the shortest cycle that is sought.
FINE_BINS = 2**17


def fit_modal(training: Training, brief: Brief, run: Run, engine: str) -> Posterior:
    sample = training.sample
    peaks = [search(_output(sample, at), brief).peak for at in range(sample.y.shape[1])]
    if not training.complete:
        statistics = _summarise_all(training, [peak.process.modes for peak in peaks])
        peaks = [
            find_peak(replace(peak.process, statistics=sums), peak.standard)
            for peak, sums in zip(peaks, statistics, strict=True)
        ]
    parts = [run_engine(peak, run._replace(seed=run.seed + at), engine) for at, peak in enumerate(peaks)]
    return Posterior(tuple(parts), _noise_correlation(parts, sample))


def run_engine(peak: Peak, run: Run, engine: str) -> Part:
    start = laplace(peak)
    if engine == "nuts":
        chains, diverging = run_nuts(peak.process, start, run)
        draws = chains.reshape(-1, chains.shape[-1])
        components = draws[np.linspace(0, len(draws) - 1, NUTS_COMPONENTS).astype(int)]
        factor = np.linalg.cholesky(np.cov(draws.T) + 1e-12 * start.factor @ start.factor.T)
        record = Record(check_chains(chains, diverging), np.zeros(0), diverging)
        return Part(peak.process, Guide(draws.mean(axis=0), factor, components, chains), record)
    schedule = Schedule(run.steps or STEPS, float(run.learning_rate or LEARNING_RATE), PARETO_DRAWS)
    parameters, losses = run_svi(peak.process, start, schedule, run, collapsed=True)
    first, *_, last = np.array_split(losses, 10)
    if np.median(last) > first[:5].max() + 10 * len(start.centre):
        raise diverged("it ended far worse than it started", schedule)
    guide = start.moved(**parameters)
    # The loss of one draw is minus its log importance weight.
    losses, frozen = np.split(losses, [schedule.steps])
    if check_guide(-frozen).problem:
        still = Schedule(PARETO_DRAWS, 0.0, PARETO_DRAWS)
        runs = (run._replace(seed=run.seed + 1000 * at) for at in (1, 2))
        frozen = np.concatenate(
            [frozen, *(run_svi(peak.process, guide, still, one, collapsed=True)[1] for one in runs)]
        )
    checks = (check_convergence(losses, ELBO_TOLERANCE), check_guide(-frozen))
    return Part(peak.process, Guide(*guide, guide.components(run.seed)), Record(checks, losses))


def _output(rows: Observed, at: int) -> Observed:
    return rows._replace(y=rows.y[:, [at]])


def _summarise_all(training: Training, modes: list[Modes]) -> list[Statistics]:
    points = training.sample.points
    if points.u.shape[1] > 1 or points.features.shape[1]:
        return training.reduce(partial(_summarise_each, modes), merge_each)
    sums = training.reduce(_fine_bins, operator.add)
    count, u, *rest = sums[:, sums[0] > 0]
    mean, square = np.split(np.array(rest) / count, 2)
    bins = Observed(Points((u / count)[:, None], np.empty((len(u), 0))), mean.T, count)
    return [summarise(one, _output(bins, at), square[at] - mean[at] ** 2) for at, one in enumerate(modes)]


def _summarise_each(modes: list[Modes], rows: Observed) -> list[Statistics]:
    return [summarise(one, _output(rows, at)) for at, one in enumerate(modes)]


def merge_each(first: list[Statistics], second: list[Statistics]) -> list[Statistics]:
    return list(map(Statistics.merge, first, second))


def _fine_bins(rows: Observed) -> np.ndarray:
    """The count, and the sums of u, of each y and of each y squared."""
    u = rows.points.u[:, 0]
    bins = np.clip(((u + EDGE) * FINE_BINS).astype(int), 0, FINE_BINS - 1)
    return np.array([np.bincount(bins, rows.weight * values, FINE_BINS) for values in (1, u, *rows.y.T, *rows.y.T**2)])


def _noise_correlation(parts: list[Part], rows: Observed) -> np.ndarray:
    """Of the residuals in the sample, shrunk a little so that it can always be factorised."""
    if len(parts) == 1:
        return np.eye(1)
    mean, _, noise = Posterior(tuple(parts), np.eye(len(parts))).moments(rows.points, "linearised")
    scores = (rows.y - mean[0]) / np.sqrt(noise[0])
    moments = scores.T * rows.weight @ scores + np.eye(len(parts))
    return moments / np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
