"""Fitting a learned recurrence by its ELBO, or by NUTS from there."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from wc_bayes.infer.diagnostics import check_chains
from wc_bayes.infer.guides import Gaussian
from wc_bayes.infer.learned_starts import Start, starts
from wc_bayes.infer.nuts import run_nuts
from wc_bayes.infer.svi import Run, Schedule, check_progress, run_svi
from wc_bayes.model.forecast import Guide
from wc_bayes.model.learned.elbo import ElboProcess
from wc_bayes.model.learned.process import Belief, LearnedProcess
from wc_bayes.model.posterior import Check, EngineLog
from wc_bayes.model.rings import Observed

STEPS = 4000
# A full-rank guide moves in its own sds, so it is fitted in rounds, each in the sds that the last one found.
ROUND_STEPS, FULL_RANK_RATE = 400, 0.03
DIAGONAL_RATE = 0.02
# A full-rank guide has the square of this many parameters.
MOST_FULL_RANK = 150
# The guide's starting sds. A diagonal one starts narrow, so that it fits the rows before it spreads.
FULL_RANK_SD, DIAGONAL_SD = 0.3, 0.01
# A round starts with at least this sd for the noise, which must follow the fit down by many of its own sds.
LEAST_NOISE_SD = 0.03
# A diagonal guide is fitted once: from the cycle, if that explains this share of a line's residuals.
PLAIN_CYCLE = 0.3
# Nats, and nats for each row. A smaller gain in the ELBO does not show in the intervals.
TOLERANCE, ROW_TOLERANCE = 2.0, 0.003
# A diagonal guide gains up to this many times as much at its end from the falling rate alone.
ANNEALING = 10
# Steps at the end of a round that change nothing, and measure its ELBO.
FROZEN = 60
# Predictions mix over this many draws of the dynamics, or fewer where they would hold over MOST_KEPT numbers.
COMPONENTS, LEAST_COMPONENTS, MOST_KEPT = 128, 16, 2**20


class Round(NamedTuple):
    """A guide, all the losses that led to it, and its own."""

    guide: Gaussian
    losses: np.ndarray
    frozen: np.ndarray


def has_full_rank(process: ElboProcess) -> bool:
    return process.integrated and process.n_dynamics <= MOST_FULL_RANK


def fit_elbo(process: ElboProcess, sample: Observed, run: Run, engine: str) -> tuple[LearnedProcess, Guide, EngineLog]:
    if engine == "nuts" and not has_full_rank(process):
        raise ValueError(
            'inference="nuts" needs a small matrix on ring sums: a regression with a linear or polynomial base_model, '
            'no batch_size, and about a dozen weights and extra_dimensions in all; use inference="svi"'
        )
    candidates = starts(process, sample, run.seed)
    tolerance = TOLERANCE + ROW_TOLERANCE * float(process.rings.count.sum())
    engine_run = run._replace(steps=None) if engine == "nuts" else run
    fit = _in_rounds if has_full_rank(process) else _at_once
    guide, losses, check = fit(process, candidates, engine_run, tolerance)
    full, sd = (guide.factor, None) if guide.factor.ndim > 1 else (None, guide.factor)
    belief = Belief(process.origin, process.anchor, full, sd, process.integrated)
    fitted = LearnedProcess(guide.centre, process.rings, None, None, None, process.architecture, 0.0, belief)
    if engine == "nuts":
        return fitted, *_sample(process, guide, run)
    return fitted, _with_components(process, guide, run.seed), EngineLog((check,), losses)


def _with_components(process: ElboProcess, guide: Gaussian, seed: int) -> Guide:
    if guide.factor.ndim > 1:
        drawn = guide.components(seed, 2 * COMPONENTS)
        normal = np.linalg.solve(guide.factor, (drawn - guide.centre).T).T
        return Guide(*guide, process.resample(drawn, normal, np.random.default_rng(seed)))
    drawn = guide.components(seed, max(min(COMPONENTS, MOST_KEPT // len(guide.centre)), LEAST_COMPONENTS))
    # A diagonal factor is too large to write out. Half of the antithetic draws make one with the same variances.
    half = drawn[: len(drawn) // 2] - guide.centre
    return Guide(guide.centre, half.T / len(half) ** 0.5, drawn)


def _in_rounds(
    process: ElboProcess, candidates: list[Start], run: Run, tolerance: float
) -> tuple[Gaussian, np.ndarray, Check]:
    """Every start gets two rounds, and the best goes on until a round gains nothing.

    All rounds take the same random numbers, so that their losses can be compared draw by draw.
    """
    steps = run.steps or STEPS
    schedule = Schedule(min(ROUND_STEPS, steps // 2), float(run.learning_rate or FULL_RANK_RATE), FROZEN)
    noises = np.arange(process.n_noises)

    def advance(last: Round) -> Round:
        factor = last.guide.factor.copy()
        factor[noises, noises] = np.maximum(factor[noises, noises], LEAST_NOISE_SD)
        start = Gaussian(last.guide.centre, factor)
        parameters, losses = run_svi(process, start, schedule, run, collapsed=True)
        if not len(last.losses):
            check_progress(losses, parameters["shift"], schedule, _far_worse(process))
        return Round(start.moved(**parameters), np.r_[last.losses, losses[: schedule.steps]], losses[schedule.steps :])

    pairs = []
    for dynamics, frequency, _ in candidates:
        # A fast cycle must not start so wide that its draws lose the phase.
        sd = np.where(np.arange(len(dynamics)) < len(noises), FULL_RANK_SD, FULL_RANK_SD / max(frequency, 1))
        first = advance(Round(Gaussian(dynamics, np.diag(sd)), np.zeros(0), np.zeros(0)))
        pairs.append((first, advance(first)))
    before, after = min(pairs, key=lambda pair: np.median(pair[1].frozen))
    least = tolerance * _effort(schedule, ROUND_STEPS, FULL_RANK_RATE)
    while (check := _check_gain(before.frozen - after.frozen, least)).problem and len(after.losses) < steps:
        before, after = after, advance(after)
    return after.guide, after.losses, check


def _at_once(
    process: ElboProcess, candidates: list[Start], run: Run, tolerance: float
) -> tuple[Gaussian, np.ndarray, Check]:
    dynamics = candidates[-1 if candidates[-1].share > PLAIN_CYCLE else 0].dynamics
    start = Gaussian(dynamics, np.full(len(dynamics), DIAGONAL_SD))
    schedule = Schedule(run.steps or STEPS, float(run.learning_rate or DIAGONAL_RATE))
    parameters, losses = run_svi(process, start, schedule, run, collapsed=True)
    check_progress(losses, parameters["shift"], schedule, _far_worse(process))
    before, after = losses[-2 * max(len(losses) // 10, 3) :].reshape(2, -1)
    least = ANNEALING * tolerance * _effort(schedule, STEPS, DIAGONAL_RATE)
    return start.moved(**parameters), losses, _check_gain(before - after, least)


def _far_worse(process: ElboProcess) -> float:
    """Nats. One draw's loss is noisy, so only a rise of this much is a divergence."""
    return float(process.rings.count.sum()) + 10 * process.n_dynamics


def _effort(schedule: Schedule, steps: int, rate: float) -> float:
    """Few or small steps gain little however far they are from the end, so the tolerance shrinks with them."""
    return min(schedule.steps * schedule.learning_rate / (steps * rate), 1)


def _check_gain(falls: np.ndarray, tolerance: float) -> Check:
    """The median fall from one stretch of losses to the next, against the tolerance and three standard errors."""
    gain = float(np.median(falls))
    limit = tolerance + 3 * float(stats.iqr(falls)) / len(falls) ** 0.5
    problem = "the fit was still improving when it stopped; raise steps"
    return Check("ELBO gain at the end", gain, limit, problem if gain > limit else "")


def _sample(process: ElboProcess, start: Gaussian, run: Run) -> tuple[Guide, EngineLog]:
    """Turning or mirroring the extra states changes phi and not the curve, so the chains are judged on the curve."""
    chains, diverging = run_nuts(process, start, run)
    draws = chains.reshape(-1, chains.shape[-1])
    components = draws[np.linspace(0, len(draws) - 1, COMPONENTS).astype(int)]
    factor = np.linalg.cholesky(np.cov(draws.T) + 1e-12 * start.factor @ start.factor.T)
    watched = np.array([_watched(process, dynamics) for dynamics in draws]).reshape(*chains.shape[:2], -1)
    record = EngineLog(check_chains(watched, diverging), np.zeros(0), diverging)
    return Guide(draws.mean(axis=0), factor, components, chains), record


def _watched(process: ElboProcess, dynamics: np.ndarray) -> np.ndarray:
    """The noise, and the mean weights of the rings at both ends."""
    weights = process.roll_out(dynamics, process.first_state(dynamics).mean[None])
    return np.r_[dynamics[: process.n_noises], weights[[0, -1]].ravel()]
