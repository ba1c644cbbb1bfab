"""The guide over the forms: SVI or NUTS on those that carry weight, and then importance weights on all the draws."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from wc_bayes.infer.diagnostics import check_chains, check_convergence, check_elbo, check_guide
from wc_bayes.infer.guides import Gaussian
from wc_bayes.infer.modal.climb import Peaks
from wc_bayes.infer.nuts import run_nuts
from wc_bayes.infer.svi import Run, Schedule, diverged, run_svi
from wc_bayes.model.link import Link
from wc_bayes.model.modal.ensemble import N_UNSEEN, Ensemble, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.priors import log_weights
from wc_bayes.model.posterior import EngineLog, OutputFit, join
from wc_bayes.model.predictive import Predictive

# SVI starts at the Laplace approximation and moves in its sds, so few steps are needed. A gradient of SLIGHT nats
# for each sd hardly matters.
STEPS, LEARNING_RATE, SLIGHT = 24, 0.05, 0.1
# Nats. A smaller change in the ELBO does not show in the intervals.
ELBO_TOLERANCE = 1.0
# A form with less than this share of the weight is dropped, and one with less than LEADING keeps its first guide.
NEGLIGIBLE, LEADING = 3e-3, 0.1
# By the most pseudo-observations that they suit: how many forms an engine is run on, and the draws that are reweighted.
EFFORT = {40: (3, 256), 128: (1, 128), np.inf: (1, 64)}
# A formula's posterior may be far from Gaussian, and has this many times as many.
FORMULA_DRAWS = 8
# Its parameters are results themselves, and are in doubt if reweighting moves or scales one by this many sds.
FORMULA_SHIFT = 0.6
# Predictions mix over this many draws. Quasi-random, they match several hundred plain ones.
COMPONENTS = 64
# Weights are flattened until a form's draws are worth this share of their number. With many inputs they must be.
# Weights that are as even as that already cannot move a forecast by its whole width.
LEAST_EFFICIENCY = 0.3
# Numbers in the covariances that are held at once.
BLOCK_SIZE = 2**19
# Where, in ranges from the centre, a doubt about the guide is put to the forecast.
PROBES = np.array([-0.8, 0.8])
# Only a gross difference counts there, so this many of the components are enough.
PROBED = 24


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

    generator = np.random.default_rng(run.seed)
    counts = 2 * np.ceil(n_draws / 2 * rough**0.7 / np.sum(rough**0.7)).astype(int)
    owners, half = np.repeat(np.arange(len(kept)), counts), quasi_normal(counts.sum() // 2, centre.shape[1], generator)
    normal = np.stack([half, -half], axis=1).reshape(len(owners), -1)
    draws = centre[owners] + (factor[owners] @ normal[..., None])[..., 0]
    log_guide = -np.sum(normal**2, axis=1) / 2 - np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)[owners]
    ratios = np.split(log_joint(ensemble, owners, draws) - log_guide, np.cumsum(counts)[:-1])
    evidence = np.array(list(map(_evidence, ratios)))
    weight = special.softmax(log_weights(evidence, ensemble.odds, trust))
    pools = [(own, _flattened(one)) for own, one in zip(np.split(draws, np.cumsum(counts)[:-1]), ratios, strict=True)]
    even = [(own, np.full(len(own), 1 / len(own))) for own, _ in pools]
    for form, chains in sampled.items():
        pools[form] = chains.reshape(-1, chains.shape[-1]), np.full(chains[..., 0].size, 1 / chains[..., 0].size)
    unseen = quasi_normal(COMPONENTS * (1 + bool(sampled)), N_UNSEEN, generator)
    mixture = Mixture(weight, centre, factor, *_components(pools, weight, unseen))
    if sampled:
        diverging = np.logical_or.reduce(np.array([record.diverging for record in records]))
        return OutputFit(
            ensemble, _with_chains(mixture, pools, sampled, generator), _worst(records)._replace(diverging=diverging)
        )

    def moved() -> float:
        if formula is not None:
            return _shift(pools[0][0][:, formula.slots], special.softmax(ratios[0])) / FORMULA_SHIFT
        if _efficiency(special.softmax(ratios[0])) > LEAST_EFFICIENCY:
            return 0.0
        components, owners = _components(even, rough / rough.sum(), unseen)
        return _difference(ensemble, mixture, mixture._replace(components=components, owners=owners))

    record, covers = _worst(records), check_guide(ratios[0], moved)
    # The Laplace approximation is of another model if it lacks the KL term, or has a formula linearised.
    laplace = -np.inf if ensemble.beta or formula is not None else peaks.evidence[kept[0]]
    reached = check_elbo(ratios[0], laplace, ensemble.n_dynamics - ensemble.forms[0].doubt.shape[1])
    return OutputFit(ensemble, mixture, record._replace(checks=(*record.checks, covers, reached)))


def quasi_normal(count: int, size: int, generator: np.random.Generator) -> np.ndarray:
    points = stats.qmc.Sobol(size, seed=generator).random_base2(int(count - 1).bit_length())[:count]
    return special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))


def log_joint(ensemble: Ensemble, owners: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """That of the collapsed `ring_model`, less the prior's constant, in NumPy for many draws at once."""
    found = -np.sum(standard**2, axis=1) / 2
    size = max(BLOCK_SIZE // max(len(one.marginal.z) for one in ensemble.regressions) ** 2, 1)
    for start in range(0, len(owners), size):
        for draws, process in ensemble.by_regression(owners[start : start + size]):
            found[start + draws] += process.log_predictive(standard[start + draws], None)
            if process.formula is not None:
                found[start + draws] += process.formula.log_prior(standard[start + draws])
            if process.beta:
                found[start + draws] -= process.beta * process.kl_to_prior(standard[start + draws])
    return found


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


def _evidence(ratios: np.ndarray) -> float:
    """The log of their mean, truncated so that no one lucky draw decides a form's weight (Ionides, 2008)."""
    most = np.logaddexp.reduce(ratios) - np.log(len(ratios)) / 2
    return float(np.logaddexp.reduce(np.minimum(ratios, most)) - np.log(len(ratios)))


def _efficiency(weights: np.ndarray) -> float:
    """What the draws are worth, as a share of their number."""
    return float(weights.sum() ** 2 / (len(weights) * (weights @ weights)))


def _flattened(ratios: np.ndarray) -> np.ndarray:
    for power in (1, 0.7, 0.5, 0.3, 0.15, 0.05, 0):
        weights = np.exp(power * (ratios - ratios.max()))
        if _efficiency(weights) >= LEAST_EFFICIENCY:
            break
    return weights / weights.sum()


def _components(
    pools: list[tuple[np.ndarray, np.ndarray]], weight: np.ndarray, unseen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A systematic resample of each form's draws and their shares, with the normals that the rows say nothing of."""
    total = np.cumsum(np.concatenate([own * shares for own, (_, shares) in zip(weight, pools, strict=True)]))
    chosen = np.searchsorted(total, (np.arange(len(unseen)) + 0.5) / len(unseen) * total[-1])
    owners = np.repeat(np.arange(len(pools)), [len(draws) for draws, _ in pools])
    return np.hstack([np.concatenate([draws for draws, _ in pools])[chosen], unseen]), owners[chosen]


def _with_chains(
    mixture: Mixture,
    pools: list[tuple[np.ndarray, np.ndarray]],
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


def _shift(draws: np.ndarray, weights: np.ndarray) -> float:
    standard = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    mean = weights @ standard
    return float(np.max([np.abs(mean), np.abs(np.sqrt(weights @ (standard - mean) ** 2) - 1)]))


def _difference(ensemble: Ensemble, first: Mixture, second: Mixture) -> float:
    """How far apart two guides put the ends of a 90% interval past the data, as a share of its width."""
    form, ends = ensemble.forms[0], []
    points = form.probe(np.repeat(PROBES[:, None], len(form.days), axis=1))._replace(unit=np.zeros(len(PROBES), int))
    for guide in (first, second):
        predictive = Predictive(
            join([ModalForecaster(ensemble, guide.thinned(PROBED)).moments(points, "svi")]),
            Link(np.zeros(1), np.ones(1)),
        )
        ends.append(predictive.quantiles(np.array([0.05, 0.95]))[..., 0])
    return float(np.max(np.abs(ends[0] - ends[1]) / (np.ptp(ends[0], axis=1, keepdims=True) + 1e-300)))
