"""For learning the priors: many draws for a task, which are scored once and can then be reweighted."""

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
from wc_bayes.infer.modal.average import timing_shifts
from wc_bayes.infer.modal.candidates import candidates, laplace_approximations, prior_names
from wc_bayes.infer.modal.importance import quasi_normal
from wc_bayes.infer.modal.output import finished, search_output
from wc_bayes.infer.modal.preliminary import best_of
from wc_bayes.infer.modal.search.timing import timing_odds
from wc_bayes.infer.modal.traits import traits_of
from wc_bayes.model.link import Link
from wc_bayes.model.modal.ensemble import Draws, Ensemble, Mixture, smoothness
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.marginal import trend_codes
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.priors import FIXED_PRIORS, FUTURE, PriorTable, Traits, learned_table, log_weights, prior_for
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.modal.winsorising import Winsoriser, tightness
from wc_bayes.model.predictive import Predictive
from wc_bayes.model.rings import Points

DRAWS, TEST_ROWS = 320, 48
# A high-frequency series has few forms and hundreds of weights, so it has fewer draws, each of which is then repeated.
HIGH_FREQUENCY_DRAWS = 40
# At most each trend on six scales, and on two of them again with a timing.
MOST_FORMS = 8 * len(TRENDS)
# Distances from a test value, in CRPS of the baseline, at which each draw's CDF is taken.
OFFSETS = np.geomspace(0.002, 60, 13)
ODDS = [name for name in learned_table()["odds"] if "by_" not in name]
NAMES = [name for name in [*learned_table()["sd"], *FIXED_PRIORS] if name not in FUTURE]


class Searched(NamedTuple):
    """What does not depend on the priors: the search's result, and some test rows with the baseline's CRPS on them.

    For a scaling law, `relative` is that CRPS as a share of the target.
    """

    regressions: list[Regression]
    preliminary: list[np.ndarray]
    spec: Specification
    traits: Traits
    timing_odds: float
    link: Link
    points: Points
    ends: tuple[np.ndarray, np.ndarray]
    y: np.ndarray
    unit: float
    relative: float


class Hypotheses(NamedTuple):
    """With the weights w, the CRPS ratio is w' gram w, and each test row's PIT is w' pit. The error of the mean there
    is w' errors, in CRPS of the baseline.

    `owners` marks each draw's form, and `forms` the odds that apply to each form, besides its `shifts` for a
    timing. Within its form, a draw's log weight
    is power * `evidence` + its log prior - `proposal`. For that prior, `sums` has the count, sum and sum of squares of
    the hyperparameters under each of NAMES, and `future` and `smoothness` are the rest.
    """

    traits: Traits
    evidence: np.ndarray
    proposal: np.ndarray
    owners: np.ndarray
    forms: np.ndarray
    shifts: np.ndarray
    sums: np.ndarray
    future: np.ndarray
    smoothness: np.ndarray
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
    points = scaling.points(scaling.inputs.encode(task.x_test.iloc[rows]))
    error = task.y_test[rows, None] - baseline(task)[rows]
    ends = bounds_of(training, (None, np.inf), None, [aside], list_set_aside(training, [aside])).at(points.u)
    unit = float(2 * np.maximum(LEVELS * error, (LEVELS - 1) * error).mean())
    unit = task.unit if isinstance(task, Lawful) else unit
    relative = unit / task.y_test.mean() if task.family in ("vision", "language") else 0.0
    done = list(map(finished, found.fits))
    regressions, values = [fit.regression for fit in done], [fit.values for fit in done]
    return Searched(
        regressions,
        values,
        spec,
        traits_of(best_of(found.fits)),
        timing_odds(found.fits),
        link,
        points,
        ends,
        task.y_test[rows, None],
        unit,
        relative,
    )


def hypotheses(task: Searched, table: PriorTable, seed: int) -> Hypotheses:
    """Drawn a little more widely than the posterior under these priors, and from the lighter forms too."""
    prior = prior_for(table, task.traits)
    ensemble, generator = candidates(task.regressions, prior, task.spec), np.random.default_rng(seed)
    count = HIGH_FREQUENCY_DRAWS if task.traits.high_frequency else DRAWS
    with numerics():
        modes = laplace_approximations(ensemble, task.preliminary, prior.cap)
        moved = timing_shifts(ensemble, modes, prior.cap, task.timing_odds)
        log_weight = log_weights(modes.evidence, ensemble.odds + moved, prior.cap)
        share = special.softmax(0.6 * log_weight)
        owners = np.minimum(np.searchsorted(np.cumsum(share), (np.arange(count) + 0.5) / count), len(share) - 1)
        names, size = np.array(prior_names(ensemble.forms))[owners], modes.centre.shape[1]
        normal, n_drawn = quasi_normal(count, size + ensemble.n_normals, generator), size + len(FUTURE)
        is_learned = ~np.isin(np.hstack([names, np.tile(list(FUTURE), (count, 1))]), [*FIXED_PRIORS, "unit_spread"])
        wider, widths = normal.copy(), 1 + is_learned * 0.6 / np.sqrt(n_drawn)
        wider[:, :n_drawn] *= widths
        values = modes.centre[owners] + (modes.factor[owners] @ wider[:, :size, None])[..., 0]
        draws = Draws(owners, values, wider[:, size:])
        evidence, smooth = _evidence_and_smoothness(ensemble, draws)
        # Draws are winsorised by where they lie under the present priors.
        weights = special.softmax(log_weight)[owners] / np.bincount(owners)[owners]
        gram, pit, errors = _scored(
            task, ensemble, Mixture(share, modes.centre, modes.factor, draws), weights / weights.sum()
        )
    sds = np.hstack([np.diagonal(modes.factor, axis1=1, axis2=2), ensemble.future.sd])[owners]
    proposal = np.log(np.bincount(owners)[owners]) - np.sum(normal[:, :n_drawn] ** 2 / 2 + np.log(widths * sds), axis=1)
    scales = [form.odds_names() for form in ensemble.forms]
    forms = np.pad([np.isin(ODDS, own) for own in scales], ((0, MOST_FORMS - len(scales)), (0, 0)))
    sums = np.einsum("hdn,phd->hpn", names[..., None] == np.array(NAMES), np.array([values**0, values, values**2]))
    future = ensemble.future.mean[owners] + ensemble.future.sd[owners] * wider[:, size:n_drawn]
    future += ensemble.by_smoothness * smooth[:, None]
    again = np.arange(DRAWS) % count

    def each(values: np.ndarray) -> np.ndarray:
        return values[again].astype(np.float32)

    return Hypotheses(
        traits=task.traits,
        evidence=each(evidence - evidence.max()),
        proposal=each(proposal),
        owners=each(owners[:, None] == np.arange(MOST_FORMS)),
        forms=forms.astype(np.float32),
        shifts=np.pad(moved, (0, MOST_FORMS - len(moved))).astype(np.float32),
        sums=each(sums),
        future=each(future),
        smoothness=each(smooth),
        gram=each(gram[:, again]),
        pit=each(pit),
        errors=each(errors),
        relative=np.array(task.relative, np.float32),
    )


def _evidence_and_smoothness(ensemble: Ensemble, draws: Draws) -> np.ndarray:
    found = np.empty((2, len(draws.form)))
    for at in np.unique(draws.form):
        form, marginal, own = ensemble.forms[at], ensemble.regression(at).marginal, draws.form == at
        named = marginal.unpack(values := draws.values[own, : len(form.hyperparameters)])
        terms = marginal.terms(trend_codes(form.trend), named)
        found[:, own] = (
            marginal.log_evidence(named, *terms),
            smoothness(form, values, marginal.overall_variance(named, terms[0]) ** 0.5),
        )
    return found


def _scored(task: Searched, ensemble: Ensemble, guide: Mixture, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The CRPS is the integral of (F - [t >= y])^2, here by the trapezoid rule in the log distance from y."""
    moments = ModalForecaster(ensemble, guide).components(task.points)
    moments = Winsoriser.of(moments, tightness(task.points.u), ensemble.limits, weights).applied(moments)
    predictive = Predictive(moments, task.link, *task.ends)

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
    errors = np.clip((means - y)[..., 0] / task.unit, -1e6, 1e6)
    rows = np.linspace(0, len(y) - 1, TEST_ROWS).round().astype(int)
    return flat @ flat.T, pit[:, rows], errors[:, rows]
