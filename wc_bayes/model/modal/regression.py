"""A form with its sufficient statistics: a Gaussian linear model, given the hyperparameters. All trends share it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from wc_bayes.model.modal.algebra import cholesky, pivoted_cholesky
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.local import Solved
from wc_bayes.model.modal.marginal import N_SHAPES, Hyperparameters, Marginal
from wc_bayes.model.modal.parts.base import FIXED
from wc_bayes.model.modal.priors import KNOWN_SCALE_ROWS, SCALE_ROWS
from wc_bayes.model.modal.statistics import Statistics, Weighted
from wc_bayes.model.rings import Array

# Added to the variance of each weight that the rows see, to keep their Gaussian proper.
RIDGE = 1e-10
# A direction in which the rows say less than this, beside the best known one, is rounding.
LEAST_INFORMATION = 1e-11
# Numbers in the matrices of the draws that are smoothed at once.
BLOCK_SIZE = 2**16


class Kernel(NamedTuple):
    """A `matrix` over some `weights`. `scale` is the place of its scale among the form's, or None if it has none."""

    scale: int | None
    weights: slice
    matrix: Array

    def variance(self, variances: Array) -> Array:
        """The factor on it, from the squares of the scales, (..., scales), with two more axes."""
        return 1.0 if self.scale is None else variances[..., self.scale, None, None]


class Reduced(NamedTuple):
    """The pseudo-observations `z`, and their design `root`, R. The columns `pivots` of R are upper triangular."""

    root: np.ndarray
    pivots: np.ndarray
    z: np.ndarray


def kernels_of(form: Form, profile: Array) -> list[Kernel]:
    """Those with scales are in the order of the form's hyperparameters."""
    found = []
    for part in (part for part in form.parts if part.size):
        kernels, own = part.kernels(profile), form.weights_of(part)
        found += [Kernel(form.places_of(part)[name] - 1, own, kernels[name]) for name in part.priors]
        found += [Kernel(None, own, kernels[FIXED])] if FIXED in kernels else []
    return found


@dataclass(frozen=True, eq=False)
class Regression:
    """The rows enter only through the `statistics`, and what is computed from those is kept.

    Attributes:
        known_scale: Whether the rows' variances are known, so that the overall scale is 1 and the noise is fixed.
        top, height: The largest y and the range of y, as arguments of a logarithmic link's exponential.
        rows: Those that were summed, if they are kept. They let `to_numpyro` sum them again under other noise.
        unit_overall: Whether the overall scale is 1 although the noise is not known.
    """

    form: Form
    statistics: Statistics
    known_scale: bool = False
    top: float = 0.0
    height: float = 1.0
    rows: Weighted | None = None
    unit_overall: bool = False

    @cached_property
    def kernels(self) -> list[Kernel]:
        return kernels_of(self.form, self.form.noise.innovation_profile)

    @cached_property
    def ridge(self) -> np.ndarray:
        return RIDGE * (np.diagonal(self.statistics.xx) > 0)

    @cached_property
    def local(self) -> Solved | None:
        return self.form.local.solve(self.statistics, self.form.noise) if self.form.local else None

    @cached_property
    def local_prior(self) -> Solved | None:
        """The local block before any rows are seen."""
        nothing = Statistics._make(0 * one for one in self.statistics)
        return self.form.local.solve(nothing, self.form.noise) if self.form.local else None

    @property
    def shared_statistics(self) -> Statistics:
        return self.local.statistics if self.local else self.statistics

    @cached_property
    def reduced(self) -> Reduced:
        # Rows may differ greatly in precision, so each weight is first scaled by what is known of it.
        shared, known = self.shared_statistics, np.diagonal(self.statistics.xx)
        lower, pivots = pivoted_cholesky(shared.xx, np.sqrt(np.maximum(known, 1e-20 * known.max())), LEAST_INFORMATION)
        return Reduced(lower.T.copy(), pivots, lapack.dtrtrs(lower[pivots], shared.xy[pivots], lower=1)[0])

    @cached_property
    def marginal(self) -> Marginal:
        (root, _, z), shared, form = self.reduced, self.shared_statistics, self.form
        size, width = len(z), max(len(trend.rings.borders) for trend in form.trends)
        # A row that stands in for a censored one or a count may weigh less than 1, but each observation is a whole one.
        n_rows = max(shared.n_rows, size)
        seen = [(one.scale, half @ root[:, one.weights].T) for one, half in zip(self.kernels, self._seen, strict=True)]
        levels, (offset, share) = np.zeros((len(form.trends), size, width)), np.zeros((2, len(form.trends), width))
        for at, trend in enumerate(form.trends):
            borders = trend.rings.borders
            levels[at, :, : len(borders)] = root[:, form.weights_of(trend)][:, trend.levels]
            offset[at, : len(borders)], widths = borders - trend.anchor, np.gradient(borders)
            share[at, : len(borders)] = widths / widths.sum()
        prior_count = KNOWN_SCALE_ROWS if self.known_scale or self.unit_overall else SCALE_ROWS
        # The normalising constant of Student's t.
        constant = special.gammaln(n_rows / 2) - special.betaln(n_rows / 2, prior_count / 2)
        return Marginal(
            z=z,
            real=np.ones(size),
            kernels=np.array([block for scale, block in seen if scale is not None]),
            fixed=sum((block for scale, block in seen if scale is None), root * self.ridge @ root.T),
            levels=levels,
            offset=offset,
            share=share,
            anchor=np.array([trend.anchor for trend in form.trends]),
            log_span=np.array([trend.rings.log_span for trend in form.trends], float),
            # Below a few rounding errors of the sums, what is left means nothing.
            rest=np.float64(
                max(shared.yy - z @ z, 1e-14 * self.statistics.yy)
                * (n_rows > size or self.known_scale or self.unit_overall)
            ),
            n_rest=np.float64(n_rows - size),
            n_rows=np.float64(n_rows),
            prior_count=np.float64(prior_count),
            constant=np.float64(constant - n_rows / 2 * np.log(np.pi * prior_count) + shared.log_slope),
            formula=form.formula.term(root) if form.formula else None,
        )

    def updated(self, **changes: Any) -> "Regression":
        """With changes that leave the marginal likelihood as it is, so the copy keeps what has been computed."""
        copy = replace(self, **changes)
        vars(copy).update(vars(self) | vars(copy))
        return copy

    def trend_factor(self, trend: Array, values: Hyperparameters) -> Array:
        """(..., weights, inputs times shapes): the trend's independent effects on the weights."""
        levels, states = self.marginal.trend_weights(trend, values)
        effects = (self._placing[0] @ levels + self._placing[1] * states[..., None, :]).swapaxes(-3, -2)
        return effects.reshape(*effects.shape[:-2], -1)

    def prior_covariance(self, trend: np.ndarray, values: Hyperparameters) -> np.ndarray:
        """K, that of the weights, over the square of the overall scale."""
        return self._prior(np.exp(2 * values.scale), self.trend_factor(trend, values), np.arange(self.form.n_weights))

    def smooth(
        self,
        trend: np.ndarray,
        values: Hyperparameters,
        columns: np.ndarray | slice = slice(None),
        prior_mean: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Gaussian posterior of the weights, which is the Kalman smoother's, for a stack of hyperparameters.

        Returns the means of all the weights, the covariances of these rising `columns` over the square of the overall
        scale, and the estimates of that scale.
        """
        marginal, root, count = self.marginal, self.reduced.root, len(values.noise)
        factors, variances = self.trend_factor(trend, values), np.exp(2 * values.scale)
        left = marginal.z - np.broadcast_to(prior_mean, (count, root.shape[1])) @ root.T
        columns = np.arange(len(root.T))[columns]
        solved, covariances = np.empty_like(left), np.empty((count, len(columns), len(columns)))
        step = max(BLOCK_SIZE // root.size, 1)
        for draws in (slice(start, start + step) for start in range(0, count, step)):
            seen, factor = root @ factors[draws], factors[draws][:, columns]
            # R K and K at the columns, a kernel at a time.
            crosses, covariances[draws] = seen @ factor.mT.copy(), self._prior(variances[draws], factor, columns)
            crosses += root[:, columns] * self.ridge[columns]
            for kernel, half in zip(self.kernels, self._seen, strict=True):
                places, inside = _among(kernel.weights, columns)
                crosses[..., places] += half[:, inside] * kernel.variance(variances[draws])
            totals = marginal.covariance(Hyperparameters._make(one[draws] for one in values), seen)[0]
            for at, total, cross in zip(range(count)[draws], totals, crosses, strict=True):
                solved[at] = lapack.dpotrs(lower := cholesky(total), left[at], lower=1)[0]
                if len(columns):
                    gain = blas.dtrsm(1.0, lower, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1)
                    covariances[at] -= gain @ gain.T
        pulls = solved @ root
        means = prior_mean + self.ridge * pulls + (factors @ (factors.mT @ pulls[..., None]))[..., 0]
        for kernel in self.kernels:
            means[:, kernel.weights] += (
                (pulls[:, kernel.weights] @ kernel.matrix)[:, None] * kernel.variance(variances)
            )[:, 0]
        return means, covariances, np.sqrt(marginal.overall_variance(values, np.sum(solved * left, axis=1)))

    def __reduce__(self) -> tuple[type, tuple]:
        return Regression, tuple(getattr(self, field.name) for field in fields(self))

    def _prior(self, variances: np.ndarray, factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """K among the `columns`, whose rows of the trend's `factor` these are."""
        total = factor @ factor.mT.copy()
        np.einsum("...ii->...i", total)[...] += self.ridge[columns]
        for kernel in self.kernels:
            places, inside = _among(kernel.weights, columns)
            total[..., places, places] += kernel.matrix[inside][:, inside] * kernel.variance(variances)
        return total

    @cached_property
    def _seen(self) -> list[np.ndarray]:
        """R times each kernel."""
        return [self.reduced.root[:, kernel.weights] @ kernel.matrix for kernel in self.kernels]

    @cached_property
    def _placing(self) -> tuple[np.ndarray, np.ndarray]:
        """From each local trend's levels and states to the weights: (inputs, weights, borders or shapes)."""
        form, width = self.form, self.marginal.offset.shape[1]
        levels, states = (np.zeros((len(form.trends), form.n_weights, size)) for size in (width, N_SHAPES))
        for at, trend in enumerate(form.trends):
            levels[at, form.weights_of(trend)][trend.levels] = np.eye(len(trend.rings.borders), width)
            states[at, form.weights_of(trend)][trend.states] = np.eye(trend.n_states, N_SHAPES)
        return levels, states


def _among(own: slice, columns: np.ndarray) -> tuple[slice, np.ndarray | slice]:
    """Where a part's weights lie among some rising columns, and which of its own those are."""
    start, stop = columns.searchsorted([own.start, own.stop]).tolist()
    return slice(start, stop), slice(None) if stop - start == own.stop - own.start else columns[start:stop] - own.start
