"""The default model, as a NumPyro program. docs/model.md explains it, and docs/code.md says what calls it.

This is the model of one form: a set of parts, a trend, and a transformation of x and of y. A fit averages over several
forms. In each, the curve is a sum of linear Gaussian parts, whose weights follow a recurrence from ring to ring:

    hyperparameters ~ their priors             the sites from `overall_scale` to `formula`
    ring_weights    ~ Normal(0, K)             K is the sum of scale^2 kernel, over the kernels of all the parts
    link(y)         ~ Normal(X ring_weights, noise^2 V)

The deterministic trend is one of those kernels, and X is the design matrix. V says how the noise varies along the
input, and holds what a fleet's units or the autoregressive terms add to each row, since those have too many weights to
sample. A likelihood that is not Gaussian enters by its Gaussian approximation.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from wc_bayes.model.modal.priors import PROFILE_FREEDOM, SCALE_ROWS, Normal
from wc_bayes.model.modal.process import AXES, ModalProcess, Sites, require_double_precision
from wc_bayes.model.rings import Array


def ring_model(process: ModalProcess, *, collapsed: bool = False) -> None:
    """WeightCaster: a Gaussian over `ring_weights`, and the factors `linearised_predictive` and `kl_to_prior`.

    Every scale is an sd in the units of the target, or of its logarithm or its root if the form has that link. A site
    that the form has no use for is left out. `process.coords` labels each axis. The derived site `dynamics` has all
    the hyperparameters in one vector, with the scales as logarithms.

    Args:
        process: From `WeightCaster.to_numpyro`.
        collapsed: Integrate `ring_weights` out, which is exact. MCMC then mixes far better.
    """
    require_double_precision()
    prior = process.prior  # A mean and an sd for each site; for a scale, those of its logarithm.

    # All the sds may be larger or smaller together. The fit integrates this factor out, and measures them against it.
    overall = process.target_sd
    if "overall_scale" in process.sizes:
        variance = dist.InverseGamma(SCALE_ROWS / 2, SCALE_ROWS / 2 * process.target_sd**2)
        overall = numpyro.sample(
            "overall_scale", dist.TransformedDistribution(variance, dist.transforms.PowerTransform(0.5))
        )

    # The noise has a typical sd, unless the likelihood fixes it, and a profile that tilts and bends it across the data.
    noise = overall * jnp.exp(prior.noise.mean)
    if "noise" in process.sizes:
        noise = numpyro.sample("noise", _log_normal(overall, prior.noise))
    profile = _each("noise_profile", dist.StudentT(PROFILE_FREEDOM, *prior.noise_profile, validate_args=False))

    # Each kernel of each part has a scale: the random walk, the damped slope, a cycle, a driver, an effect.
    scale = _each("scale", _log_normal(overall, prior.scale))

    # The deterministic trend in each input has a scale too, and parameters for its shape, such as a log rate.
    trend_scale = _each("trend_scale", _log_normal(overall, prior.trend_scale))
    trend_parameter = _each("trend_parameter", dist.Normal(*prior.trend_parameter, validate_args=False))

    # Each way in which a fleet's units differ has a scale. So does each autoregressive term, relative to the noise.
    unit_scale = _each("unit_scale", _log_normal(overall, prior.unit_scale))
    autoregressive_scale = _each("autoregressive_scale", _log_normal(noise, prior.autoregressive_scale))

    # A user's formula has standardised parameters, and a factor that puts the user's own prior on them.
    formula = _each("formula", dist.Normal(*prior.formula, validate_args=False))
    if process.marginal.formula is not None:
        numpyro.factor("formula_prior", process.marginal.formula.log_prior(formula))

    sites = Sites(
        overall, noise, scale, formula, trend_scale, trend_parameter, profile, unit_scale, autoregressive_scale
    )
    if process.whole is not None:  # That is so in the program that `to_numpyro` returns, and not inside the fit.
        numpyro.deterministic("dynamics", process.vector(sites))
    given = process.given(sites)
    weights = None if collapsed else numpyro.sample("ring_weights", given.weight_prior())
    log_likelihood, log_evidence = given.log_likelihood(weights)

    # More rows say less and less about what lasts beyond them, so the likelihood is tempered:
    #     p(y | weights, hyperparameters) * p(y | hyperparameters of K)^(power - 1).
    # Those hyperparameters then learn from the rows to that power, while the weights learn from them in full.
    numpyro.factor("linearised_predictive", log_likelihood + (process.power - 1) * log_evidence)
    numpyro.factor("kl_to_prior", -process.beta * given.kl_to_prior() if process.beta else 0.0)


def _each(site: str, distribution: dist.Distribution) -> Array:
    """An array site on its own labelled axis, or nothing if that axis is empty."""
    if not distribution.batch_shape[0]:
        return jnp.zeros(0)
    with numpyro.plate(AXES[site], distribution.batch_shape[0]):
        return numpyro.sample(site, distribution)


def _log_normal(reference: Array, prior: Normal) -> dist.Distribution:
    """For a scale whose log ratio to the `reference` has that prior."""
    return dist.LogNormal(jnp.log(reference) + prior.mean, prior.sd, validate_args=False)
