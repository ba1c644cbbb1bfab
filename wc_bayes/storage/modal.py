"""The schema of the modal recurrence and its guide. It gives the axes "dynamics" and "part_outputs" their lengths."""

import importlib
import inspect
import pkgutil
from dataclasses import replace
from typing import Any

import numpy as np

from wc_bayes.model.link import Warp
from wc_bayes.model.modal import parts
from wc_bayes.model.modal.ensemble import N_UNSEEN, Ensemble, Mixture
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import KNOTS, Noise
from wc_bayes.model.modal.panel import Member, Window
from wc_bayes.model.modal.parts.base import Part
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.local import LocalPart
from wc_bayes.model.modal.parts.pace import Pace
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.units import Units
from wc_bayes.model.modal.priors import UNSEEN
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.sums import Sums
from wc_bayes.schema import POSITIVE, Array, Flag, Key, Many, Nullable, Number, OneOf, Place, Record, Text, Whole


def _kinds_of_part() -> dict[str, Record]:
    """Each class in `parts/` that has fields, under its name."""
    modules = (importlib.import_module(f"{parts.__name__}.{one.name}") for one in pkgutil.iter_modules(parts.__path__))
    classes = {name: found for module in modules for name, found in inspect.getmembers(module, inspect.isclass)}
    records = {name.lower(): Record.of(found) for name, found in sorted(classes.items()) if issubclass(found, Part)}
    return {name: record for name, record in records.items() if record.keys}


def _check_form(form: Form, place: Place) -> None:
    chained, local = [chain.rings.input for chain in form.all(Chain)], form.all(LocalPart)
    place.require(chained and len(set(chained)) == len(chained), "have a chain, and at most one along each input")
    place.require(len(form.all(Steps)) == 1 and len(local) <= 1, "have one part of steps, and at most one local part")
    place.require(bool(form.all(Units)) == bool(place.lengths["units"]), "have units if, and only if, its inputs have")
    for units in form.all(Units):
        shared = [chain.rings.borders for chain in form.all(Chain) if chain.rings.input == units.rings.input]
        place.require(shared and np.array_equal(shared[0], units.rings.borders), "have its units on a chain's rings")
    place.require(bool(form.noise.clock) == bool(form.all(Pace)), "have a pace if, and only if, it has a clock")
    n_sizes = len(KNOTS) + sum(part.n_sizes for part in local)
    place.require(
        form.doubt.shape == (0, 0) or len(form.doubt) == n_sizes, "have a doubt about each of its sizes, or none"
    )
    place.bind("features", sum(part.n_features for part in form.parts))
    place.bind("weights", form.n_weights)
    for part in (part for part in form.parts if part.ties.size):
        place.require(part.ties.shape == (part.size, form.n_weights), "tie each weight to the form's")
    for axis, length in zip(("groups", "places"), local[0].shape if local else (0, 0), strict=True):
        place.bind(axis, length)


def _check_ensemble(ensemble: Ensemble, place: Place) -> None:
    for form in ensemble.forms:
        place.require(all(chain.has_room_for(chain.trend) for chain in form.all(Chain)), "have room for its trends")
        place.require(len(form.priors) <= ensemble.n_dynamics, "have priors for all its dynamics")
    place.bind("dynamics", ensemble.n_dynamics)
    place.bind("part_outputs", 1)


def _check_mixture(mixture: Mixture, place: Place) -> None:
    place.require(np.isclose(mixture.weight.sum(), 1), "have weights that add up to 1")
    place.require(mixture.components.shape[1] == place.lengths["dynamics"] + N_UNSEEN, "have whole draws")
    place.require((mixture.chains is None) == (mixture.chain_owners is None), "have a form for each sampled draw")


PART = OneOf(_kinds_of_part())
WARP = Record(
    Warp,
    {
        "centre": Key("centre", Number()),
        "scale": Key("scale", Number(low=POSITIVE)),
        "logarithm": Key("logged", Flag()),
        "zero": Key("zero", Number()),
        "knee": Key("knee", Number(high=700)),
        "root": Key("rooted", Flag(), optional=True),
    },
)
FORM = Record(
    Form,
    {
        "terms": Key("parts", Many(PART, 1, 512)),
        "noise": Key("noise", Record.of(Noise)),
        "link": Key("link", WARP),
        "local_days": Key("days", Array("chains 2")),
        "doubt": Key("doubt", Array("_ _", low=-100, high=100), optional=True),
    },
    _check_form,
)
REGRESSION = Record(
    Regression,
    {
        "form": Key("form", FORM),
        "sums": Key("sums", Record.of(Sums)),
        "known_scale": Key("known_scale", Flag()),
        "top": Key("top", Number()),
        "height": Key("height", Number(low=0)),
    },
)
# What the forms have in format 2 as well.
FORMS = {
    "trends": Key("trends", Many(Text(*TRENDS), 1, 256, axis="forms")),
    "log_odds": Key("odds", Array("forms")),
    "prior_mean": Key("mean", Array("forms priors")),
    "prior_sd": Key("sd", Array("forms priors", low=0)),
    "power": Key("power", Number(0, 1)),
    "law": Key("law", Array(str(len(UNSEEN)))),
    "beta": Key("beta", Number(low=0)),
}
MODAL = Record(
    Ensemble,
    {
        "regressions": Key("regressions", Many(REGRESSION, 1, 16, axis="regressions")),
        **FORMS,
        "regression": Key("regression_of", Array("forms", int, indexes="regressions")),
        "reach": Key("reach", Number(low=1, finite=False)),
        "far_reach": Key("far_reach", Number(low=1, finite=False), optional=True),
    },
    _check_ensemble,
)
MIXTURE = Record(
    Mixture,
    {
        "weights": Key("weight", Array("forms", low=0)),
        "means": Key("centre", Array("forms dynamics")),
        "factors": Key("factor", Array("forms dynamics dynamics")),
        "draws": Key("components", Array("draws _")),
        "draw_forms": Key("owners", Array("draws", int, indexes="forms")),
        "sampled": Key("chains", Nullable(Array("runs steps dynamics"))),
        "sampled_forms": Key("chain_owners", Nullable(Array("runs steps", int, indexes="forms"))),
    },
    _check_mixture,
)


class _Alone(Record):
    """A member's forms have no units, and their own number of everything else."""

    def read(self, stored: Any, place: Place) -> Any:
        shared = {axis: place.lengths[axis] for axis in ("chains", "features", "slopes")}
        member = super().read(stored, replace(place, lengths=shared | {"units": 0, "fleet": place.lengths["units"]}))
        place.require(len(member.guide.owners) == place.lengths["draws"], "have as many draws as the fleet")
        return member


WINDOW = Record(Window, {"low": Key("low", Array("chains")), "span": Key("span", Array("chains", low=POSITIVE))})
MEMBER = _Alone(
    Member,
    {
        "unit": Key("unit", Whole(indexes="fleet")),
        "share": Key("share", Number(0, 1)),
        "window": Key("window", WINDOW),
        "recurrence": Key("forms", MODAL),
        "dynamics": Key("guide", MIXTURE),
    },
)
