"""What a user's formula sees as it runs: its inputs, and the values that its sites are given."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from wc_bayes.model.rings import Array
from wc_bayes.names import list_names, quote


class FormulaError(ValueError):
    """Worded for the user."""


class Inputs(dict[str, Array]):
    """Each numeric input by name. A category gives its integer `codes`, and `levels` has the number of its levels.

    Those must be asked for by name, so that a formula that loops over its inputs never takes codes for quantities.
    """

    def __init__(self, numbers: Mapping[str, Array], codes: Mapping[str, Array], levels: Mapping[str, int]) -> None:
        super().__init__(numbers)
        self.codes, self.levels, self.read = codes, levels, set[str]()

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.codes

    def __missing__(self, name: str) -> Array:
        if name not in self.codes:
            raise FormulaError(f"the formula asks for {name!r}, and its inputs are {list_names([*self, *self.codes])}")
        self.read.add(name)
        return self.codes[name]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def plate(self, column: str) -> Any:
        """A NumPyro plate over the levels of a category, in the order of their codes."""
        if self[column] is not None and column not in self.levels:
            raise FormulaError(
                f"the formula has a plate over {quote(column)}, which holds numbers; name it with unit={column!r}, or "
                'convert it with astype("category")'
            )
        return numpyro.plate(column, self.levels[column])


class _AnyInputs(Inputs):
    """Every name is a category of one level."""

    def __missing__(self, name: str) -> Array:
        return jnp.zeros(1, int)

    def plate(self, column: str) -> Any:
        self.levels = {**self.levels, column: 1}
        return super().plate(column)


def plated_columns(code: Callable[..., Any]) -> set[str]:
    """Those of the function's plates, before the columns are known. Any error that it has is reported by its trace."""
    inputs = _AnyInputs({}, {}, {})

    def run() -> None:
        with handlers.block(), handlers.seed(rng_seed=0):
            code(inputs)

    with suppress(Exception):
        jax.eval_shape(run)
    return set(inputs.levels)


class Renewal(NamedTuple):
    """For each category: whether the sites in its plate are to be drawn afresh, and a random key for that."""

    wanted: dict[str, Array]
    keys: dict[str, Array]


class Sites(Messenger):
    """Gives each site the next of the unconstrained `parameters`, or without those lets it draw from its prior.

    Attributes:
        free, values: Each sampled site's unconstrained values; and those of every site, in the user's units.
        plates: For each site, the plate on each axis that has one, counted from the last.
        log_prior: The density of the unconstrained parameters.
        log_spreads: With `spreads`, for each sampled site in a plate, minus that density at one fixed draw of it. Up
            to a constant, that is the log of its prior's sd, added over its values.
    """

    def __init__(
        self, parameters: Array | None = None, renewal: Renewal | None = None, *, spreads: bool = False
    ) -> None:
        super().__init__()
        self.given = parameters
        self.renewal = renewal
        self.spreads = spreads
        self.log_prior = jnp.zeros(())
        self.free: dict[str, Array] = {}
        self.values: dict[str, Array] = {}
        self.plates: dict[str, dict[int, str]] = {}
        self.log_spreads: dict[str, Array] = {}

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "param" or site.get("is_observed"):
            raise FormulaError(
                f"the formula's site {quote(site['name'])} is observed, a factor or a param; it should only sample its "
                "parameters from their priors, and return the curve"
            )
        if site["type"] != "sample":
            return
        if site["fn"].support.is_discrete:
            raise FormulaError(f"the formula's site {quote(site['name'])} is discrete, and all must be continuous")
        if self.given is not None:
            site["value"] = self._next_value(site)

    def postprocess_message(self, site: dict[str, Any]) -> None:
        if site["type"] not in ("sample", "deterministic"):
            return
        name, event = site["name"], site["fn"].event_dim if site["type"] == "sample" else 0
        if name in self.values:
            raise FormulaError(f"the formula has two sites named {quote(name)}")
        self.values[name] = site["value"]
        self.plates[name] = {frame.dim - event: frame.name for frame in site.get("cond_indep_stack", ())}
        if site["type"] == "sample" and self.given is None:
            self.free[name] = biject_to(site["fn"].support).inv(site["value"])

    def _next_value(self, site: dict[str, Any]) -> Array:
        prior, sample_shape = site["fn"], site["kwargs"]["sample_shape"]
        transform, used = biject_to(prior.support), sum(one.size for one in self.free.values())
        shape = transform.inverse_shape(prior.shape(sample_shape))
        free = self.given[used : used + math.prod(shape)].reshape(shape)  # type: ignore[index]

        def drawn(key: Array) -> Array:
            return transform.inv(prior.sample(key, sample_shape))

        def log_density(free: Array) -> Array:
            value = transform(free)
            return jnp.sum(prior.log_prob(value)) + jnp.sum(transform.log_abs_det_jacobian(free, value))

        plates = [frame.name for frame in site["cond_indep_stack"]]
        if self.spreads and plates:
            self.log_spreads[site["name"]] = -log_density(drawn(jax.random.key(0)))
        elif self.renewal and (renewed := [name for name in plates if name in self.renewal.keys]):
            key = jax.random.key(len(self.free))
            for name in renewed:
                key = jax.random.fold_in(key, jax.random.bits(self.renewal.keys[name], dtype=jnp.uint32))
            free = jnp.where(jnp.array([self.renewal.wanted[name] for name in renewed]).any(), drawn(key), free)
        self.free[site["name"]] = free
        self.log_prior += log_density(free)
        return transform(free)
