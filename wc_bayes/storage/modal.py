"""The schema of the default model and its posterior. It gives the axes "values" and "part_outputs" their lengths."""

from dataclasses import replace
from typing import Any

import numpy as np

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.autoregressive import Autoregressive
from wc_bayes.model.modal.covariates import Treatments
from wc_bayes.model.modal.ensemble import NORMALS, Draws, Ensemble, Mixture
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts import kinds_of_part
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets, Steps
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.formula_trend import FormulaTrend
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.pace import Pace
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.unit_lines import MULTIPLE, UnitLines
from wc_bayes.model.modal.per_group import PerGroup
from wc_bayes.model.modal.per_unit import PerUnit
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.priors import FUTURE, Normal
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.statistics import Statistics, Weighted
from wc_bayes.model.modal.windows import Window
from wc_bayes.model.panel.panel import Panel
from wc_bayes.model.rings import Points
from wc_bayes.schema import POSITIVE, Array, Flag, Key, Many, Nullable, Number, OneOf, Place, Record, Text, Whole
from wc_bayes.storage.format3.members import Member, Members
from wc_bayes.storage.format3.units import UnitsOfFormat3


def _check_units(units: PerUnit, place: Place) -> None:
    place.require(len(units.scales) == sum(len(part.priors) for part in units.parts), "have a scale for each kernel")
    has_lines = isinstance(units.parts[0], UnitLines)
    place.require(has_lines or not (units.centred or units.skewed), "begin with lines, if it is centred or skewed")
    place.require(len(set(units.centred)) == len(units.centred), "have each centred weight once")


def _check_form(form: Form, place: Place) -> None:
    inputs = [trend.rings.input for trend in form.trends]
    place.require(len(set(inputs)) == len(inputs), "have at most one local trend along each input")
    place.require(not (form.per_unit and form.autoregressive), "have at most one local block")
    has_units = bool(form.per_unit) == bool(place.lengths["units"]) or (form.formula and form.formula.has_unit_plate)
    place.require(has_units, "have units if, and only if, its inputs have")
    if units := form.per_unit:
        shared = [trend.rings.borders for trend in form.trends if trend.rings.input == units.input]
        place.require(
            shared and (not form.lines or np.array_equal(shared[0], form.lines.rings.borders)),
            "have its units on a trend's rings",
        )
    place.require(bool(form.noise.clock) == bool(form.pace), "have a pace if, and only if, it has a clock")
    n_sds = len(KNOTS) + (len(form.local.scales) if form.local else 0)
    place.require(form.uncertainty.shape == (0, 0) or len(form.uncertainty) == n_sds, "have an uncertainty for each sd")
    place.bind(
        "features", (form.intercept.tilts if form.intercept else 0) + (form.offsets.count if form.offsets else 0)
    )
    place.bind("weights", form.n_weights)
    shifts = form.timing.shifts if form.timing else ()
    for one in (*(part.covariates for part in form.by_covariate), *(shift.covariates for shift in shifts)):
        marks = one.features if isinstance(one, Treatments) else np.zeros(0)
        place.require(form.lines and (marks < place.lengths["features"]).all(), "have units for its covariates")
    if (part := form.formula) and part.rows:
        widths = {part.projection.shape[1], part.rows.shifts.shape[1]}
        place.require(widths == {form.n_weights}, "have its formula's projection and shifts for each weight")
    for axis, length in zip(("groups", "places"), form.local.shape if form.local else (0, 0), strict=True):
        place.bind(axis, length)


def _check_ensemble(ensemble: Ensemble, place: Place) -> None:
    for form in ensemble.forms:
        place.require(
            all(TRENDS[one.trend].n_shapes <= one.n_states for one in form.trends), "have room for its trends"
        )
        size = len(form.hyperparameters) + form.n_drawn
        place.require(size <= place.lengths["values"], "have priors for all its hyperparameters")
    place.bind("normals", ensemble.n_normals)
    place.bind("part_outputs", 1)


def _check_mixture(mixture: Mixture, place: Place) -> None:
    place.require(np.isclose(mixture.weight.sum(), 1), "have weights that add up to 1")
    place.require(mixture.components.normals.shape[1] >= len(NORMALS), "have whole draws")
    place.require((mixture.chains is None) == (mixture.chain_forms is None), "have a form for each sampled draw")


def _normal(axes: str) -> Record:
    return Record(Normal, {"mean": Key("mean", Array(axes)), "sd": Key("sd", Array(axes, low=0))})


# Each kind of part is saved under its class's name, as the fields that it annotates.
PART = OneOf({kind.__name__.lower(): Record.of(kind) for kind in kinds_of_part()})
PER_GROUP = Record(PerGroup, {"part": Key("part", PART), "groups": Key("count", Whole(1, axis="levels"))})
PER_UNIT = Record(
    PerUnit,
    {
        "units": Key("count", Whole(1, axis="units")),
        "input": Key("input", Whole(indexes="inputs")),
        "parts": Key("parts", Many(PART, 1, 64)),
        "scales": Key("scales", Array("_", low=0)),
        "uncertain": Key("uncertain", Flag()),
        "centred": Key("centred", Many(Whole(0, MULTIPLE), most=MULTIPLE), optional=True),
        "skewed": Key("skewed", Flag(), optional=True),
    },
    _check_units,
)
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
        "noise": Key("noise", Record.of(Noise)),
        "link": Key("link", WARP),
        "local_days": Key("days", Array("inputs 2")),
        "trends": Key("trends", Many(Record.of(LocalTrend), 1)),
        "steps": Key("steps", Record.of(Steps)),
        "intercept": Key("intercept", Nullable(Record.of(Intercept))),
        "offsets": Key("offsets", Nullable(Record.of(Offsets))),
        "drivers": Key("drivers", Many(Record.of(Driver))),
        "cycles": Key("cycles", Many(Record.of(Cycle), most=64)),
        "effects": Key("effects", Many(OneOf({**PART.records, "per_group": PER_GROUP}), most=512)),
        "formula": Key("formula", Nullable(Record.of(FormulaTrend))),
        "pace": Key("pace", Nullable(Record.of(Pace))),
        "per_unit": Key(
            "per_unit", Nullable(OneOf({"units": PER_UNIT, "units_3": replace(PER_UNIT, cls=UnitsOfFormat3)}))
        ),
        "autoregressive": Key("autoregressive", Nullable(Record.of(Autoregressive))),
        "uncertainty": Key("uncertainty", Array("_ _", low=-100, high=100)),
        "volatility": Key("volatility", Nullable(Array("units", low=0)), optional=True),
    },
    _check_form,
)
POINTS = Record(
    Points,
    {
        "u": Key("u", Array("summed inputs")),
        "features": Key("features", Array("summed features")),
        "local_days": Key("clock", Nullable(Array("summed inputs"))),
        "unit": Key("unit", Nullable(Array("summed", int, indexes="units"))),
        "error_bar": Key("sigma", Nullable(Array("summed", low=POSITIVE))),
        "lagged": Key("lagged", Nullable(Array("summed inputs _"))),
        "trials": Key("trials", Nullable(Array("summed", low=1)), optional=True),
        "groups": Key("groups", Nullable(Array("summed _", int, low=0)), optional=True),
        "unmoved": Key("unmoved", Nullable(Array("summed inputs")), optional=True),
        "reading": Key("reading", Nullable(Array("summed")), optional=True),
    },
)
ROWS = Record(
    Weighted,
    {"points": Key("points", POINTS)} | {name: Key(name, Array("summed")) for name in Weighted._fields[1:]},
)
REGRESSION = Record(
    Regression,
    {
        "form": Key("form", FORM),
        "statistics": Key("statistics", Record.of(Statistics)),
        "known_scale": Key("known_scale", Flag()),
        "unit_overall": Key("unit_overall", Flag(), optional=True),
        "top": Key("top", Number()),
        "height": Key("height", Number(low=0)),
        "rows": Key("rows", Nullable(ROWS)),
    },
)
ENSEMBLE = Record(
    Ensemble,
    {
        "regressions": Key("regressions", Many(REGRESSION, 1, 16, axis="regressions")),
        "trends": Key("trends", Many(Text(*TRENDS), 1, 256, axis="forms")),
        "regression": Key("regression_of", Array("forms", int, indexes="regressions")),
        "log_odds": Key("odds", Array("forms")),
        "prior": Key("prior", _normal("forms values")),
        "future": Key("future", _normal(f"forms {len(FUTURE)}")),
        "power": Key("power", Number(0, 1)),
        "by_smoothness": Key("by_smoothness", Array(str(len(FUTURE)))),
        "beta": Key("beta", Number(low=0)),
        "limit": Key("limit", Number(low=1, finite=False)),
        "far_limit": Key("far_limit", Number(low=1, finite=False)),
    },
    _check_ensemble,
)
DRAWS = Record(
    Draws,
    {
        "form": Key("form", Array("draws", int, indexes="forms")),
        "values": Key("values", Array("draws values")),
        "normals": Key("normals", Array("draws normals")),
    },
)
MIXTURE = Record(
    Mixture,
    {
        "weights": Key("weight", Array("forms", low=0)),
        "means": Key("centre", Array("forms values")),
        "factors": Key("factor", Array("forms values _")),
        "draws": Key("components", DRAWS),
        "sampled": Key("chains", Nullable(Array("runs steps values"))),
        "sampled_forms": Key("chain_forms", Nullable(Array("runs steps", int, indexes="forms"))),
        "normal_means": Key("normal_centre", Nullable(Array("forms normals"))),
    },
    _check_mixture,
)


class Alone(Record):
    """A member's forms have no units, and their own number of everything else."""

    def read(self, stored: Any, place: Place) -> Any:
        shared = {axis: place.lengths[axis] for axis in ("inputs", "features", "slopes")}
        own = replace(place, lengths=shared | {"units": 0, "fleet": place.lengths["units"]})
        member = super().read(stored, own)
        place.require(own.lengths["draws"] == place.lengths["draws"], "have as many draws as the fleet")
        return member


WINDOW = Record(Window, {"low": Key("low", Array("inputs")), "span": Key("span", Array("inputs", low=POSITIVE))})
MEMBER = Alone(
    Member,
    {
        "unit": Key("unit", Whole(indexes="fleet")),
        "share": Key("share", Number(0, 1)),
        "window": Key("window", WINDOW),
        "recurrence": Key("forms", ENSEMBLE),
        "dynamics": Key("guide", MIXTURE),
    },
)


class ManyMembers(Many):
    def write(self, value: Any, place: Place) -> list:
        return super().write(value or (), place)

    def read(self, stored: Any, place: Place) -> Any:
        return Members(super().read(stored, place)) or None


class WithFeatures(Record):
    """A panel's features belong to its series' terms, and its shared form has none."""

    def read(self, stored: Any, place: Place) -> Any:
        place.require("panel_features" in place.lengths, "be absent, as the inputs have no groups")
        return super().read(
            stored, replace(place, lengths=place.lengths | {"features": place.lengths["panel_features"]})
        )


PANEL = WithFeatures.of(Panel)
