"""The guide over the forms: SVI or NUTS on those that carry weight, and then importance weights on all the draws."""

from dataclasses import replace

import numpy as np
from scipy import special

from wc_bayes.infer.diagnostics import check_chains, check_convergence, check_elbo, check_guide
from wc_bayes.infer.guides import Gaussian
from wc_bayes.infer.modal.climb import Peaks
from wc_bayes.infer.modal.components import Pool, choose_components, draws_multiple
from wc_bayes.infer.modal.importance import flattened, importance_sample, log_evidence
from wc_bayes.infer.nuts import run_nuts
from wc_bayes.infer.svi import Run, Schedule, diverged, run_svi
from wc_bayes.model.modal.ensemble import Ensemble, Mixture
from wc_bayes.model.modal.priors import log_weights
from wc_bayes.model.posterior import EngineLog, OutputFit

# SVI starts at the Laplace approximation and moves in its sds, so few steps are needed. A gradient of SLIGHT nats
# for each sd hardly matters.
STEPS, LEARNING_RATE, SLIGHT = 24, 0.05, 0.1
# Nats. A smaller change in the ELBO does not show in the intervals.
ELBO_TOLERANCE = 1.0
# A form with less than this share of the weight is dropped, and one with less than LEADING keeps its first guide.
NEGLIGIBLE, LEADING = 3e-3, 0.1
# By the most pseudo-observations that they suit: how many forms an engine is run on, and the first importance draws.
EFFORT = {40: (3, 256), 128: (1, 128), np.inf: (1, 64)}
# A formula's posterior may be far from Gaussian, and has this many times as many.
FORMULA_DRAWS = 8
# Predictions mix over this many draws. Quasi-random, they match several hundred plain ones.
COMPONENTS = 64
# Weights are flattened until a form's draws are worth this share of their number. With many inputs they must be.
LEAST_EFFICIENCY = 0.3


def average(ensemble: Ensemble, peaks: Peaks, trust: float, run: Run, engine: str) -> OutputFit:
    """`trust` is the prior's."""
    rough = special.softmax(log_weights(peaks.evidence, ensemble.odds, trust))
    kept = np.argsort(-rough, kind="stable")[: np.sum(rough >= NEGLIGIBLE)]
    ensemble, centre, factor, rough = _keeping(ensemble, kept), peaks.centre[kept], peaks.factor[kept], rough[kept]
    size = len(ensemble.regressions[ensemble.regression_of[0]].marginal.z)
    n_leading, n_draws = next(effort for most, effort in EFFORT.items() if size <= most)
    formula = ensemble.regressions[0].formula
    n_draws = n_draws if formula is None else FORMULA_DRAWS * n_draws
    sampled: dict[int, np.ndarray] = {}
    records = []
    for form in range(int(np.clip(np.sum(rough >= LEADING), 1, n_leading))):
        guide, chains, record = _run_engine(ensemble, form, Gaussian(centre[form], factor[form]), run, engine)
        centre[form], factor[form] = guide
        records.append(record)
        sampled |= {} if chains is None else {form: chains}

    generator, guides = np.random.default_rng(run.seed), list(map(Gaussian, centre, factor))
    multiple = draws_multiple(ensemble, rough / rough.sum(), peaks.centre[kept])
    first, found = importance_sample(ensemble, guides, rough, trust, n_draws, multiple * n_draws, generator)
    pools = [(one.draws, flattened(one.ratios, LEAST_EFFICIENCY)) for one in found.samples]
    for form, one in enumerate(found.samples):
        if form in sampled:
            draws = sampled[form].reshape(-1, centre.shape[1])
            pools[form] = draws, np.full(len(draws), 1 / len(draws))
        else:
            centre[form], factor[form] = one.guide
    chosen = choose_components(ensemble, pools, found.weight, COMPONENTS * (1 + bool(sampled)), multiple, generator)
    mixture, record = Mixture(found.weight, centre, factor, *chosen), _worst(records)
    if sampled:
        diverging = np.logical_or.reduce(np.array([record.diverging for record in records]))
        return OutputFit(
            ensemble, _with_chains(mixture, pools, sampled, generator), record._replace(diverging=diverging)
        )
    # The Laplace approximation is of another model if it lacks the KL term, or has a formula linearised.
    laplace = -np.inf if ensemble.beta or formula is not None else peaks.evidence[kept[0]]
    evidence = max(laplace, log_evidence(found.samples[0].ratios))
    reached = check_elbo(first.samples[0].ratios, evidence, ensemble.n_dynamics - ensemble.forms[0].doubt.shape[1])
    checks = (*record.checks, *check_guide(first.pooled, found.pooled), reached)
    return OutputFit(ensemble, mixture, record._replace(checks=checks))


def _keeping(ensemble: Ensemble, forms: np.ndarray) -> Ensemble:
    used, regression_of = np.unique(ensemble.regression_of[forms], return_inverse=True)
    own = {name: getattr(ensemble, name)[forms] for name in ("odds", "mean", "sd")}
    own["trends"] = tuple(ensemble.trends[at] for at in forms)
    return replace(
        ensemble, regressions=tuple(ensemble.regressions[at] for at in used), regression_of=regression_of, **own
    )


def _run_engine(
    ensemble: Ensemble, form: int, start: Gaussian, run: Run, engine: str
) -> tuple[Gaussian, np.ndarray | None, EngineLog]:
    """On the padded process. Its spare dynamics start at their prior, and stay there."""
    process, places = ensemble.process(form, collapsed=True).padded(), np.arange(ensemble.n_dynamics)
    padded, own = Gaussian(np.zeros(len(process.mean)), np.eye(len(process.mean))), np.ix_(places, places)
    padded.centre[places], padded.factor[own] = start
    run = run._replace(seed=(run.seed + 1000 * form) % 2**32)
    if engine == "nuts":
        chains, diverging = run_nuts(process, padded, run)
        chains = chains[..., places]
        draws = chains.reshape(-1, len(places))
        factor = np.linalg.cholesky(np.cov(draws.T) + 1e-9 * start.factor @ start.factor.T)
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


def _worst(records: list[EngineLog]) -> EngineLog:
    """The heaviest form's record, with any check that another failed."""
    each = zip(*(record.checks for record in records), strict=True)
    return records[0]._replace(checks=tuple(max(checks, key=lambda check: bool(check.problem)) for checks in each))


def _with_chains(
    mixture: Mixture,
    pools: list[Pool],
    sampled: dict[int, np.ndarray],
    generator: np.random.Generator,
) -> Mixture:
    """Each draw of each chain takes a form by weight, and that form's own draw there if it was sampled."""
    chains = np.empty_like(sampled[0])
    owners = generator.choice(len(pools), chains.shape[:2], p=mixture.weight)
    for form, (draws, shares) in enumerate(pools):
        own = owners == form
        chains[own] = sampled[form][own] if form in sampled else generator.choice(draws, own.sum(), p=shares)
    return mixture._replace(chains=chains, chain_owners=owners)
