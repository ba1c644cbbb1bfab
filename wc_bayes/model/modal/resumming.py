"""The training rows summed again, in JAX, under any profile of the noise and any scales of the local block.

The fit sums the rows at its estimates of those. The whole NumPyro model does it here for every value of its sites, so
that the likelihood informs them exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from wc_bayes.model.modal.marginal import Marginal
from wc_bayes.model.modal.noise import PROFILE_BASIS
from wc_bayes.model.modal.positions import between_knots
from wc_bayes.model.modal.regression import Regression, kernels_of
from wc_bayes.model.modal.statistics import Statistics
from wc_bayes.model.rings import Array


class Resummed(NamedTuple):
    """A `marginal` likelihood whose pseudo-observations have white noise once they are multiplied by `whiten`.

    `log_determinant` is that of the precision of their noise, and `constant` has the terms of the rows' Gaussian log
    density that depend on no other site.
    """

    marginal: Marginal
    whiten: Array = None
    log_determinant: Array = 0.0
    constant: Array = 0.0
    innovation_profile: Array = None

    @classmethod
    def unchanged(cls, marginal: Marginal, regression: Regression | None) -> "Resummed":
        if regression is None:
            return cls(marginal)
        constant = regression.shared_statistics.log_slope - marginal.n_rows * np.log(2 * np.pi) / 2
        return cls(marginal, np.eye(len(marginal.z)), 0.0, constant, regression.form.noise.innovation_profile)


class TrainingRows:
    """A regression's rows, on the basis of its pseudo-observations. Their sums of squares are near the identity there.

    `estimate` has the fit's values for the site `noise_profile`, and `patterns` what each adds to the profile.
    """

    def __init__(self, regression: Regression) -> None:
        assert regression.rows is not None
        form, (root, pivots, _), rows = regression.form, regression.reduced, regression.rows
        basis = linalg.solve_triangular(root[:, pivots], form.design(rows.points)[:, pivots].T, trans="T").T
        self.regression, self.rows, self.matrix = regression, rows, np.column_stack([basis, rows.y])
        self.at_knots = between_knots(form.noise.position(rows.points.u))
        self.estimate = np.linalg.solve(PROFILE_BASIS.T, form.noise.profile)[1:]
        self.patterns = PROFILE_BASIS[1:] - (PROFILE_BASIS[1:] @ self.at_knots.mean(axis=0))[:, None]

    def resummed(self, terms: Array, scales: Array) -> Resummed:
        """For the site `noise_profile`, which may be empty, and the local block's scales over the noise."""
        regression, form, root = self.regression, self.regression.form, self.regression.reduced.root
        change = (terms - self.estimate) @ self.patterns if len(terms) else jnp.zeros(len(form.noise.profile))
        sums = self._statistics(self.at_knots @ change)
        profile = form.noise.profile + change
        marginal = regression.marginal
        sums = form.local.integrated(sums, scales, form.noise, profile) if form.local else sums
        lower = jnp.linalg.cholesky(sums.xx)
        covariance = jax.scipy.linalg.cho_solve((lower, True), jnp.eye(len(lower)))
        z, log_determinant = covariance @ sums.xy, 2 * jnp.log(lower.diagonal()).sum()
        kernels = [one for one in kernels_of(form, form.noise.follow * profile) if one.scale is not None]
        changed = marginal._replace(
            z=z,
            kernels=jnp.stack([root[:, one.weights] @ one.matrix @ root[:, one.weights].T for one in kernels]),
            rest=jnp.maximum(sums.yy - z @ sums.xy, 1e-14 * sums.yy) * (marginal.rest > 0),
            constant=marginal.constant + sums.log_slope - regression.shared_statistics.log_slope - log_determinant / 2,
            noise_covariance=covariance,
        )
        constant = sums.log_slope - marginal.n_rows * np.log(2 * np.pi) / 2
        return Resummed(changed, lower.T, log_determinant, constant, form.noise.follow * profile)

    def _statistics(self, log_factor: Array) -> Statistics:
        """As `Form.summarise` gives them, with each row's noise larger by this."""
        rows, stored, local = self.rows, self.regression.statistics, self.regression.form.local
        weight = (rows.weight * rows.precision * jnp.exp(-2 * log_factor))[:, None]
        both, of_local = self.matrix.T @ (weight * self.matrix), list[Array](stored[-3:])
        if local:
            group, columns = local.touched(rows.points)
            products = (weight * columns)[:, :, None] * np.hstack([columns, self.matrix])[:, None]
            zz, zx, zy = jnp.split(
                jax.ops.segment_sum(products, group, local.shape[0]),
                [columns.shape[1], products.shape[-1] - 1],
                axis=-1,
            )
            of_local = [zz, zx, zy[..., 0]]
        log_slope = stored.log_slope - rows.weight @ log_factor
        return Statistics(stored.n_rows, log_slope, both[:-1, :-1], both[:-1, -1], both[-1, -1], *of_local)
