"""Fitting a learned recurrence by the paper's loss."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from wc_bayes.infer.compiling import quick_jit
from wc_bayes.infer.diagnostics import check_convergence
from wc_bayes.infer.svi import Run, Schedule, diverged, run_svi
from wc_bayes.model.forecast import Guide
from wc_bayes.model.learned.base_models import Polynomial, make_base_model
from wc_bayes.model.learned.process import Architecture, LearnedProcess
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.learned.sequences import Matrix, make_sequence
from wc_bayes.model.posterior import Part, Posterior, Record
from wc_bayes.model.rings import Training
from wc_bayes.settings import Settings, paper_settings, uses_paper_loss

# Narrow rings make smaller steps. They cost little on sums with a matrix, and much on rows or when stepped.
CHEAP_RINGS, RINGS = 200, 48
BATCH_SIZE = 16
STEPS = 4000
# The matrix has to grow entries of about ten to turn a few times, and other recurrences are less forgiving.
MATRIX_RATE, OTHER_RATE = 0.05, 0.02
# The KL term's sigma_noise, where none is given: there only for stability, as in the paper.
STABILISING_NOISE = 0.01
# phi has the square of this many entries.
MOST_STATES = 1000
# Each ring's loss is a share of the target's variance; a smaller change than this is none. The rate has
# nearly died away by the last steps, so there a tenth of it already means that the fit stopped early.
LOSS_TOLERANCE = 0.005

_start = quick_jit(0)(Architecture.start)


def default_anchor(settings: Settings, n_numeric_inputs: int) -> str:
    """The paper anchors at the mean. From the centre of a lone input, the rings reach both ends of the data."""
    return "mean" if uses_paper_loss(settings) or n_numeric_inputs > 1 else "centre"


def learned_process(
    training: Training,
    settings: Settings,
    n_slopes: int,
    noise: np.ndarray | None,
    seed: int,
    *,
    classes: bool,
) -> LearnedProcess:
    sample, paper = training.sample, paper_settings(settings)
    n_outputs, n_features = sample.y.shape[1], sample.points.features.shape[1]
    base = make_base_model(settings.base_model, n_slopes, n_features, n_outputs, settings.degree, settings.hidden_units)
    size = base.n_weights * (1 + paper["stochastic"])
    if not 0 < size <= MOST_STATES:
        raise ValueError(
            f"the base model has {base.n_weights:,} weights, and must have from 1 to "
            f"{MOST_STATES // (1 + paper['stochastic'])}; lower degree or hidden_units, or use fewer inputs"
        )
    on_sums = isinstance(base, Polynomial) and not classes and settings.batch_size is None
    n_rings = int(settings.n_rings or (CHEAP_RINGS if on_sums and settings.recurrence == "matrix" else RINGS))
    sequence = make_sequence(settings.recurrence, size, settings.extra_dimensions, n_rings)
    options = (paper["stochastic"], classes, paper["fit_at"] == "sample", paper["prior_rows"] == "all")
    architecture = Architecture(base, sequence, n_rings, *map(bool, options))
    rings: RingSums | RingRows
    if on_sums and isinstance(base, Polynomial):
        rings = training.reduce(partial(RingSums.of, base, n_rings), RingSums.merge)
    else:
        rings = RingRows.of(training.gather(), n_rings, settings.batch_size or BATCH_SIZE)
    noise = np.full(n_outputs, STABILISING_NOISE) if noise is None else noise
    beta = float(paper["beta"]) * paper["stochastic"]
    start = np.array(_start(architecture, jax.random.key(seed)))
    return LearnedProcess(start, rings, noise, noise, np.array(float(paper["prior_scale"])), architecture, beta)


def fit_learned(
    training: Training, settings: Settings, run: Run, anchor: np.ndarray, noise: np.ndarray | None, *, classes: bool
) -> Posterior:
    process = learned_process(training, settings, len(anchor), noise, run.seed, classes=classes)
    rate = MATRIX_RATE if isinstance(process.architecture.sequence, Matrix) else OTHER_RATE
    schedule = Schedule(run.steps or STEPS, float(run.learning_rate or rate))
    collapsed = not process.architecture.fit_at_sample
    parameters, losses = run_svi(process, None, schedule, run, collapsed=collapsed)
    tolerance = LOSS_TOLERANCE * process.architecture.n_rings
    if np.median(losses[-max(len(losses) // 20, 3) :]) > 1.5 * losses[:3].min() + tolerance:
        raise diverged("it ended worse than it started", schedule)
    dynamics = parameters["dynamics"]
    if np.allclose(dynamics, process.start, rtol=0, atol=1e-6) and losses[-1] > tolerance:
        raise ValueError(
            "the fit never left its starting values; raise learning_rate or steps, and check that the base model "
            "has a gradient at its starting weights"
        )
    guide = Guide(dynamics, np.zeros((len(dynamics), 0)), dynamics[None])
    part = Part(process, guide, Record((check_convergence(losses, tolerance / 10),), losses))
    if noise is None and not classes:
        sample = training.sample
        errors = sample.y - part.forecaster.moments(sample.points, "linearised").mean[0]
        residual = np.sqrt(np.average(errors**2, axis=0, weights=sample.weight) + 1e-16)
        part = replace(part, process=replace(process, residual=residual))
    return Posterior((part,), np.eye(process.architecture.base.n_outputs))
