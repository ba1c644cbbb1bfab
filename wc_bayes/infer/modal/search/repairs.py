"""A repair, a refill or a recharge: one unit jumps back toward where it began, and goes on from there."""

from dataclasses import replace

import numpy as np
import pandas as pd

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.faults import step_cost
from wc_bayes.infer.modal.search.units import with_spread
from wc_bayes.model.modal.covariates import Repairs

# A jump is tried if it is so many robust sds of the changes between readings. Each repair takes three weights.
SUSPECT, MOST_REPAIRS = 5.0, 150
# A change is compared with those of so many gaps on either side, and with the unit's usual one.
NEAR = 2
# The median of the absolute values of a standard normal.
MEDIAN_SIZE = 0.6745


def with_repairs(fit: PreliminaryFit) -> PreliminaryFit:
    """All the suspects go in at once, as each would hide the others. Those that do not pay for a step then go."""
    if not fit.form.lines or (fit.form.formula and fit.form.formula.has_unit_plate):
        return fit
    repairs, cost = _suspects(fit), step_cost(len(fit.keep))
    while repairs.size:
        trial = with_spread(replace(fit, sample=fit.sample._replace(repairs=repairs)))
        if (paid := _gains(trial) > cost).all():
            return trial if trial.evidence - fit.evidence > cost else fit
        repairs = repairs.take(paid)
    return fit


def setbacks(fit: PreliminaryFit) -> np.ndarray:
    """A first guess at what each repair adds to its unit's start: as large a share of its age as of its wear."""
    repairs, readings = fit.sample.repairs, _readings(fit, fit.weighted.y)
    assert repairs is not None
    found, position = np.zeros(repairs.size), fit.trend.rings.positions(fit.rows.points)
    for at in np.argsort(repairs.at):
        own = readings[readings["unit"] == repairs.units[at]]
        after, y, rows = np.searchsorted(own["u"], repairs.at[at]), own["y"].to_numpy(), own["row"].to_numpy()
        if 1 < after < len(y):
            age = position[rows[after - 1 : after + 1]].mean() - position[rows[0]]
            age += found[repairs.units == repairs.units[at]].sum()
            found[at] = -age * np.clip((y[after - 1] - y[after]) / (y[after - 1] - y[0] or np.inf), 0, 1)
    return found


def _gains(fit: PreliminaryFit) -> np.ndarray:
    """The nats that each repair's jump gains, given the others."""
    part, repairs = next((one, one.covariates) for one in fit.form.by_covariate if isinstance(one.covariates, Repairs))
    columns, own = part.columns(repairs.sides(fit.form.probe(repairs.u))), fit.form.weights_of(part)
    jumps = columns[1::2] - columns[::2]
    variances = np.sum(jumps @ fit.residuals.covariance[own, own] * jumps, axis=1)
    return (jumps @ fit.mean_of(part)) ** 2 / np.maximum(variances, 1e-300) / 2


def _readings(fit: PreliminaryFit, y: np.ndarray) -> pd.DataFrame:
    """Each unit's mean `y` at each of its values of `u`, in order, with the number of one such `row`."""
    table = pd.DataFrame({"unit": fit.rows.points.unit, "u": fit.sample.u, "y": y, "row": np.arange(len(y))})
    return table[fit.keep].groupby(["unit", "u"], as_index=False).agg({"y": "mean", "row": "first"})


def _suspects(fit: PreliminaryFit) -> Repairs:
    """Jumps against a unit's drift so far, which last, and which most other units do not make with it."""
    form, lead = fit.form, fit.spec.lead
    others = [part for part in form.parts if part is not fit.trend and part not in form.by_covariate]
    readings = _readings(fit, fit.weighted.y - sum(fit.columns_of(part) @ fit.mean_of(part) for part in others))
    unit, (u, y) = readings["unit"], readings[["u", "y"]].to_numpy().T
    gap, change = (readings[name].groupby(unit).diff() for name in ("u", "y"))
    slopes = (change / gap).groupby(unit)
    near = [slopes.transform("median"), *(slopes.shift(by) for by in range(-NEAR, NEAR + 1) if by)]
    jump = change - gap * pd.concat(near, axis=1).median(axis=1)
    size = np.maximum(jump.abs().groupby(unit).transform("median"), jump.abs().median()) / MEDIAN_SIZE
    large = (jump.abs() > SUSPECT * size + 1e-9).to_numpy()
    drift = np.sign(y - change - readings["y"].groupby(unit).transform("first"))
    back = large & (drift * change < 0) & (drift * jump < 0) & gap.groupby(unit).shift(-1).notna()
    found, jump, unit = [], jump.to_numpy(), unit.to_numpy()
    for at in np.flatnonzero(back)[np.argsort(-np.abs(jump[back]), kind="stable")][: 2 * MOST_REPAIRS]:
        # A bad reading, or a run of them, is undone by a like jump the other way.
        undone = large & (unit == unit[at]) & (np.abs(jump + jump[at]) < np.abs(jump[at]) / 2)
        across = (u - gap.to_numpy() < (middle := (u[at - 1] + u[at]) / 2)) & (middle < u)
        together = np.sum(across & (jump / jump[at] > 0.5)) > max(across.sum() / 2, 1)
        found += [at] * (not undone.any() and not together)
    chosen = np.sort(np.array(found[:MOST_REPAIRS], int))
    points = fit.rows.points.take(readings["row"].to_numpy()[chosen])
    points.u[:, lead] = (u[chosen - 1] + u[chosen]) / 2
    return Repairs(lead, unit[chosen], points.u, points.features)
