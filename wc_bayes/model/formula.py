"""A user's NumPyro function, as a curve and a prior density over one vector of unconstrained parameters."""

import hashlib
import math
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from wc_bayes.model.rings import Array
from wc_bayes.names import list_names, quote

# It is evaluated in blocks of so many draws and rows, so that it is compiled once.
BLOCK_DRAWS, BLOCK_ROWS = 64, 256
# The formulas whose compiled code is kept.
KEPT = 64


class FormulaError(ValueError):
    """Worded for the user."""


class Inputs(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise FormulaError(
            f"the formula asks for {name!r}, and its inputs are {list_names(list(self))}. Categories are not among "
            "them: each level gets an offset, and each unit its own departure"
        )


class _Sites(Messenger):
    """Gives each site the next of the parameters. Without them, it collects those of the sites' own draws."""

    def __init__(self, parameters: Array | None) -> None:
        super().__init__()
        self.given, self.used, self.log_prior = parameters, 0, jnp.zeros(())
        self.drawn: dict[str, Array] = {}
        self.values: dict[str, Array] = {}

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "param" or site.get("is_observed"):
            raise FormulaError(
                f"the formula's site {quote(site['name'])} is observed, a factor or a param; it should only sample its "
                "parameters from their priors, and return the curve"
            )
        if site["type"] != "sample":
            return
        if (prior := site["fn"]).support.is_discrete:
            raise FormulaError(f"the formula's site {quote(site['name'])} is discrete, and all must be continuous")
        if self.given is not None:
            transform = biject_to(prior.support)
            shape = transform.inverse_shape(prior.shape(site["kwargs"]["sample_shape"]))
            free = self.given[self.used : self.used + math.prod(shape)].reshape(shape)
            site["value"], self.used = (value := transform(free)), self.used + free.size
            self.log_prior += jnp.sum(prior.log_prob(value)) + jnp.sum(transform.log_abs_det_jacobian(free, value))

    def postprocess_message(self, site: dict[str, Any]) -> None:
        if site["type"] in ("sample", "deterministic"):
            if site["name"] in self.values:
                raise FormulaError(f"the formula has two sites named {quote(site['name'])}")
            self.values[site["name"]] = site["value"]
        if site["type"] == "sample" and self.given is None:
            self.drawn[site["name"]] = jnp.ravel(biject_to(site["fn"].support).inv(site["value"]))


class Formula:
    """The function is traced once, for one row. So it stays as it was, whatever becomes of the variables that it uses,
    and two that compute the same are equal and share their compiled code.

    A row has the inputs in the order of `names`. `example` has a few, on which it is checked.
    """

    def __init__(self, code: Callable[..., Any], names: tuple[str, ...], example: np.ndarray) -> None:
        self.code, self.names, self.example = code, names, example
        with jax.enable_x64(True):
            try:
                self._trace()
            except FormulaError:
                raise
            except Exception as error:
                raise ValueError(
                    f"the formula failed with {type(error).__name__}: {str(error).strip().partition(chr(10))[0]}. It "
                    "needs proper priors, and must compute with jax.numpy, with jnp.where in place of if"
                ) from error

    def curve(self, parameters: Array, rows: Array) -> Array:
        """In JAX, for one vector of parameters."""
        return jax.vmap(lambda row: self._evaluate(parameters, row)[0])(rows)

    def log_prior(self, parameters: Array) -> Array:
        return self._evaluate(parameters, self.example[0])[1]

    def curves(self, parameters: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(draws, rows), in NumPy."""
        found = np.empty((len(parameters), len(rows)))
        for draws, some in _blocks(parameters, BLOCK_DRAWS if len(parameters) > 1 else 1):
            for own, block in _blocks(rows, BLOCK_ROWS):
                part = found[draws, own]
                part[...] = np.asarray(self.call(_curves, some, block))[: len(part), : part.shape[1]]
        return found

    def described(self, parameters: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The log prior of each draw, and its sites' values in the user's units."""
        blocks = [self.call(_described, some) for _, some in _blocks(parameters, BLOCK_DRAWS)]
        log_prior, *values = (np.concatenate(parts)[: len(parameters)] for parts in zip(*blocks, strict=True))
        return log_prior, dict(zip(self.sites, values, strict=True))

    def from_prior(self, count: int, generator: np.random.Generator) -> np.ndarray:
        seeds = generator.integers(2**31, size=count)
        return np.concatenate([self.call(_drawn, some) for _, some in _blocks(seeds, BLOCK_DRAWS)])[:count]

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(self, *arguments)`, compiled."""
        with jax.enable_x64(True):
            return jax.device_get(_compiled(function, self)(*arguments))

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._fingerprint == other._fingerprint

    def __reduce__(self) -> tuple[type, tuple]:
        return Formula, (self.code, self.names, self.example)

    def _run(self, sites: _Sites, rows: Array, seed: Array = 0) -> Array:
        with handlers.block(), handlers.seed(rng_seed=jax.random.key(seed)), sites:
            curve = self.code(Inputs(zip(self.names, jnp.asarray(rows).T, strict=True)))
        if not isinstance(curve, jax.Array | np.ndarray | float) or np.shape(curve) not in ((), (len(rows),)):
            what = f"the shape {curve.shape}" if hasattr(curve, "shape") else repr(curve)[:40]
            raise FormulaError(f"the formula must return one value for each row; for {len(rows)} rows it gave {what}")
        return jnp.broadcast_to(curve, len(rows)).astype(float)

    def _trace(self) -> None:
        def draw(seed: Array, rows: Array) -> tuple[Array, dict[str, Array]]:
            self._run(sites := _Sites(None), rows, seed)
            if not sites.drawn:
                raise FormulaError("the formula has no parameter; give it one with numpyro.sample")
            self.owners = [name for name, free in sites.drawn.items() for _ in range(free.size)]
            self.sites = list(sites.values)
            return jnp.concatenate(list(sites.drawn.values())), sites.values

        def evaluate(parameters: Array, rows: Array) -> list[Array]:
            curve = self._run(sites := _Sites(parameters), rows)
            return [curve, sites.log_prior, *(jnp.asarray(sites.values[name], float) for name in self.sites)]

        (many, of_many), (one, of_one) = (jax.eval_shape(draw, 0, rows) for rows in (self.example, self.example[:1]))
        if one.shape != many.shape:
            raise FormulaError("the formula's parameters must be the same whatever the number of rows")
        self._draw = jax.make_jaxpr(lambda seed: draw(seed, self.example[:1])[0])(0)
        self.sites = [name for name in self.sites if of_one[name].shape == of_many[name].shape]
        self._row = jax.make_jaxpr(lambda parameters, row: evaluate(parameters, row[None]))(one, self.example[0])
        tried = self.from_prior(BLOCK_DRAWS, np.random.default_rng(0))
        together = jax.jit(jax.vmap(lambda parameters: evaluate(parameters, self.example)[:2]))(tried)
        apart = self.curves(tried, self.example), self.described(tried)[0]
        if np.all(np.isclose(np.c_[*together], np.c_[*apart], 1e-6, 0, equal_nan=True), axis=1).mean() < 0.9:
            raise FormulaError(
                "the formula's value at a row must not depend on the other rows, as it does through a mean, a maximum "
                "or a cumulative sum; write such a number into it"
            )

    def _evaluate(self, parameters: Array, row: Array) -> list[Array]:
        curve, *rest = jax.core.eval_jaxpr(self._row.jaxpr, self._row.consts, parameters, jnp.asarray(row))
        return [curve[0], *rest]

    @cached_property
    def _fingerprint(self) -> bytes:
        constants = b"".join(np.asarray(one).tobytes() for one in self._row.consts)
        return hashlib.sha256(str(self._row.jaxpr).encode() + constants).digest()


@lru_cache(KEPT)
def _compiled(function: Callable[..., Any], formula: Formula) -> Callable[..., Any]:
    return jax.jit(partial(function, formula))


def _curves(formula: Formula, parameters: Array, rows: Array) -> Array:
    return jax.vmap(formula.curve, (0, None))(parameters, rows)


def _described(formula: Formula, parameters: Array) -> list[Array]:
    return jax.vmap(lambda one: formula._evaluate(one, formula.example[0])[1:])(parameters)


def _drawn(formula: Formula, seeds: Array) -> Array:
    return jax.vmap(lambda seed: jax.core.eval_jaxpr(formula._draw.jaxpr, formula._draw.consts, seed)[0])(seeds)


def _blocks(values: np.ndarray, size: int) -> list[tuple[slice, np.ndarray]]:
    """The last is filled up with repeats."""
    starts = range(0, len(values), size)
    return [(slice(at, at + size), values[np.minimum(np.arange(at, at + size), len(values) - 1)]) for at in starts]
