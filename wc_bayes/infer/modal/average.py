"""The posterior over the forms: SVI or NUTS on the heaviest, and then importance weights on draws from them all."""

from dataclasses import replace

import numpy as np
from scipy import special

from wc_bayes.infer.diagnostics import check_chains, check_convergence, check_elbo, check_guide
from wc_bayes.infer.guides import Gaussian
from wc_bayes.infer.modal.candidates import candidates, laplace_approximations
from wc_bayes.infer.modal.importance import flattened, importance_sample, log_evidence, quasi_normal
from wc_bayes.infer.modal.mode import Laplace
from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.ridge import Straightening
from wc_bayes.infer.modal.search.timing import timing_odds
from wc_bayes.infer.nuts import run_nuts
from wc_bayes.infer.svi import Run, Schedule, diverged, run_svi
from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.ensemble import Draws, Ensemble, Mixture
from wc_bayes.model.modal.priors import Prior, log_weights
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.posterior import EngineLog, OutputFit

# SVI starts at the Laplace approximation and moves in its sds, so few steps are needed. A gradient of SLIGHT nats
# for each sd hardly matters.
STEPS, LEARNING_RATE, SLIGHT = 24, 0.05, 0.1
# Nats. A smaller change in the ELBO does not show in the intervals.
ELBO_TOLERANCE = 1.0
# A form with less than this share of the weight is dropped.
NEGLIGIBLE = 3e-3
# The first importance draws, by the most pseudo-observations that they suit.
DRAWS = {40: 256, 128: 128, np.inf: 64}
# A formula's posterior may be far from Gaussian, and has this many times as many.
FORMULA_DRAWS = 8
# Predictions mix over this many draws. Quasi-random, they match several hundred plain ones. NUTS has twice as many,
# and so has a formula, whose band rests on the rare draws in which it has missed something.
COMPONENTS = 64
# Each draw has one curve for a new level of a formula's plate, so that takes more, unless they would fill the memory.
PLATE_COMPONENTS, FEW_WEIGHTS = 512, 160
# Weights are flattened until a form's draws are worth this share of their number. With many inputs they must be.
LEAST_EFFICIENCY = 0.3

# A form's draws of its hyperparameters, and the share of each.
Pool = tuple[np.ndarray, np.ndarray]


def averaged(fits: list[PreliminaryFit], prior: Prior, run: Run, engine: str, *, complete: bool) -> OutputFit:
    """Over every trend on the scales of these fits. If their sample is `complete`, the heaviest form keeps its rows."""
    ensemble = candidates([fit.regression for fit in fits], prior, fits[0].spec)
    modes = laplace_approximations(ensemble, [fit.values for fit in fits], prior.cap)
    odds = ensemble.odds + timing_shifts(ensemble, modes, prior.cap, timing_odds(fits))
    found = average(replace(ensemble, odds=odds), modes, prior.cap, run, engine)
    assert isinstance(found.process, Ensemble) and isinstance(found.guide, Mixture)
    ensemble = found.process
    heaviest = ensemble.regression(int(found.guide.weight.argmax()))
    rows = next(fit.weighted.take(fit.keep) for fit in fits if fit.regression is heaviest) if complete else None
    regressions = tuple(one.updated(rows=rows) if one is heaviest else one for one in ensemble.regressions)
    return replace(found, process=replace(ensemble, regressions=regressions))


def timing_shifts(ensemble: Ensemble, modes: Laplace, cap: float, log_odds: float) -> np.ndarray:
    """What is added to each form's prior log odds, so that those with a timing have these `log_odds` together."""
    timed, logs = (
        np.array([bool(form.timing) for form in ensemble.forms]),
        log_weights(modes.evidence, ensemble.odds, cap),
    )
    if timed.all() or not timed.any():
        return np.zeros(len(timed))
    return timed * (log_odds - special.logsumexp(logs[timed]) + special.logsumexp(logs[~timed]))


def average(
    ensemble: Ensemble, modes: Laplace, cap: float, run: Run, engine: str, bends: Straightening | None = None
) -> OutputFit:
    """`cap` is the prior's, and `bends` is as for `run_nuts`."""
    rough = special.softmax(log_weights(modes.evidence, ensemble.odds, cap))
    kept = np.argsort(-rough, kind="stable")[: np.sum(rough >= NEGLIGIBLE)]
    ensemble, (centre, factor, laplace) = ensemble.keeping(kept), (one[kept] for one in modes)
    sizes, marginal = [len(form.hyperparameters) for form in ensemble.forms], ensemble.regression(0).marginal
    guides = [Gaussian(centre[form, :size], factor[form, :size, :size]) for form, size in enumerate(sizes)]
    guides[0], chains, record = _run_engine(ensemble, guides[0], run, engine, bends)
    generator, n_components = np.random.default_rng(run.seed), _n_components(ensemble, sampled=chains is not None)
    if chains is not None and marginal.formula:
        return OutputFit(ensemble, _sampled(ensemble, guides[0], chains, n_components, generator), record)
    count = next(count for most, count in DRAWS.items() if len(marginal.z) <= most) * (
        FORMULA_DRAWS if marginal.formula else 1
    )
    first, found = importance_sample(ensemble, guides, rough[kept], cap, count, generator)
    pools = [(one.draws, flattened(one.ratios, LEAST_EFFICIENCY)) for one in found.samples]
    guides = [one.guide if form or chains is None else guides[0] for form, one in enumerate(found.samples)]
    for form, (size, guide) in enumerate(zip(sizes, guides, strict=True)):
        centre[form, :size], factor[form, :size, :size] = guide
    if chains is not None:
        pools[0] = (pooled := chains.reshape(-1, sizes[0])), np.full(len(pooled), 1 / len(pooled))
        mixture = Mixture(
            found.weight, centre, factor, _components(ensemble, pools, found.weight, n_components, generator)
        )
        return OutputFit(ensemble, _with_chains(mixture, pools, chains, generator), record)
    components = _components(ensemble, pools, found.weight, n_components, generator)
    mixture = Mixture(found.weight, centre, factor, components)
    # The Laplace approximation is of another model if it lacks the KL term, or has a formula linearised.
    evidence = max(-np.inf if ensemble.beta or marginal.formula else laplace[0], log_evidence(found.samples[0].ratios))
    reached = check_elbo(first.samples[0].ratios, evidence, sizes[0])
    return OutputFit(
        ensemble, mixture, record._replace(checks=(*record.checks, *check_guide(first.pooled, found.pooled), reached))
    )


def _n_components(ensemble: Ensemble, *, sampled: bool) -> int:
    form = ensemble.forms[0]
    if form.formula and form.formula.formula.plated and form.n_weights <= FEW_WEIGHTS:
        return PLATE_COMPONENTS
    return COMPONENTS * (2 if sampled or form.formula else 1)


def _sampled(
    ensemble: Ensemble, guide: Gaussian, chains: np.ndarray, count: int, generator: np.random.Generator
) -> Mixture:
    """For a lone form, which needs no importance weights."""
    draws = chains.reshape(-1, chains.shape[2])
    components = _components(ensemble, [(draws, np.ones(len(draws)))], np.ones(1), count, generator)
    return Mixture(
        np.ones(1), guide.centre[None], guide.factor[None], components, chains, np.zeros(chains.shape[:2], int)
    )


def _run_engine(
    ensemble: Ensemble, start: Gaussian, run: Run, engine: str, bends: Straightening | None
) -> tuple[Gaussian, np.ndarray | None, EngineLog]:
    """On the first form's padded process. The padding starts at its prior, and stays there."""
    process, places = ModalProcess.for_fitting(ensemble, 0).padded()
    size, own = sum(process.sizes.values()), np.ix_(places, places)
    padded = Gaussian(np.zeros(size), np.eye(size))
    padded.centre[places], padded.factor[own] = start
    if engine == "nuts":
        chains, diverging = run_nuts(process, padded, run, bends)
        draws = (chains := chains[..., places]).reshape(-1, len(places))
        factor = cholesky(np.cov(draws.T) + 1e-9 * start.factor @ start.factor.T)
        return (
            Gaussian(draws.mean(axis=0), factor),
            chains,
            EngineLog(check_chains(chains, diverging), np.zeros(0), diverging),
        )
    schedule = Schedule(run.steps or STEPS, float(run.learning_rate or LEARNING_RATE), slight=SLIGHT)
    parameters, losses = run_svi(process, padded, schedule, run, collapsed=True)
    first, *_, last = np.array_split(losses, 5)
    if np.median(last) > first.max() + 10 * len(places) or np.abs(parameters["stretch"]).max() > 10:
        raise diverged("it ended far worse than it started", schedule)
    guide = padded.moved(**parameters)
    return (
        Gaussian(guide.centre[places], guide.factor[own]),
        None,
        EngineLog((check_convergence(losses, ELBO_TOLERANCE),), losses),
    )


def _components(
    ensemble: Ensemble, pools: list[Pool], weight: np.ndarray, count: int, generator: np.random.Generator
) -> Draws:
    """A systematic resample of the pools, with quasi-random normals for all that the rows say nothing about."""
    total = np.cumsum(np.concatenate([own * shares for own, (_, shares) in zip(weight, pools, strict=True)]))
    chosen = np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
    sizes = [len(draws) for draws, _ in pools]
    forms, n_normals = np.repeat(np.arange(len(pools)), sizes)[chosen], ensemble.n_normals
    normals, values = np.split(
        quasi_normal(count, n_normals + ensemble.prior.mean.shape[1], generator), [n_normals], axis=1
    )
    for form, ((draws, _), start) in enumerate(zip(pools, np.cumsum([0, *sizes]), strict=False)):
        values[forms == form, : draws.shape[1]] = draws[chosen[forms == form] - start]
    return Draws(forms, values, normals)


def _with_chains(mixture: Mixture, pools: list[Pool], sampled: np.ndarray, generator: np.random.Generator) -> Mixture:
    """Each draw of each chain takes a form by weight, and NUTS's own draw there if that is the first form."""
    chains = generator.standard_normal((*sampled.shape[:2], mixture.centre.shape[1]))
    forms = generator.choice(len(pools), chains.shape[:2], p=mixture.weight)
    for form, (draws, shares) in enumerate(pools):
        own = forms == form
        chains[own, : draws.shape[1]] = generator.choice(draws, own.sum(), p=shares) if form else sampled[own]
    return mixture._replace(chains=chains, chain_forms=forms)
