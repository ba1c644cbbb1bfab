"""A modal fit of format 3 as today's records, which give the same predictions.

Its weights and its "dynamics" followed a list of parts. The dynamics were standardised by their priors, and had among
them spare ones and those that only a forecast uses. Each is moved to its place in today's `Form` and `Draws`.
"""

from dataclasses import replace
from types import SimpleNamespace as Old
from typing import Any, NamedTuple

import numpy as np

from wc_bayes.model.modal.autoregressive import Autoregressive
from wc_bayes.model.modal.ensemble import NORMALS, Draws, Ensemble, Mixture
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets, Steps
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.parts.formula_trend import FormulaTrend
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.pace import Pace
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.unit_lines import UnitLines
from wc_bayes.model.modal.priors import FUTURE, Normal
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.rings import N_EDGES
from wc_bayes.model.rings import EDGE
from wc_bayes.storage.format3.formula import OldFormula
from wc_bayes.storage.format3.members import Member, Members
from wc_bayes.storage.format3.schema import N_EXTRAS, N_UNSEEN, OldChain, OldSwings, OldUnits
from wc_bayes.storage.format3.units import UnitsOfFormat3

# The place of a quantity that the file lacks. It is a standard normal, and is 0 in every draw.
ABSENT = -1


class Translated(NamedTuple):
    """Today's `regression`, and what each of the `old` terms has become."""

    regression: Regression
    old: Old
    terms: list[Any]


def upgraded_output(output: Any) -> Any:
    if not isinstance(output.guide, Old):
        return output
    members = (
        Member(one.unit, one.share, one.window, *_modal(one.recurrence, one.dynamics)) for one in output.members or ()
    )
    process, guide = (
        _modal(output.process, output.guide) if isinstance(output.process, Old) else _opened_from_format_1(output)
    )
    return replace(output, process=process, guide=guide, members=Members(members) or None)


def _opened_from_format_1(output: Any) -> tuple[Any, Mixture]:
    old = output.guide
    draws = Draws(old.draw_forms, old.draws[:, :-N_EXTRAS], np.zeros((len(old.draws), len(NORMALS))))
    return output.process, Mixture(old.weights, old.means, old.factors, draws, old.sampled, old.sampled_forms)


def _modal(old: Old, guide: Old) -> tuple[Ensemble, Mixture]:
    translated, size = list(map(_regression, old.regressions)), guide.means.shape[1]
    each = [_places(translated[at], trend, size) for at, trend in zip(old.regression, old.trends, strict=True)]
    values, normals = (_padded(list(own)) for own in zip(*each, strict=True))

    def taken(numbers: np.ndarray, places: np.ndarray, absent: float = 0.0) -> np.ndarray:
        return np.take_along_axis(np.append(numbers, absent + 0 * numbers[..., :1], axis=-1), places, axis=-1)

    prior, future = (
        Normal(taken(old.prior_mean, own), taken(old.prior_sd, own, 1.0)) for own in (values, normals[:, : len(FUTURE)])
    )

    def unstandardised(draws: np.ndarray, forms: np.ndarray) -> np.ndarray:
        return prior.mean[forms] + prior.sd[forms] * taken(draws, values[forms])

    forms = guide.draw_forms
    mixture = Mixture(
        weight=guide.weights,
        centre=unstandardised(guide.means, np.arange(len(values))),
        factor=prior.sd[..., None] * taken(guide.factors.mT, values[:, None]).mT,
        components=Draws(forms, unstandardised(guide.draws, forms), taken(guide.draws, normals[forms])),
        chains=None if guide.sampled is None else unstandardised(guide.sampled, guide.sampled_forms),
        chain_forms=guide.sampled_forms,
        normal_centre=taken(np.pad(guide.means, ((0, 0), (0, N_EXTRAS))), normals),
    )
    regressions, slopes = tuple(one.regression for one in translated), np.pad(old.law, (0, len(FUTURE) - N_UNSEEN))
    limits = getattr(old, "reach", np.inf), getattr(old, "far_reach", np.inf)
    return Ensemble(
        regressions, old.regression, old.trends, old.log_odds, prior, future, old.power, slopes, old.beta, *limits
    ), mixture


def _padded(places: list[list[int]]) -> np.ndarray:
    width = max(map(len, places))
    return np.array([own + [ABSENT] * (width - len(own)) for own in places])


def _places(translated: Translated, trend: str, size: int) -> tuple[list[int], list[int]]:
    """Where in an old draw, with `size` dynamics, each of today's values lies, and each of today's normals."""
    form, names = translated.regression.form.with_trend(trend), list[tuple[Any, str]]([(None, "noise")])
    for old, new in zip(translated.old.terms, translated.terms, strict=True):
        match old:
            case OldChain():
                parameters = [*TRENDS[trend].parameters, *["spare"] * old.n_parameters][: old.n_parameters]
                names += [(form.trend_along(old.rings.input), name) for name in ("trend", *parameters, *new.priors)]
            case OldUnits():
                names += [(None, "unit_spread")] * old.doubted
            case OldSwings():
                names += [(None, "autoregressive_change")]
            case Pace():
                names += [(None, f"rate {at}") for at in range(old.size)]
            case OldFormula():
                names += [(new, name) for name in (*new.priors, *(f"parameter {at}" for at in range(len(new.centre))))]
            case _:
                names += [(new, name) for name in new.priors]
    uncertainty = range(len(names), len(names) + form.uncertainty.shape[1])
    if uncertainty.stop > size:
        raise ValueError("the forms lack priors for some of their dynamics")
    place = {name: at for at, name in enumerate(names)}
    values = [place[one.part, one.name] for one in form.hyperparameters]
    values += [place[None, f"rate {at}"] for at in range(form.pace.size if form.pace else 0)]
    moved = [place.get((None, name), ABSENT) for name in NORMALS[N_UNSEEN : len(FUTURE)]]
    return values, [*range(size, size + N_UNSEEN), *moved, *range(size + N_UNSEEN, size + N_EXTRAS), *uncertainty]


def _regression(old: Old) -> Translated:
    terms = list(map(_term, old.form.terms))

    def every(kind: type) -> tuple:
        return tuple(term for term in terms if isinstance(term, kind))

    def only(kind: type) -> Any:
        return next(iter(every(kind)), None)

    form = Form(
        old.form.noise,
        old.form.link,
        old.form.local_days,
        trends=every(LocalTrend),
        steps=only(Steps),
        intercept=only(Intercept),
        offsets=only(Offsets) if only(Offsets) and only(Offsets).count else None,
        drivers=every(Driver),
        cycles=every(Cycle),
        effects=every(Effect),
        formula=only(FormulaTrend),
        pace=only(Pace),
        per_unit=only(UnitsOfFormat3),
        autoregressive=only(Autoregressive),
        uncertainty=getattr(old.form, "doubt", np.empty((0, 0))),
    )
    starts = dict(zip(terms, np.cumsum([0, *(term.size for term in old.form.terms)]), strict=False))
    order = np.concatenate([starts[part] + np.arange(part.size) for part in form.parts])
    if len(order) != len(old.sums.xy):
        raise ValueError("a form has two of a part that it can have only once")
    sums = old.sums._replace(xx=old.sums.xx[np.ix_(order, order)], xy=old.sums.xy[order], zx=old.sums.zx[..., order])
    if (formula := form.formula) and formula.projection.size:
        form = replace(form, formula=replace(formula, projection=formula.projection[:, order]))
        terms = [form.formula if term is formula else term for term in terms]
    if form.per_unit:
        # A unit had only its levels at the borders, and today's columns are combinations of those.
        lines: Any = form.per_unit.parts[0]
        borders = lines.rings.borders
        own = [np.ones(len(borders)), borders - lines.pivot, lines.shape_from_pivot]
        mix = np.column_stack([*own, np.eye(len(borders), N_EDGES + len(borders), N_EDGES)])
        sums = sums._replace(zz=mix.T @ sums.zz @ mix, zx=mix.T @ sums.zx, zy=sums.zy @ mix)
    return Translated(Regression(form, sums, old.known_scale, old.top, old.height), old.form, terms)


def _term(old: Any) -> Any:
    match old:
        case OldChain():
            return LocalTrend(**{name: value for name, value in vars(old).items() if name != "n_parameters"})
        case OldFormula():
            return old.upgraded()
        case OldSwings():
            return Autoregressive(**{"scales" if name == "sizes" else name: value for name, value in vars(old).items()})
        case OldUnits():
            own = old.spread
            parts = UnitLines(old.rings, own.shape, own.pivot), LocalTrend(old.rings, -EDGE, old.reversion)
            scales = np.array([own.offset, own.rate, own.multiple, own.walk, own.passing])
            return UnitsOfFormat3(old.count, old.rings.input, parts, scales, old.doubted)
    return old
