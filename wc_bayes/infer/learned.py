"""Fitting a learned recurrence: its architecture, its rings, and the paper's loss or the ELBO."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from wc_bayes.errors import DivergenceError
from wc_bayes.infer.diagnostics import check_convergence
from wc_bayes.infer.learned_elbo import fit_elbo
from wc_bayes.infer.svi import Run, Schedule, check_progress, run_svi
from wc_bayes.model.compiling import quick_jit
from wc_bayes.model.forecast import Guide
from wc_bayes.model.learned import outward
from wc_bayes.model.learned.architecture import Architecture
from wc_bayes.model.learned.base_models import BaseModel, Polynomial, make_base_model
from wc_bayes.model.learned.elbo import ElboProcess, Sides
from wc_bayes.model.learned.forecast import LearnedForecaster
from wc_bayes.model.learned.process import LearnedProcess
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.learned.sequences import Matrix, SequenceModel, make_sequence
from wc_bayes.model.learned.stable import StableMatrix
from wc_bayes.model.posterior import Check, EngineLog, OutputFit, Posterior, noise_correlation
from wc_bayes.model.rings import Observed, Training, add_fields
from wc_bayes.settings import Settings, paper_settings, uses_paper_loss

# Narrow rings make smaller steps. They cost little on sums with a matrix, and much on rows or when stepped.
PAPER_RINGS, STABLE_RINGS, RINGS = 200, 128, 48
BATCH_SIZE = 16
STEPS = 4000
# The matrix has to grow entries of about ten to turn a few times, and other recurrences are less forgiving.
MATRIX_RATE, OTHER_RATE = 0.05, 0.02
# From the identity, a step moves phi itself. The rate is the authors'. A cosine decay halves its mean, so the steps
# are twice their 10,000 at a constant rate.
IDENTITY_STEPS, IDENTITY_RATE = 20_000, 1e-4
# The KL term's sigma_noise, where none is given: there only for stability, as in the paper.
STABILISING_NOISE = 0.01
# phi has the square of this many entries.
MOST_STATES = 1000
# Integrating the first state out costs the cube of its size in each ring, so only a small one gets many rings.
FEW_STATES, MOST_INTEGRATED = 12, 24
# Each ring's loss is a share of the target's variance; a smaller change than this is none. The rate has
# nearly died away by the last steps, so there a tenth of it already means that the fit stopped early.
LOSS_TOLERANCE = 0.005

_start = quick_jit(0)(Architecture.start)


def default_anchor(settings: Settings, inputs: np.ndarray) -> str:
    """The paper anchors at the mean. From the centre of a lone input, the rings reach both ends of the data.

    `inputs` has some rows of the numeric ones. Two values would lie in one ring around their centre.
    """
    return "mean" if uses_paper_loss(settings) or inputs.shape[1] > 1 or len(np.unique(inputs)) < 3 else "centre"


def fit_learned(
    training: Training, settings: Settings, run: Run, anchor: np.ndarray, noise: np.ndarray | None, *, classes: bool
) -> Posterior:
    """`anchor` has a value for each of the features that are standardised inputs."""
    sample = training.sample
    sizes = (len(anchor), sample.points.features.shape[1], sample.y.shape[1])
    base = make_base_model(settings.base_model, *sizes, settings.degree, settings.hidden_units)
    if uses_paper_loss(settings):
        process, guide, record = _fit_paper(training, settings, run, base, noise, classes)
    else:
        elbo = _elbo_process(training, settings, base, anchor, run.seed, classes)
        process, guide, record = fit_elbo(elbo, sample, run, settings.inference)
    if not isinstance(process.architecture.sequence, StableMatrix):
        record = record._replace(checks=(*record.checks, _check_roll_out(process, guide)))
    posterior = Posterior((OutputFit(process, guide, record),), np.eye(base.n_outputs))
    if process.elbo and base.n_outputs > 1 and not classes:
        return replace(posterior, correlation=_noise_correlation(posterior, sample))
    return posterior


def _elbo_process(
    training: Training, settings: Settings, base: BaseModel, anchor: np.ndarray, seed: int, classes: bool
) -> ElboProcess:
    """Only a matrix can run backwards. A user's sequence model is promised a state with room for sigma_t."""
    is_matrix, is_own = settings.recurrence == "matrix", not isinstance(settings.recurrence, str)
    _check_size(base, 2)
    on_sums = _on_sums(settings, base, classes)
    size, extra = base.n_weights, int(settings.extra_dimensions)
    n_rings = int(settings.n_rings or (STABLE_RINGS if on_sums and is_matrix and size + extra <= FEW_STATES else RINGS))
    sequence = StableMatrix(size, extra, n_rings) if is_matrix else make_sequence(settings.recurrence, 0, extra, 0)
    architecture = Architecture(base, sequence, n_rings, is_own, classes, False, False)
    sides = Sides(n_rings, np.array(anchor[0]) if is_matrix and len(anchor) == 1 else None)
    rings = _ring_data(training, settings, base, sides, on_sums)
    integrated = is_matrix and on_sums and size + extra <= MOST_INTEGRATED
    origin = np.array(_start(architecture, jax.random.key(seed)))
    return ElboProcess(origin, rings, sides.anchor, architecture, integrated)


def _paper_process(
    training: Training, settings: Settings, base: BaseModel, noise: np.ndarray | None, seed: int, classes: bool
) -> LearnedProcess:
    paper = paper_settings(settings)
    _check_size(base, 1 + paper["stochastic"])
    size, on_sums = base.n_weights * (1 + paper["stochastic"]), _on_sums(settings, base, classes)
    n_rings = int(settings.n_rings or (PAPER_RINGS if on_sums and settings.recurrence == "matrix" else RINGS))
    from_identity = paper["matrix_init"] == "identity"
    sequence = make_sequence(settings.recurrence, size, settings.extra_dimensions, n_rings, from_identity=from_identity)
    options = (paper["stochastic"], classes, paper["fit_at"] == "sample", paper["prior_rows"] == "all")
    softplus = paper["sd_transform"] == "softplus"
    architecture = Architecture(base, sequence, n_rings, *map(bool, (*options, softplus)))
    rings = _ring_data(training, settings, base, Sides(n_rings, None), on_sums)
    noise = np.full(base.n_outputs, STABILISING_NOISE) if noise is None else noise
    beta = float(paper["beta"]) * paper["stochastic"]
    start = np.array(_start(architecture, jax.random.key(seed)))
    return LearnedProcess(start, rings, noise, noise, np.array(float(paper["prior_scale"])), architecture, beta)


def _fit_paper(
    training: Training, settings: Settings, run: Run, base: BaseModel, noise: np.ndarray | None, classes: bool
) -> tuple[LearnedProcess, Guide, EngineLog]:
    process = _paper_process(training, settings, base, noise, run.seed, classes)
    schedule = _paper_schedule(process.architecture.sequence, run)
    parameters, losses = run_svi(process, None, schedule, run, collapsed=not process.architecture.fit_at_sample)
    dynamics, tolerance = parameters["dynamics"], LOSS_TOLERANCE * process.architecture.n_rings
    check_progress(losses, dynamics - process.start if losses[-1] > tolerance else None, schedule, tolerance)
    guide = Guide(dynamics, np.zeros((len(dynamics), 0)), dynamics[None])
    if noise is None and not classes:
        sample = training.sample
        errors = sample.y - LearnedForecaster(process, guide).moments(sample.points, "linearised").mean[0]
        process = replace(process, residual=np.sqrt(np.average(errors**2, axis=0, weights=sample.weight) + 1e-16))
    return process, guide, EngineLog((check_convergence(losses, tolerance / 10),), losses)


def _paper_schedule(sequence: SequenceModel, run: Run) -> Schedule:
    if isinstance(sequence, Matrix) and sequence.from_identity:
        steps, rate = IDENTITY_STEPS, IDENTITY_RATE
    else:
        steps, rate = STEPS, MATRIX_RATE if isinstance(sequence, Matrix) else OTHER_RATE
    return Schedule(run.steps or steps, float(run.learning_rate or rate))


def _check_size(base: BaseModel, states_each: int) -> None:
    if not 0 < base.n_weights * states_each <= MOST_STATES:
        raise ValueError(
            f"the base model has {base.n_weights:,} weights, and must have from 1 to "
            f"{MOST_STATES // states_each}; lower degree or hidden_units, or use fewer inputs"
        )


def _on_sums(settings: Settings, base: BaseModel, classes: bool) -> bool:
    return isinstance(base, Polynomial) and not classes and settings.batch_size is None


def _ring_data(
    training: Training, settings: Settings, base: BaseModel, sides: Sides, on_sums: bool
) -> RingSums | RingRows:
    if on_sums and isinstance(base, Polynomial):
        return training.reduce(partial(_sums, base, sides), add_fields)
    return RingRows.of(sides.unfolded(training.gather()), len(sides.training), settings.batch_size or BATCH_SIZE)


def _sums(base: Polynomial, sides: Sides, rows: Observed) -> RingSums:
    return RingSums.of(base, len(sides.training), sides.unfolded(rows))


def _check_roll_out(process: LearnedProcess, guide: Guide) -> Check:
    """Over as many rings again as the data fill. Predictions check the rings that they use, too."""
    count = process.architecture.n_rings
    try:
        found = LearnedForecaster(process, guide).growth(np.arange(count, 2 * count, dtype=float))
    except DivergenceError:
        found = outward.OVERFLOW
    problem = outward.RUNAWAY_PROBLEM if found > outward.RUNAWAY else ""
    return Check("growth of the roll-out", found, outward.RUNAWAY, problem)


def _noise_correlation(posterior: Posterior, rows: Observed) -> np.ndarray:
    mean, _, noise = posterior.moments(rows.points, "linearised")[:3]
    return noise_correlation((rows.y - mean[0]) / np.sqrt(noise[0]), rows.weight)
