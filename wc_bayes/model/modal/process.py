"""What `ring_model` is given: one form's priors and data, and the Gaussian densities that follow from its sites."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

from wc_bayes.model.modal.ensemble import Ensemble
from wc_bayes.model.modal.marginal import N_PARAMETERS, Hyperparameters, Marginal, trend_codes
from wc_bayes.model.modal.noise import PROFILE_TERMS
from wc_bayes.model.modal.priors import PROFILE_SCALES, Normal
from wc_bayes.model.modal.regression import Regression, kernels_of
from wc_bayes.model.modal.resumming import Resummed, TrainingRows
from wc_bayes.model.rings import Array

# For the fit, observations, inputs and other kernels are padded to one of these sizes, or to a multiple of the last.
# Each shape is compiled once.
OBSERVATION_SLOTS, INPUT_SLOTS, OTHER_SLOTS = (40, 128), (1, 6, 12), (7, 14)
# A formula is compiled for itself anyway, and is more often sampled, so it has only its observations and rows padded.
FORMULA_SLOTS, ROW_SLOTS = (16,), (64, 128, 256, 512)
# The axis of each site that is an array.
AXES = {
    "scale": "term",
    "formula": "formula_parameter",
    "trend_scale": "input",
    "trend_parameter": "parameter",
    "noise_profile": "profile_term",
    "unit_scale": "unit_term",
    "autoregressive_scale": "autoregressive_term",
}
POSITIVE_SITES = ("overall_scale", "noise", "scale", "trend_scale", "unit_scale", "autoregressive_scale")

_compiled = partial(jax.jit, inline=True)


class Sites(NamedTuple):
    """Something for each hyperparameter site of `ring_model`: its value, or its prior."""

    overall_scale: Array
    noise: Array
    scale: Array
    formula: Array
    trend_scale: Array
    trend_parameter: Array
    noise_profile: Array
    unit_scale: Array
    autoregressive_scale: Array


@dataclass(frozen=True, eq=False)
class Whole:
    """What the whole model needs, beyond what the fit does.

    Attributes:
        centre: The posterior mean of the hyperparameters, against which their evidence is tempered.
        rows: Without these, the noise's profile and the local block's scales stay at their estimates.
        coords: The labels of each axis.
    """

    regression: Regression
    centre: np.ndarray
    rows: TrainingRows | None
    coords: dict[str, list[str]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModalProcess:
    """One form, as a JAX pytree. `target_sd` is on the form's scale, and `power` is as in `Prior`.

    Without `whole`, this is the model as the fit runs it. That is collapsed, has the overall scale integrated out too,
    and is conditioned on the estimates of the sites that would change the sufficient statistics.
    """

    marginal: Marginal
    trend: Array
    prior: Sites
    power: Array
    target_sd: float = field(default=1.0, metadata={"static": True})
    beta: float = field(default=0.0, metadata={"static": True})
    whole: Whole | None = field(default=None, metadata={"static": True})

    @classmethod
    def for_fitting(cls, ensemble: Ensemble, form: int) -> "ModalProcess":
        marginal, nothing = ensemble.regression(form).marginal, Normal(np.zeros(0), np.zeros(0))
        noise, *rest = map(Normal, *(np.split(one, np.cumsum(marginal.sizes)[:-1]) for one in ensemble.prior_of(form)))
        prior = Sites(None, Normal(noise.mean[0], noise.sd[0]), *rest, nothing, nothing, nothing)  # type: ignore[call-arg]
        return cls(
            marginal, trend_codes(ensemble.trends[form])[0], prior, np.float64(ensemble.power), beta=ensemble.beta
        )

    @classmethod
    def of(
        cls, ensemble: Ensemble, form: int, centre: np.ndarray, target_sd: float, names: list[str]
    ) -> "ModalProcess":
        """The whole model. `names` are those of the inputs."""
        process, regression = cls.for_fitting(ensemble, form), ensemble.regression(form)
        labels = np.split(
            np.array(ensemble.forms[form].hyperparameter_names(names)), np.cumsum(process.marginal.sizes)[:-1]
        )
        coords, prior = dict(zip(Hyperparameters._fields, map(np.ndarray.tolist, labels), strict=True)), process.prior
        if (rows := regression.rows and TrainingRows(regression)) and not regression.known_scale:
            coords["noise_profile"] = list(PROFILE_TERMS)
            prior = prior._replace(noise_profile=Normal(0 * PROFILE_SCALES, PROFILE_SCALES))
        if rows and (local := regression.form.local):
            site = "unit_scale" if regression.form.per_unit else "autoregressive_scale"
            coords[site], prior = local.scale_names(names), prior._replace(**{site: local.prior})
        whole = Whole(
            regression, centre, rows, {AXES[site]: own for site, own in coords.items() if site in AXES and own}
        )
        return replace(process, prior=prior, target_sd=target_sd, whole=whole)

    @property
    def sizes(self) -> dict[str, int]:
        """The number of values in each site that the model has."""
        known = self.whole is not None and self.whole.regression.known_scale
        free = self.whole is not None and not (known or self.whole.regression.unit_overall)
        sizes = {"overall_scale": int(free), "noise": int(not known)}
        sizes |= {site: len(getattr(self.prior, site).mean) for site in AXES}
        return {site: size for site, size in sizes.items() if size}

    @property
    def coords(self) -> dict[str, list[str]]:
        """With `dims`, what `arviz.from_numpyro` needs to label the sites."""
        return self.whole.coords if self.whole else {}

    @property
    def dims(self) -> dict[str, list[str]]:
        return {site: [AXES[site]] for site in self.sizes if site in AXES}

    def unconstrained(self, vector: Array) -> dict[str, Array]:
        """The sites in a vector of all their values, as NumPyro's samplers have them: each positive one as its log."""
        parts = zip(self.sizes, jnp.split(vector, np.cumsum(list(self.sizes.values()))[:-1]), strict=True)
        return {site: values if site in AXES else values[0] for site, values in parts}

    def vector(self, sites: Sites) -> Array:
        """The inverse of that, from the sites' own values."""
        each = ((site, jnp.ravel(getattr(sites, site))) for site in self.sizes)
        return jnp.concatenate([jnp.log(values) if site in POSITIVE_SITES else values for site, values in each])

    def completed(self, values: dict[str, Array]) -> Sites:
        """The values of the sites that the model has, with those that it takes for the others."""
        fixed = {"overall_scale": self.target_sd, "noise": self.target_sd * jnp.exp(self.prior.noise.mean)}
        return Sites(**dict.fromkeys(AXES, jnp.zeros(0)) | fixed | values)

    def given(self, sites: Sites) -> "Given":
        return Given(self, sites)

    def padded(self) -> tuple["ModalProcess", np.ndarray]:
        """The same model for fitting in one of a few shapes, and the places of its own hyperparameters in that."""
        marginal, (n_inputs, count, n_borders) = self.marginal, self.marginal.levels.shape
        inputs, borders = _slot(n_inputs, INPUT_SLOTS), _slot(n_borders, (128 if n_inputs == 1 else 24,))
        others = len(marginal.kernels) - 2 * inputs
        # A form is small in every way or in none.
        large = n_inputs > 1 or count > OBSERVATION_SLOTS[0] or others > OTHER_SLOTS[0]
        size = _slot(count, OBSERVATION_SLOTS[large:])
        n_kernels = 2 * inputs + _slot(others, OTHER_SLOTS[large and n_inputs == 1 :])
        if term := marginal.formula:
            inputs, n_kernels, size = n_inputs, len(marginal.kernels), _slot(count, FORMULA_SLOTS)
            term = term.padded(_slot(len(term.reference), ROW_SLOTS), size)
        real = _pad(marginal.real, size)
        marginal = marginal._replace(
            z=_pad(marginal.z, size),
            real=real,
            kernels=_pad(marginal.kernels, n_kernels, size, size),
            fixed=_pad(marginal.fixed, size, size) + np.diag(1 - real),
            levels=_pad(marginal.levels, inputs, size, borders),
            offset=_pad(marginal.offset, inputs, borders),
            share=_pad(marginal.share, inputs, borders),
            anchor=_pad(marginal.anchor, inputs),
            log_span=_pad(marginal.log_span, inputs),
            formula=term,
        )

        def spread_out(prior: Sites) -> dict[str, np.ndarray]:
            if term:
                return {"scale": prior.scale, "formula": prior.formula}
            parameters = _pad(prior.trend_parameter.reshape(-1, n_inputs), N_PARAMETERS, inputs).ravel()
            return {
                "scale": _pad(prior.scale, n_kernels),
                "formula": prior.formula,
                "trend_scale": _pad(prior.trend_scale, inputs),
                "trend_parameter": parameters,
            }

        mean, sd = (spread_out(Sites._make(one and one[at] for one in self.prior)) for at in range(2))
        # The padding has standard normal priors, and no likelihood.
        prior = self.prior._replace(**{site: Normal(mean[site], sd[site] + (sd[site] == 0)) for site in mean})
        return replace(self, marginal=marginal, prior=prior), np.flatnonzero(np.concatenate([[1], *sd.values()]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Given:
    """The densities of the ring weights and of the standardised rows, given values of the hyperparameter sites.

    Each is compiled as a whole. NumPyro runs a model step by step at first, which would compile hundreds of steps.
    """

    process: ModalProcess
    sites: Sites

    @_compiled
    def weight_prior(self) -> dist.Distribution:
        """Over the weights that the rows see, in the units of the sites."""
        factor = self.sites.overall_scale * self._prior_factor
        return dist.MultivariateNormal(jnp.zeros(len(factor)), scale_tril=factor, validate_args=False)

    @_compiled
    def weight_posterior(self) -> dist.Distribution:
        """Its means and sds are the method's mu_t and sigma_t."""
        (root, z), factor, noise = self._whitened, self._prior_factor, jnp.exp(self._relative.noise)
        upper = jnp.linalg.qr(jnp.concatenate([seen := root @ factor / noise, jnp.eye(len(factor))]), mode="r")
        spread, gain = (solve_triangular(upper, part.T, trans=1) for part in (factor, seen))
        return gaussian_from(
            self.process.target_sd * spread.T @ (gain @ z) / noise, self.sites.overall_scale * spread.T
        )

    @_compiled
    def log_likelihood(self, weights: Array | None) -> tuple[Array, Array]:
        """That of the rows, at these weights or with them integrated out; and the log evidence for the hyperparameters
        of K, less its value at their posterior mean."""
        process, marginal = self.process, self._resummed.marginal
        if process.whole is None:
            return self._evidence, self._evidence
        centre = Hyperparameters._make(map(jnp.asarray, marginal.unpack(process.whole.centre)))
        evidence = self._evidence - marginal.log_evidence(centre, *marginal.terms(process.trend, centre))
        return self._integrated() if weights is None else self._at(weights), evidence

    @_compiled
    def kl_to_prior(self) -> Array:
        return self.process.marginal.kl_to_prior(self.process.trend, self._relative)

    def _at(self, weights: Array) -> Array:
        (root, z), marginal, noise = self._whitened, self._resummed.marginal, self.sites.noise / self.process.target_sd
        squares = jnp.sum((z - root @ weights / self.process.target_sd) ** 2) + marginal.remainder(self._relative)
        return self._resummed.constant - marginal.n_rows * jnp.log(noise) - squares / noise**2 / 2

    def _integrated(self) -> Array:
        marginal, (quadratic, log_determinant) = self._resummed.marginal, self._terms
        overall = self.sites.overall_scale / self.process.target_sd
        log_determinant += self._resummed.log_determinant + 2 * marginal.n_rest * self._relative.noise
        squares = marginal.squares(self._relative, quadratic) / overall**2
        return self._resummed.constant - marginal.n_rows * jnp.log(overall) - (log_determinant + squares) / 2

    @cached_property
    def _relative(self) -> Hyperparameters:
        sites, (*_, n_inputs, n_parameters) = self.sites, self.process.marginal.sizes
        noise, scale, trend = (
            jnp.log(one / sites.overall_scale) for one in (sites.noise, sites.scale, sites.trend_scale)
        )
        parameters = jnp.pad(sites.trend_parameter, (0, n_parameters - len(sites.trend_parameter)))
        return Hyperparameters(
            noise, scale, sites.formula, jnp.pad(trend, (0, n_inputs - len(trend))), parameters
        ).bounded()

    @cached_property
    def _resummed(self) -> Resummed:
        whole, sites = self.process.whole, self.sites
        if whole is None or whole.rows is None:
            return Resummed.unchanged(self.process.marginal, whole.regression if whole else None)
        return whole.rows.resummed(
            sites.noise_profile, jnp.append(sites.unit_scale, sites.autoregressive_scale) / sites.noise
        )

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        return self._resummed.marginal.terms(self.process.trend, self._relative)

    @cached_property
    def _evidence(self) -> Array:
        return self._resummed.marginal.log_evidence(self._relative, *self._terms)

    @cached_property
    def _regression(self) -> Regression:
        if self.process.whole is None:
            raise ValueError("this process has no ring weights; pass collapsed=True")
        return self.process.whole.regression

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """R and z, for which z = R w + noise says all that the rows do about the weights that they see."""
        regression, whiten = self._regression, self._resummed.whiten
        root = regression.reduced.root[:, regression.ridge > 0]
        return whiten @ root, whiten @ self._resummed.marginal.observations(self._relative)

    @cached_property
    def _prior_factor(self) -> Array:
        regression, variances = self._regression, jnp.exp(2 * self._relative.scale)
        trend = regression.trend_factor(self.process.trend, self._relative)
        total = trend @ trend.T + np.diag(regression.ridge)
        for kernel in kernels_of(regression.form, self._resummed.innovation_profile):
            total = total.at[kernel.weights, kernel.weights].add(kernel.matrix * kernel.variance(variances))
        total = total[np.ix_(regression.ridge > 0, regression.ridge > 0)]
        return jnp.linalg.cholesky(total * (1 + 1e-13 * jnp.eye(len(total))))


def require_double_precision() -> None:
    if jnp.zeros(()).dtype != np.float64:
        raise ValueError("the modal recurrence needs double precision: run it under `with jax.enable_x64(True):`")


def gaussian_from(mean: Array, factor: Array) -> dist.Distribution:
    """N(mean, factor factor')."""
    triangle = jnp.linalg.qr(factor.T, mode="r").T
    return dist.MultivariateNormal(mean, scale_tril=triangle * jnp.sign(jnp.diag(triangle)), validate_args=False)


def _slot(size: int, slots: tuple[int, ...]) -> int:
    return next((slot for slot in slots if size <= slot), -(-size // slots[-1]) * slots[-1])


def _pad(values: np.ndarray, *shape: int) -> np.ndarray:
    found = np.zeros(shape, values.dtype)
    found[tuple(map(slice, values.shape))] = values
    return found
