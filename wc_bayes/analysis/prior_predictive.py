"""Draws from a formula's priors at some rows, before any fit."""

from typing import Any

import numpy as np

from wc_bayes.analysis.arviz_data import container
from wc_bayes.analysis.quantities import formula_quantities
from wc_bayes.fitting.numerics import numerics
from wc_bayes.fitting.specifying import EXAMPLE_ROWS
from wc_bayes.model.formula import Formula
from wc_bayes.model.likelihoods.poisson import Poisson
from wc_bayes.settings import Settings, check_settings
from wc_bayes.tables.columns import Schema, as_frame, typed_frame
from wc_bayes.tables.labels import as_labels, unit_positions, with_whole_labels
from wc_bayes.tables.plates import with_plates_as_labels


def prior_predictive(settings: Settings, table: Any, draws: int) -> Any:
    """As ArviZ data. `y` has noise only where the settings fix its size, and is otherwise the curve."""
    import xarray

    check_settings(settings)
    if table is None:
        raise ValueError("this model is not fitted; to draw from its formula's priors, give the rows as X")
    frame, generator = as_frame(table), np.random.default_rng(settings.random_state)
    inputs, x = _encoded(with_plates_as_labels(settings.trend, frame), settings.unit)
    if not (complete := ~np.isnan(x).any(axis=1)).any():
        raise ValueError("X has no row without a missing value")
    categories = [at for at, column in enumerate(inputs.columns) if column.kind == "category"]
    is_date = [column.kind == "date" for column in inputs.columns]
    rows = (x[complete] - x[complete].min(axis=0) * is_date)[:, [*inputs.numeric, *categories]]
    levels = {inputs.names[at]: len(inputs.columns[at].levels) for at in categories}
    example = rows[np.linspace(0, len(rows) - 1, EXAMPLE_ROWS).astype(int)]
    with numerics():
        formula = Formula(settings.trend, tuple(inputs.names[at] for at in inputs.numeric), example, levels)
        parameters, curve = formula.from_prior(draws, generator), np.full((draws, len(x)), np.nan)
        curve[:, complete], sites = formula.curves(parameters, rows), formula.described(parameters)[1]
    numbered = {"chain": [0], "draw": np.arange(draws)}
    labels = {"row": np.arange(len(x)) if frame.index.nlevels > 1 else frame.index.to_numpy()}
    prior = xarray.Dataset(coords=numbered)
    for name, (values, own, _) in formula_quantities(sites, formula.axes, inputs).items():
        prior[name] = xarray.DataArray(values[None], own, (*numbered, *own))
    y = _with_noise(curve, settings, generator)
    return container(
        {
            "prior": prior,
            "prior_predictive": xarray.Dataset({"y": ((*numbered, "row"), y[None])}, numbered | labels),
            "constant_data": xarray.Dataset({"x": (("row", "input"), x)}, labels | {"input": inputs.names}),
        }
    )


def _encoded(frame: Any, unit: Any) -> tuple[Schema, np.ndarray]:
    frame = typed_frame(as_labels(frame, at := unit_positions(unit, frame)))
    inputs = Schema.of(frame, "x")
    columns = inputs.with_levels(inputs.levels_in(frame)).columns
    inputs = Schema(
        tuple(with_whole_labels(one) if own in at else one for own, one in enumerate(columns)), inputs.named
    )
    return inputs, inputs.encode(frame)


def _with_noise(curve: np.ndarray, settings: Settings, generator: np.random.Generator) -> np.ndarray:
    if settings.likelihood != Poisson.name:
        return curve + (settings.noise or 0.0) * generator.standard_normal(curve.shape)
    known = np.nan_to_num(curve)
    return np.where(np.isnan(curve), np.nan, Poisson(0.0, 1.0).draw(known, known, generator))
