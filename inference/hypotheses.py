"""For learning the priors: many draws of forms and dynamics for a task, scored once, so that they can be reweighted."""

from typing import NamedTuple

import numpy as np
from scipy import special

from inference.laws import Lawful
from inference.tasks import LEVELS, Task, baseline
from wc_bayes import WeightCaster
from wc_bayes.fitting.numerics import numerics
from wc_bayes.fitting.set_aside import list_set_aside
from wc_bayes.fitting.specifying import specify
from wc_bayes.fitting.steps import bounds_of, prepare
from wc_bayes.infer.modal.finishing import finished
from wc_bayes.infer.modal.forms import find_peaks, offer, prior_names
from wc_bayes.infer.modal.importance import log_joint, quasi_normal
from wc_bayes.infer.modal.output import search_output
from wc_bayes.infer.modal.search.scales import traits_of
from wc_bayes.infer.modal.specification import Specification
from wc_bayes.model.link import Link
from wc_bayes.model.modal.algebra import gaussian_terms
from wc_bayes.model.modal.ensemble import N_UNSEEN, Ensemble, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.priors import (
    GIVEN,
    UNSEEN,
    PriorTable,
    Traits,
    lawfulness,
    learned_table,
    log_weights,
    odds_names,
    prior_for,
)
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.reins import Reins, tightness
from wc_bayes.model.predictive import Predictive
from wc_bayes.model.rings import Points

DRAWS, TEST_ROWS = 320, 48
# A record has few forms and hundreds of weights, so it has fewer draws, each of which is then repeated.
RECORD_DRAWS = 40
# At most each trend on six scales.
MOST_FORMS = 6 * len(TRENDS)
# Distances from a test value, in CRPS of the baseline, at which each draw's CDF is taken.
OFFSETS = np.geomspace(0.002, 60, 13)
ODDS = [name for name in learned_table()["odds"] if "by_" not in name]
NAMES = [name for name in [*learned_table()["spread"], *GIVEN] if name not in UNSEEN]


class Searched(NamedTuple):
    """What does not depend on the priors: the search's result, and some test rows with the baseline's CRPS on them.

    For a scaling law, `relative` is that CRPS as a share of the target.
    """

    regressions: list[Regression]
    pilots: list[np.ndarray]
    spec: Specification
    traits: Traits
    link: Link
    points: Points
    ends: tuple[np.ndarray, np.ndarray]
    y: np.ndarray
    unit: float
    relative: float


class Hypotheses(NamedTuple):
    """With the weights w, the CRPS ratio is w' gram w, and each test row's PIT is w' pit. The error of the mean there
    is w' errors, in CRPS of the baseline.

    `owners` marks each draw's form, and `forms` the odds that apply to each form. Within its form, a draw's log weight
    is power * `evidence` + its log prior - `proposal`. For that prior, `sums` has the count, sum and sum of squares of
    the dynamics under each of NAMES, and `unseen` and `law` are the rest.
    """

    traits: Traits
    evidence: np.ndarray
    proposal: np.ndarray
    owners: np.ndarray
    forms: np.ndarray
    sums: np.ndarray
    unseen: np.ndarray
    law: np.ndarray
    gram: np.ndarray
    pit: np.ndarray
    errors: np.ndarray
    relative: np.ndarray


def searched(task: Task) -> Searched:
    settings = WeightCaster()
    with numerics():
        training = prepare(settings, task.x_train, task.y_train)
        spec, (scaling, link) = specify(settings, training), (training.scaler.scaling, training.scaler.link)
        output = search_output(training, spec, 0)
    found, aside = output.found, output.aside
    assert link is not None
    rows = np.argsort(task.x_test.iloc[:, 0].to_numpy(), kind="stable")[
        np.linspace(0, len(task.y_test) - 1, min(TEST_ROWS, len(task.y_test))).astype(int)
    ]
    points, error = (
        scaling.points(scaling.inputs.encode(task.x_test.iloc[rows])),
        task.y_test[rows, None] - baseline(task)[rows],
    )
    ends = bounds_of(training, (None, np.inf), None, [aside], list_set_aside(training, [aside])).at(points.u)
    unit = float(2 * np.maximum(LEVELS * error, (LEVELS - 1) * error).mean())
    unit = task.unit if isinstance(task, Lawful) else unit
    relative = unit / task.y_test.mean() if task.family in ("vision", "language") else 0.0
    done = list(map(finished, found.pilots))
    regressions, pilots = [pilot.regression for pilot in done], [pilot.dynamics for pilot in done]
    return Searched(
        regressions, pilots, spec, traits_of(found), link, points, ends, task.y_test[rows, None], unit, relative
    )


def hypotheses(task: Searched, table: PriorTable, seed: int) -> Hypotheses:
    """Drawn a little more widely than the posterior under these priors, and from the lighter forms too."""
    prior = prior_for(table, task.traits)
    ensemble, generator = offer(task.regressions, prior, task.spec), np.random.default_rng(seed)
    count = RECORD_DRAWS if task.traits.record else DRAWS
    with numerics():
        peaks = find_peaks(ensemble, task.pilots, prior.trust)
        share = special.softmax(0.6 * log_weights(peaks.evidence, ensemble.odds, prior.trust))
        owners = np.minimum(np.searchsorted(np.cumsum(share), (np.arange(count) + 0.5) / count), len(share) - 1)
        size = ensemble.n_dynamics
        names = np.array(prior_names(ensemble.forms))[owners]
        normal = quasi_normal(count, size + N_UNSEEN, generator)
        widths = np.where(np.isin(names, list(GIVEN)), 1, 1 + 0.6 / np.sqrt(names.shape[1]))
        standard = normal * np.pad(widths, ((0, 0), (0, 2)), constant_values=1)
        standard[:, :size] = peaks.centre[owners] + (peaks.factor[owners] @ standard[:, :size, None])[..., 0]
        evidence = (
            log_joint(ensemble, owners, standard[:, :size]) + np.sum(standard[:, :size] ** 2, axis=1) / 2
        ) / ensemble.power
        # The reins go by where the draws lie under the present priors.
        present = special.softmax(log_weights(peaks.evidence, ensemble.odds, prior.trust))
        weights = (present / np.maximum(np.bincount(owners, minlength=len(share)), 1))[owners]
        guide = Mixture(share, peaks.centre, peaks.factor, standard, owners)
        law, gram, pit, errors = _scored(task, ensemble, guide, weights / weights.sum())
    values = ensemble.mean[owners] + ensemble.sd[owners] * standard[:, :-2]
    proposal = np.log(np.bincount(owners)[owners]) - np.sum(
        normal[:, :-2] ** 2 / 2 + np.log(widths * ensemble.sd[owners]), axis=1
    )
    proposal -= np.log(np.diagonal(peaks.factor, axis1=1, axis2=2)).sum(axis=1)[owners]
    scales = list(map(odds_names, ensemble.forms))
    forms = np.pad([np.isin(ODDS, own) for own in scales], ((0, MOST_FORMS - len(scales)), (0, 0)))
    sums = np.einsum("hdn,phd->hpn", names[..., None] == np.array(NAMES), np.array([values**0, values, values**2]))
    unseen = values[:, size:] + ensemble.law * law[:, None]
    again = np.arange(DRAWS) % count

    def each(values: np.ndarray) -> np.ndarray:
        return values[again].astype(np.float32)

    return Hypotheses(
        traits=task.traits,
        evidence=each(evidence - evidence.max()),
        proposal=each(proposal),
        owners=each(owners[:, None] == np.arange(MOST_FORMS)),
        forms=forms.astype(np.float32),
        sums=each(sums),
        unseen=each(unseen),
        law=each(law),
        gram=each(gram[:, again]),
        pit=each(pit),
        errors=each(errors),
        relative=np.array(task.relative, np.float32),
    )


def _scored(task: Searched, ensemble: Ensemble, guide: Mixture, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The CRPS is the integral of (F - [t >= y])^2, here by the trapezoid rule in the log distance from y."""
    moments = ModalForecaster(ensemble, guide).components(task.points)
    moments = Reins.of(moments, tightness(task.points.u), ensemble.reaches, weights).held(moments)
    predictive, law = Predictive(moments, task.link, *task.ends), np.empty(len(weights))
    for draws, process in ensemble.by_regression(guide.owners):
        dynamics = process.mean + process.sd * guide.components[draws, : ensemble.n_dynamics]
        covariance = process.marginal.covariance(dynamics, process.marginal.trend_columns(process.trend, dynamics))[0]
        scale = np.sqrt(process.marginal.scale_squared(dynamics, gaussian_terms(covariance, process.marginal.z)[0]))
        law[draws] = lawfulness(ensemble.forms[guide.owners[draws[0]]], dynamics, scale)

    def below(y: np.ndarray) -> np.ndarray:
        return (predictive.tails(y) * (y >= predictive.low))[..., 0]

    widths = OFFSETS * np.log(OFFSETS[1] / OFFSETS[0])
    widths[0] = widths[0] / 2 + OFFSETS[0]
    gaps = [
        np.sqrt(width / len(task.y)) * (below(task.y + side * offset * task.unit) - (side > 0))
        for offset, width in zip(OFFSETS, widths, strict=True)
        for side in (-1, 1)
    ]
    flat, y = np.hstack(gaps).astype(np.float32), task.y
    # A value on the floor is inside any interval that reaches the floor.
    pit = np.where((y == predictive.low)[:, 0], np.minimum(below(y), 0.5), below(y))
    means = predictive._restored_moments(moments.mean, np.sqrt(moments.curve + moments.noise))[0]
    errors, rows = (
        np.clip((means - y)[..., 0] / task.unit, -1e6, 1e6),
        np.linspace(0, len(y) - 1, TEST_ROWS).round().astype(int),
    )
    return law, flat @ flat.T, pit[:, rows], errors[:, rows]
