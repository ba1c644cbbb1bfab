"""A panel by the default model. Its outputs are fitted one by one."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from tqdm import tqdm

from wc_bayes.infer.modal.noise import fit_shape, steadiness
from wc_bayes.infer.modal.output import Aside
from wc_bayes.infer.modal.search.cycles import SEASON_GAIN
from wc_bayes.infer.panel.form import fit_form
from wc_bayes.infer.panel.groups import correlations
from wc_bayes.infer.panel.passes import ALONE, MOST_PASSES, Passes
from wc_bayes.infer.panel.population import additive, population
from wc_bayes.infer.panel.prepared import Origins, prepare
from wc_bayes.infer.panel.readings import BAD_SCORE
from wc_bayes.infer.svi import Run
from wc_bayes.model.forecast import GAUSSIAN
from wc_bayes.model.modal.bases import OF_DAYS
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.panel.panel import Grouping, Panel, Series, Shared
from wc_bayes.model.posterior import OutputFit, Posterior, noise_correlation
from wc_bayes.model.rings import Observed, Training

# So many series' scores say whether the errors have kept one size.
STEADY_SERIES = 30
# The precision of a ring whose rows were all set aside. It has no weight, but shows that its series had not ended.
SET_ASIDE = 1e-12


def fit_panel(
    training: Training, rows: Observed, spec: Specification, origins: list[Origins], run: Run, engine: str
) -> tuple[Posterior, list[Aside]]:
    """`rows` are all of them."""
    rows = rows.take(np.lexsort((rows.points.u[:, spec.lead], np.asarray(rows.points.unit))))
    outputs, asides, scores = [], [], []
    for at, own in enumerate(origins):
        seeded = run._replace(seed=(run.seed + at) % 2**32)
        fit, bad, score = _fit_output(training, rows.output(at), spec.output(at), own, seeded, engine)
        tell = partial(_among, spec.lead, _keys(spec.lead, rows.output(at))[bad])
        outputs.append(fit)
        asides.append(Aside(tell(training.sample.output(at)), int(bad.sum()), None if training.complete else tell))
        scores.append(score)
    return Posterior(tuple(outputs), noise_correlation(np.array(scores).T, rows.weight)), asides


def _fit_output(
    training: Training, rows: Observed, spec: Specification, origins: Origins, run: Run, engine: str
) -> tuple[OutputFit, np.ndarray, np.ndarray]:
    """With which rows are bad, and each row's score."""
    prepared = prepare(rows, spec, origins)
    passes = Passes(prepared, training)
    total = len(passes.order) * (ALONE + MOST_PASSES)
    with tqdm(
        desc="Solving the series", total=total, unit=" series", leave=False, delay=2, disable=not run.progress
    ) as bar:
        passes.run(bar.update)
    readings, bad, scores = passes.readings, prepared.bad.copy(), np.zeros(len(rows.y))
    used, outlying = readings.row, (np.abs(passes.scores) > BAD_SCORE) & (readings.extra > 0)
    bad[np.setdiff1d(prepared.readings.row, used)] = bad[used[outlying]] = True
    scores[used] = passes.scores * ~outlying

    honest = (scores[used] != 0) & ~prepared.levels.mostly_zero[readings.series]
    shape, wider = GAUSSIAN.repeated(3), 1.0
    if honest.any() and prepared.known_noise is None:
        # The doubtful rows had less weight in the noise's sd than they will have in what is to come.
        shape, wider = (
            fit_shape(scores[used][honest], np.ones(honest.sum())),
            max(float(np.mean(scores[used][honest] ** 2)), 1),
        )
    some = np.unique(readings.series[honest])
    some = some[:: max(len(some) // STEADY_SERIES, 1)]
    steady = np.mean([steadiness(scores[used][honest & (readings.series == one)]) for one in some] or [0])
    edges = _edges(passes)
    steps = tuple(edges[list(passes.shared.steps)].tolist())
    panel = _panel(passes, rows.points.features.shape[1], wider)
    return fit_form(panel, steps, shape, float(steady), spec, run, engine), bad, scores


def _panel(passes: Passes, n_features: int, wider: float) -> Panel:
    prepared, live, scales = passes.prepared, passes.live, passes.scales
    closures = prepared.closures
    found, links, sizes = population(
        passes.scaled, prepared.levels, passes.solved.level, live, prepared.constants, prepared.members, prepared.zero
    )

    def with_new(values: np.ndarray, new: np.ndarray | float) -> np.ndarray:
        return np.concatenate([values, np.broadcast_to(new, (1, *values.shape[1:]))])

    typical = np.sqrt(np.mean(np.minimum(scales[live], 3 * np.median(scales[live], axis=0)) ** 2, axis=0))
    had_rows = live[:, None] & (prepared.readings.in_rings(np.ones(len(prepared.readings.row))) > 0)
    series = Series(
        multiple=with_new(passes.multiple, max(np.median(passes.multiple[live]), 0.1)),
        gain=with_new(passes.scaled.gain, 1.0),
        scales=with_new(scales, np.append(0, typical[1:])),
        slots=wider * with_new(passes.slots, passes.slots[live].mean(axis=0)),
        bars=with_new(prepared.bars, np.median(prepared.bars[live])),
        steps=with_new(_edges(passes)[passes.steps], np.inf),
        values=with_new(passes.values, 0.0),
        precision=with_new(np.maximum(passes.precision, SET_ASIDE * had_rows), 0.0),
        columns=with_new(prepared.columns, 0.0),
    )
    shared, of_shocks = passes.shared, np.exp(2 * passes.shared.logs[prepared.shocks - 1])
    return Panel(
        zero=prepared.zero,
        rings=prepared.rings,
        terms=prepared.terms,
        links=links,
        drivers=prepared.drivers,
        closures=closures,
        series=series,
        shared=Shared(
            np.append(0, np.exp(shared.logs)),
            np.zeros(len(prepared.terms), bool),
            np.sqrt(1 + shared.extra / of_shocks),
            shared.values,
            shared.noise,
        ),
        grouped=prepared.grouped,
        groupings=tuple(_groupings(passes, sizes.effects, sizes.variances)),
        population=found,
        seasons=_seasons(passes),
        n_features=n_features,
        scale_sds=np.pad([shared.sds, passes.own.centre_sd], ((0, 0), (1, 0))),
        unfinished=passes.unfinished,
    )


def _groupings(passes: Passes, sizes: list[np.ndarray], variances: list[np.ndarray]) -> Iterator[Grouping]:
    prepared, live, kernels = passes.prepared, passes.live, passes.common.kernels
    if not prepared.members:
        return
    typical = np.median(passes.scales[live], axis=0)[: len(kernels)] ** 2
    moving = np.array([not term.constant for term in prepared.terms[: len(kernels)]])
    moving[prepared.shocks] = False
    both = np.array([np.tensordot(typical * moving, kernels, 1), typical[prepared.shocks] * kernels[prepared.shocks]])
    shares = correlations(prepared.members, passes.solved.pulls, both, np.linalg.inv(np.tensordot(typical, kernels, 1)))
    members, counts = [one[live] for one in prepared.members], [one.max() + 1 for one in prepared.members]
    usual = [
        additive(logs[live], members, counts).effects if np.ptp(logs) else [0 * one for one in sizes]
        for logs in np.log(prepared.drivers.usual[:-1]).T
    ]
    for at, (column, one) in enumerate(zip(prepared.group_columns, passes.groupings, strict=True)):
        unseen = np.diag(np.exp(2 * one.logs[passes.of_group_weight]))
        yield Grouping(
            column=column,
            member=one.member,
            scales=np.append(0, np.exp(one.logs)) * prepared.grouped,
            means=np.vstack([one.means, np.zeros(len(unseen))]),
            covariances=np.concatenate([one.covariances, unseen[None]]),
            correlations=shares[at],
            sizes=np.column_stack([sizes[at], *(effects[at] for effects in usual)]),
            size_variances=variances[at],
        )


def _seasons(passes: Passes) -> tuple[str, ...]:
    """Those that were given, and those whose terms gain enough. A term's weights count as equally well known."""
    terms, gains = passes.prepared.terms[1:], dict[str, float]()
    explained = np.vstack([passes.solved.explained[:, 1:], passes.shared.explained])
    freedom = np.vstack([passes.solved.freedom[:, 1:], passes.shared.freedom])
    width = np.array([term.width for term in terms])
    unknown = np.clip(1 - freedom / width, 1e-3, 1)
    each = (explained / unknown + width * np.log(unknown)) / 2
    each = np.maximum(each[:-1].sum(axis=0), 0) + np.maximum(each[-1], 0)
    for one in passes.groupings:
        known = 1 - np.einsum("lii->li", one.covariances) / np.exp(2 * one.logs[passes.of_group_weight])
        own = (
            one.means**2 / np.maximum(np.einsum("lii->li", one.covariances), 1e-300)
            + np.log1p(-known.clip(0, 1 - 1e-12))
        ) / 2
        each += np.bincount(passes.of_group_weight, own.sum(axis=0), len(each)).clip(0)
    for term, gain in zip(terms, each, strict=True):
        special = any(isinstance(one, OF_DAYS) for one in term.factors)
        if term.constant and (name := term.season or "days" * special):
            given = term.prior == "holiday" or (bool(term.season) and passes.prepared.periods_given)
            gains[name] = gains.get(name, 0) + (np.inf if given else gain)
    return tuple(name for name, gain in gains.items() if gain > SEASON_GAIN)


def _edges(passes: Passes) -> np.ndarray:
    """The value of u half way to each ring from the date before, and then infinity."""
    rings = passes.prepared.rings
    first = np.searchsorted(rings.ring, np.arange(len(rings.sizes)))
    return np.append((rings.u[first] + rings.u[np.maximum(first - 1, 0)]) / 2, np.inf)


def _keys(lead: int, rows: Observed) -> np.ndarray:
    return 2 * np.asarray(rows.points.unit) + rows.points.u[:, lead] + 1j * rows.y[:, 0]


def _among(lead: int, keys: np.ndarray, rows: Observed) -> np.ndarray:
    return np.isin(_keys(lead, rows), keys)
