"""What the forms on one scale of x and y share: the sums, the sites, and the smoother over the ring weights."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import lapack

from wc_bayes.model.forecast import GAUSSIAN, NoiseShape
from wc_bayes.model.modal.kernels import FIXED, Kernel, kernels, ridge
from wc_bayes.model.modal.layout import CURVATURE, SLOPE, Layout
from wc_bayes.model.modal.sites import Sites, cholesky
from wc_bayes.model.modal.sums import Lens, Sums
from wc_bayes.model.modal.trends import Trend
from wc_bayes.model.modal.units import Spread, Units, condition_units, unit_factor, unit_wander, without_units

# The belief that a standardised target has the scale 1 is worth this many rows; for classes it is certain.
SCALE_ROWS, KNOWN_SCALE_ROWS = 1.0, 1e10
# A direction in which the rows say less than this, beside the best known one, is rounding.
LEAST_INFORMATION = 1e-11


@dataclass(frozen=True, eq=False)
class Frame:
    """Attributes:
    reversion: The rate at which a passing slope fades.
    top, height: The largest y and the range of y, as arguments of the warp's exponential.
    step_sd: The root sum of squares of the steps found.
    """

    lens: Lens
    sums: Sums
    reversion: float
    spread: Spread | None = None
    known_scale: bool = False
    shape: NoiseShape = GAUSSIAN
    top: float = 0.0
    height: float = 1.0
    step_sd: float = 0.0

    @property
    def layout(self) -> Layout:
        return self.lens.layout

    @cached_property
    def kernels(self) -> list[Kernel]:
        return kernels(self.layout, self.lens.wander_profile, self.reversion)

    @cached_property
    def units(self) -> Units | None:
        return None if self.spread is None else condition_units(self.sums, self._unit_factor(self.spread))

    @property
    def root(self) -> np.ndarray:
        """R, (sites, weights)."""
        return self._compressed[0]

    @cached_property
    def sites(self) -> Sites:
        (root, z, sums), layout = self._compressed, self.layout
        size, width = len(z), max(map(len, layout.borders))
        seen = [(one.size, root[:, one.weights] @ one.block @ root[:, one.weights].T) for one in self.kernels]
        sizes, blocks = zip(*(pair for pair in seen if pair[0] != FIXED), strict=True)
        levels = np.zeros((layout.n_chains, size, width))
        offset, share = np.zeros((2, layout.n_chains, width))
        for chain, borders in enumerate(layout.borders):
            levels[chain, :, : len(borders)] = root[:, layout.levels(chain)]
            offset[chain, : len(borders)] = borders - layout.anchor[chain]
            share[chain, : len(borders)] = np.gradient(borders) / np.gradient(borders).sum()
        prior_count = KNOWN_SCALE_ROWS if self.known_scale else SCALE_ROWS
        # The normalising constant of Student's t.
        constant = special.gammaln(sums.n_rows / 2) - special.betaln(sums.n_rows / 2, prior_count / 2)
        return Sites(
            z=z,
            real=np.ones(size),
            kernels=np.array(blocks),
            sizes=np.array(sizes),
            fixed=sum((block for at, block in seen if at == FIXED), root * ridge(layout) @ root.T),
            levels=levels,
            offset=offset,
            share=share,
            anchor=layout.anchor,
            # Below a few rounding errors of the sums, what is left means nothing.
            rest=np.float64(max(sums.yy - z @ z, 1e-14 * self.sums.yy) * (sums.n_rows > size)),
            n_rest=np.float64(max(sums.n_rows - size, 0)),
            n_rows=np.float64(sums.n_rows),
            prior_count=np.float64(prior_count),
            constant=np.float64(constant - sums.n_rows / 2 * np.log(np.pi * prior_count) + sums.log_slope),
        )

    def with_noise(self, shape: NoiseShape, step_sd: float) -> "Frame":
        """Neither changes the sites, so the copy keeps what has been computed."""
        copy = replace(self, shape=shape, step_sd=step_sd)
        vars(copy).update(vars(self) | vars(copy))
        return copy

    def trend_factor(self, trend: Trend, dynamics: np.ndarray) -> np.ndarray:
        """(..., weights, 2 chains): the trend's independent effects on the weights."""
        (levels, states), layout = self.sites.trend_weights(trend, dynamics), self.layout
        found = np.zeros((*dynamics.shape[:-1], layout.n_weights, layout.n_chains, 2))
        for chain, borders in enumerate(layout.borders):
            found[..., layout.levels(chain), chain, :] = levels[..., chain, : len(borders), :]
            found[..., layout.chain_start(chain) + np.array([SLOPE, CURVATURE]), chain, [0, 1]] = states[..., chain, :]
        return found.reshape(*found.shape[:-2], -1)

    def prior_covariance(self, dynamics: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """K, for one value of the dynamics and its `trend_factor`."""
        total, variances = factor @ factor.T, np.append(np.exp(2 * dynamics), 1.0)
        np.einsum("ii->i", total)[...] += self._ridge
        for one in self.kernels:
            total[one.weights, one.weights] += variances[one.size] * one.block
        return total

    def smooth(
        self, trend: Trend, dynamics: np.ndarray, columns: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Kalman smoother's Gaussian for each of a stack of dynamics.

        Returns the means of all the weights, the covariances of these `columns` over the squared scale, and the scales.
        """
        sites, root, means, covariances, squares = self.sites, self.root, [], [], []
        for one, factor in zip(dynamics, self.trend_factor(trend, dynamics), strict=True):
            prior, lower = self.prior_covariance(one, factor), cholesky(sites.covariance(one, root @ factor)[0])
            solved = lapack.dpotrs(lower, sites.z, lower=1)[0]
            gain = lapack.dtrtrs(lower, root @ prior[:, columns], lower=1)[0]
            means.append(prior @ (solved @ root))
            covariances.append(prior[columns][:, columns] - gain.T @ gain)
            squares.append(sites.scale_squared(one, solved @ sites.z))
        return np.array(means), np.array(covariances), np.sqrt(squares)

    def __reduce__(self) -> tuple[type, tuple]:
        return Frame, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _ridge(self) -> np.ndarray:
        return ridge(self.layout)

    @cached_property
    def _compressed(self) -> tuple[np.ndarray, np.ndarray, Sums]:
        sums = self.sums if self.spread is None else without_units(self.sums, self._unit_factor(self.spread))
        # Rows may differ greatly in precision, so each weight is first scaled by what is known of it.
        known = np.diagonal(self.sums.xx)
        unit = np.sqrt(np.maximum(known, 1e-20 * known.max()))
        upper, order, rank, _ = lapack.dpstrf(sums.xx / unit / unit[:, None], tol=LEAST_INFORMATION)
        rank = max(rank, 1)
        upper, order = np.triu(upper[:rank]), order - 1
        root = np.empty_like(upper)
        root[:, order] = upper
        z = lapack.dtrtrs(upper[:, :rank], (sums.xy / unit)[order[:rank]], trans=1)[0]
        return root * unit, z, sums

    def _unit_factor(self, spread: Spread) -> np.ndarray:
        return unit_factor(spread, self.layout.borders[self.lens.unit_chain], unit_wander(self.lens, self.reversion))
