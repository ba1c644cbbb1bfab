"""The schema of the columns, of their scaling, and of the link."""

import numpy as np

from wc_bayes.files.zones import time_zone
from wc_bayes.model.link import Link
from wc_bayes.model.rings import NORMS
from wc_bayes.schema import (
    POSITIVE,
    Array,
    Code,
    Flag,
    Key,
    Label,
    Many,
    Nullable,
    Number,
    Place,
    Record,
    Text,
    Whole,
)
from wc_bayes.storage.archive import Refusal
from wc_bayes.tables.columns import MAX_INPUTS, Column, Schema
from wc_bayes.tables.scaling import Combined, Radial, Scaling


def _check_column(column: Column, place: Place) -> None:
    place.require(bool(column.levels) == (column.kind == "category"), "have levels if, and only if, it is a category")
    place.require(len({repr(level) for level in column.levels}) == len(column.levels), "have distinct levels")
    if column.zone is not None:
        place.require(column.kind == "date", "hold dates, as it has a zone")
        try:
            time_zone(column.zone)
        except ValueError as error:
            raise Refusal(f"cannot be used: {error}") from None


def _check_columns(schema: Schema, place: Place) -> None:
    place.require(len(set(schema.names)) == len(schema.names), "have distinct names")


def _check_scaling(scaling: Scaling, place: Place) -> None:
    place.bind("numeric", len(scaling.inputs.numeric))
    place.require((scaling.low <= scaling.high).all() and len(scaling.varying), "have a range to predict along")
    place.require(np.all(scaling.sd[scaling.varying] > 0), "have an sd for each input that varies")
    categories = {at: len(column.levels) for at, column in enumerate(scaling.inputs.columns) if column.levels}
    place.require(scaling.unit is None or scaling.unit in categories, "have a category for its unit")
    if scaling.history is not None:
        times = scaling.history[:, scaling.inputs.numeric.index(scaling.inputs.lead or 0)]
        place.require(len(times) > 1 and (np.diff(times) >= 0).all(), "have its history in order of time")
    if scaling.combined:
        columns, codes = scaling.combined
        place.require(columns[0] == scaling.unit and set(columns) <= set(categories), "combine its unit's categories")
        is_known = (codes < [categories[at] for at in columns]).all()
        place.require(
            is_known and 0 < len(np.unique(codes, axis=0)) == len(codes), "have distinct units of known levels"
        )
    if scaling.groups is not None:
        named = set(scaling.units.columns if scaling.units else [-1])
        place.require(named <= set(scaling.groups) <= set(categories), "have its unit's categories among its groups")
        place.bind("groupings", len(scaling.groups))
    place.bind("series" if scaling.groups else "units", scaling.units.count if scaling.units else 0)
    place.bind("units" if scaling.groups else "series", 0)
    place.bind("inputs", len(scaling.axis_names))
    place.bind("slopes", scaling.n_slopes)
    place.bind("panel_features" if scaling.groups else "features", len(scaling.feature_names))


COLUMN = Record(
    Column,
    {
        "name": Key("name", Text()),
        "holds": Key("kind", Text("number", "date", "duration", "category")),
        "levels": Key("levels", Many(Label()), optional=True),
        "zone": Key("zone", Nullable(Text()), optional=True),
        "unit_symbol": Key("unit_symbol", Nullable(Text()), optional=True),
    },
    _check_column,
)
COLUMNS = Record(
    Schema,
    {"columns": Key("columns", Many(COLUMN, 1, MAX_INPUTS)), "by_name": Key("named", Flag())},
    _check_columns,
)
RADIAL = Record(
    Radial,
    {
        "metric": Key("metric", Code("metric", tuple(NORMS))),
        "whitening": Key("whitening", Array("numeric _")),
        "nearest": Key("near", Number(low=0)),
        "farthest": Key("far", Number(low=POSITIVE)),
    },
    lambda radial, place: place.require(radial.near < radial.far and radial.whitening.any(), "span some distance"),
)
COMBINED = Record(
    Combined,
    {
        "columns": Key("columns", Many(Whole(), 2, MAX_INPUTS, axis="unit_columns")),
        "combinations": Key("combinations", Array("_ unit_columns", int, low=0)),
    },
)
SCALING = Record(
    Scaling,
    {
        "table": Key("inputs", COLUMNS),
        "least": Key("low", Array("numeric")),
        "greatest": Key("high", Array("numeric")),
        "mean": Key("mean", Array("numeric")),
        "sd": Key("sd", Array("numeric", low=0)),
        "anchor": Key("anchor", Array("numeric")),
        "radial": Key("radial", Nullable(RADIAL)),
        "unseen_level": Key("spare_level", Flag()),
        "unit": Key("unit", Nullable(Whole())),
        "history": Key("history", Nullable(Array("_ numeric")), optional=True),
        "combined": Key("combined", Nullable(COMBINED), optional=True),
        "groups": Key("groups", Nullable(Many(Whole(), 1, MAX_INPUTS)), optional=True),
    },
    _check_scaling,
)
LINK = Record(
    Link,
    {
        "centre": Key("centre", Array("outputs")),
        "scale": Key("scale", Array("outputs", low=POSITIVE)),
        "softness": Key("softness", Nullable(Array("outputs", low=POSITIVE))),
        "logit": Key("logit", Flag(), optional=True),
    },
)
