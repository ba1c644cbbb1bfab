"""From the search, in which a formula's tangents stand for its parameters, to a form that evaluates it at the rows."""

from dataclasses import replace
from typing import cast

import numpy as np
import scipy.linalg

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.model.modal.algebra import inverse_root
from wc_bayes.model.modal.formula_rows import UNIT, FormulaRows
from wc_bayes.model.modal.parts.formula_trend import FIRST_TANGENT, FormulaTrend
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.statistics import Statistics

# Where the remainder is exact, only so many tangents are kept: those that the other parts could best imitate.
KEPT_TANGENTS = 12
# A column adds nothing to the basis if less than this share of it is new.
LEAST_NEW = 1e-4
# The noise is at least this share of the formula's largest value.
ROUNDING = 1e-10


def with_rows(fit: PreliminaryFit, held: np.ndarray, *, complete: bool) -> Regression:
    """The fit's statistics, with the parts that the formula missed taken less their least-squares fit by its tangents.

    `held` is the curvature of the parameters' prior. It counts as further rows, so a parameter that the data do not
    fix takes nothing. `complete` says whether the fit's sample is all the rows.
    """
    form, part, sums = fit.form, cast(FormulaTrend, fit.form.formula), fit.regression.statistics
    own = np.arange(form.n_weights)[form.weights_of(part)][part.at_tangents]
    share = 1.0 if complete else fit.spec.n_rows / fit.rows.weight.sum()
    sigma, weight = fit.rows.points.sigma, share * fit.keep * fit.weighted.weight
    weight = weight * (1 if sigma is None else (np.median(sigma) / sigma) ** 2)
    tangents, missed = fit.design[:, own], fit.design * _missed(fit)
    gram, held = tangents.T * weight @ tangents, part.directions.T @ held @ part.directions
    projection = -np.linalg.solve(gram + held / np.median(fit.residuals.precision), tangents.T * weight @ missed)
    errors, count = (missed + tangents @ projection) @ fit.residuals.mean, share * fit.rows.weight @ fit.keep
    if fit.regression.known_scale:
        variance = weight @ errors**2 / count + 1 / np.median(fit.residuals.precision)
    else:
        # That of Student's t, with the degrees of freedom of least squares.
        variance = weight @ (errors + fit.residuals.values) ** 2 / max(count - len(own) - 2, 1) + 1e-30
    # The parameters are the tangents' weights, plus what the other parts hold of those.
    to_parameters = np.eye(form.n_weights)[own] - projection
    lacking = _excess(inverse_root(gram / variance + held), to_parameters @ fit.residuals.covariance @ to_parameters.T)

    rotation = np.eye(len(own))
    if complete and not form.local and len(own) > KEPT_TANGENTS:
        rotation = np.linalg.svd(projection)[0][:, :KEPT_TANGENTS]
    count, projection = rotation.shape[1], rotation.T @ projection
    # The formula's weights come first. Its tangents give way to two sets, of which the rows see the first.
    forward = np.hstack([projection[:, :FIRST_TANGENT], np.eye(count, 2 * count), projection[:, own[-1] + 1 :]])
    change = np.insert(np.delete(np.eye(form.n_weights), own, axis=1), [FIRST_TANGENT] * 2 * count, 0, axis=1)
    change[own] = rotation @ forward
    new = replace(
        part,
        directions=part.directions @ rotation,
        spread=np.linalg.qr(lacking.T @ rotation).R.T,
        projection=forward,
        rows=_rows(fit, change, share, complete=complete),
    )
    # Rows that lie exactly on the formula would leave a noise so small that rounding errors decided the fit.
    least = sums.n_rows * (ROUNDING * np.abs(part.baseline(fit.rows.points) + part.zero / part.unit).max()) ** 2
    sums = _changed(fit.regression, change)._replace(yy=sums.yy + least)
    return replace(fit.regression, form=replace(form, formula=new), statistics=sums, unit_overall=True)


def _changed(regression: Regression, change: np.ndarray) -> Statistics:
    """Its statistics for its design matrix times `change`.

    The tangents all but cancel some columns. In change' X'X change, the rounding errors would then pass for further
    pseudo-observations, and take up the residuals. So the change is made to the root, which keeps its rank.
    """
    sums, root = regression.statistics, regression.reduced.root @ change
    moved = sums._replace(xx=np.zeros((len(root.T),) * 2), xy=np.zeros(len(root.T)), zx=sums.zx @ change)
    # That root is of what a local block leaves, so what the block takes is put back.
    taken = replace(regression, statistics=moved).shared_statistics
    return moved._replace(xx=root.T @ root - taken.xx, xy=regression.reduced.z @ root - taken.xy)


def _excess(factor: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A factor of what must be added to a covariance for it to be at least factor factor' in every direction."""
    sizes, axes = np.linalg.eigh(np.linalg.solve(factor, np.linalg.solve(factor, covariance).T))
    return factor @ axes * np.sqrt(np.maximum(1 - sizes, 0))


def _missed(fit: PreliminaryFit) -> np.ndarray:
    """Marks the weights that could stand in for a parameter."""
    form, part = fit.form, cast(FormulaTrend, fit.form.formula)
    # A period that had to be searched for may be no more than the shape of what the formula misses.
    searched = [cycle for cycle in form.cycles if not cycle.clock and fit.spec.frequencies is None]
    each = [one in (*form.trends, *form.drivers, *searched) for one in form.parts]
    missed = np.repeat(each, [one.size for one in form.parts])
    missed[form.weights_of(part).start] = True
    for name, start, count in zip(part.formula.levels, part.inputs.starts, part.inputs.counts, strict=True):
        if start != UNIT and name in part.formula.read:
            missed[form.feature_columns()[start : start + count]] = True
    return missed


def _rows(fit: PreliminaryFit, change: np.ndarray, share: float, *, complete: bool) -> FormulaRows:
    """For the fit's design matrix times `change`. Each kept row stands for `share` times its weight."""
    part, kept = cast(FormulaTrend, fit.form.formula), fit.weighted.take(fit.keep)
    root = np.sqrt(share * kept.weight * kept.precision)
    # A column that the tangents have all but cancelled is mostly rounding, so each is measured against its terms.
    columns = root[:, None] * fit.design[fit.keep]
    sizes = np.linalg.norm(columns, axis=0) @ np.abs(change) + 1e-300
    basis, triangle, order = scipy.linalg.qr(columns @ change / sizes, mode="economic", pivoting=True)
    count = int(np.sum(np.abs(triangle.diagonal()) > LEAST_NEW))
    basis, chosen, shifts = basis[:, :count], order[:count], np.zeros((count, len(sizes)))
    shifts[:, chosen] = np.linalg.inv(triangle[:count, :count]).T / sizes[chosen]
    # A sample's own residuals say nothing of those of all the rows.
    residuals = complete * root * (fit.residuals.values[fit.keep] if fit.form.local else kept.y)
    residuals -= basis @ (residuals @ basis)
    return FormulaRows(part.inputs.of(kept.points), root / part.unit, basis, shifts, residuals)
