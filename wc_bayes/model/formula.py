"""A user's NumPyro function, as a curve and a prior density over one vector of unconstrained parameters."""

import hashlib
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from wc_bayes.model.compiling import quick_jit
from wc_bayes.model.formula_sites import FormulaError, Inputs, Renewal, Sites
from wc_bayes.model.rings import Array

# It is evaluated in blocks of so many draws and rows, so that it is compiled once.
BLOCK_DRAWS, BLOCK_ROWS = 64, 256
# The formulas whose compiled code is kept.
KEPT = 64


class Formula:
    """The function is traced once, for one row. So it stays as it was, whatever becomes of the variables that it uses,
    and two that compute the same are equal and share their compiled code.

    A row has the numeric inputs in the order of `names`, and then a code for each category in `levels`, which has the
    number of its levels. `example` has a few rows, on which it is checked.

    Attributes:
        owners: The site that each parameter belongs to.
        axes: For each site that does not depend on the rows, the category along each of its axes, or "".
        read: The categories whose codes or plates it asks for.
        plated: The sampled sites that lie in a plate.
        first_level: For each parameter, the place of the one that has its role at the first level of its plates.
    """

    axes: dict[str, tuple[str, ...]]

    def __init__(
        self,
        code: Callable[..., Any],
        names: tuple[str, ...],
        example: np.ndarray,
        levels: dict[str, int] | None = None,
    ) -> None:
        self.code, self.names, self.example, self.levels = code, names, example, levels or {}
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

    def has_plate(self, column: str) -> bool:
        return any(column in self.axes[site] for site in self.plated)

    def curve(self, parameters: Array, rows: Array) -> Array:
        """In JAX, for one vector of parameters."""
        return jax.vmap(lambda row: _evaluated(self._row, parameters, row)[0][0])(jnp.asarray(rows))

    def log_prior(self, parameters: Array) -> Array:
        return _evaluated(self._row, parameters, jnp.asarray(self.example[0]))[1]

    def log_spreads(self, parameters: Array) -> Array:
        """As `Sites` has them, in the order of `plated`."""
        return jnp.array(_evaluated(self._spreads, parameters) if self.plated else [], float)

    def curves(self, parameters: np.ndarray, rows: np.ndarray, seeds: np.ndarray | int = 0) -> np.ndarray:
        """(draws, rows), in NumPy. A level that was never seen draws its sites from its plate, by each draw's seed."""
        found, renewals = np.empty((len(parameters), len(rows))), self.renewals(rows)
        drawn = np.column_stack([parameters, np.broadcast_to(seeds, len(parameters))])
        for renewal in np.unique(renewals, axis=0) if renewals.any() else np.zeros((1, len(self.levels)), int):
            places = np.flatnonzero((renewals == renewal).all(axis=1))
            function = partial(self.call, _new_curves, renewal) if renewal.any() else partial(self.call, _curves)
            for draws, some in _blocks(drawn, BLOCK_DRAWS if len(parameters) > 1 else 1):
                for own, block in _blocks(rows[places], BLOCK_ROWS):
                    found[draws, places[own]] = function(some, block)[: len(found[draws]), : len(places[own])]
        return found

    def renewals(self, rows: np.ndarray) -> np.ndarray:
        """(rows, categories): 0 for a level that was seen, or of a category that is not read.

        One fresh draw of a plate serves as many new levels as it has places, and this numbers those draws from 1.
        """
        counts = np.array(list(self.levels.values()), int)
        return (
            rows[:, len(self.names) :].astype(int)
            // counts
            * np.array([name in self.read for name in self.levels], int)
        )

    def described(self, parameters: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The log prior of each draw, and its sites' values in the user's units."""
        log_prior, *values = self.by_draw(_described, parameters)
        return log_prior, dict(zip(self.axes, values, strict=True))

    def from_prior(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self.by_draw(_drawn, generator.integers(2**31, size=count))[0]

    def by_draw(self, function: Callable[..., Any], draws: np.ndarray, *arguments: Any) -> list[np.ndarray]:
        """As `call`, for a function of a block of draws that gives a list of arrays."""
        blocks = [self.call(function, some, *arguments) for _, some in _blocks(draws, BLOCK_DRAWS)]
        return [np.concatenate(parts)[: len(draws)] for parts in zip(*blocks, strict=True)]

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(self, *arguments)`, compiled."""
        with jax.enable_x64(True):
            return jax.device_get(_compiled(function, self)(*arguments))

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._fingerprint == other._fingerprint

    def __reduce__(self) -> tuple[type, tuple]:
        return Formula, (self.code, self.names, self.example, self.levels)

    def _run(self, sites: Sites, rows: Array, seed: Array = 0) -> Array:
        numbers, codes = jnp.split(jnp.asarray(rows).T, [len(self.names)])
        inputs = Inputs(
            dict(zip(self.names, numbers, strict=True)),
            dict(zip(self.levels, codes.astype(int), strict=True)),
            self.levels,
        )
        with handlers.block(), handlers.seed(rng_seed=jax.random.key(seed)), sites:
            curve = self.code(inputs)
        if not isinstance(curve, jax.Array | np.ndarray | float) or np.shape(curve) not in ((), (len(rows),)):
            what = f"the shape {curve.shape}" if hasattr(curve, "shape") else repr(curve)[:40]
            hint = "; index a plate's site by the codes, as site[x[column]]" * any(sites.plates.values())
            raise FormulaError(
                f"the formula must return one value for each row; for {len(rows)} rows it gave {what}{hint}"
            )
        self.read = inputs.read
        return jnp.broadcast_to(curve, len(rows)).astype(float)

    def _trace(self) -> None:
        row = self.example[:1]

        def draw(seed: Array) -> list[Array]:
            self._run(sites := Sites(), row, seed)
            if not sites.free:
                raise FormulaError("the formula has no parameter; give it one with numpyro.sample")
            self._note(sites)
            return [_flat(sites.free.values())]

        def shapes(rows: Array) -> list[dict[str, Array]]:
            self._run(sites := Sites(), rows)
            return [sites.free, sites.values]

        def evaluate(parameters: Array, rows: Array) -> list[Array]:
            curve = self._run(sites := Sites(parameters), rows)
            return [curve, sites.log_prior, *(jnp.asarray(sites.values[name], float) for name in self.axes)]

        def spreads(parameters: Array) -> list[Array]:
            self._run(sites := Sites(parameters, spreads=True), row)
            return [sites.log_spreads[name] for name in self.plated]

        def renew(parameters: Array, wanted: Array, seeds: Array) -> list[Array]:
            each = (
                dict(zip(self.levels, wanted, strict=True)),
                dict(zip(self.levels, map(jax.random.key, seeds), strict=True)),
            )
            self._run(sites := Sites(parameters, Renewal(*each)), row)
            return [_flat(sites.free.values())]

        (many, of_many), (one, of_one) = (jax.eval_shape(shapes, rows) for rows in (self.example, row))
        if many != one:
            raise FormulaError("the formula's parameters must be the same whatever the number of rows")
        self._draw = _traced(draw, 0)
        self.axes = {name: own for name, own in self.axes.items() if of_one[name].shape == of_many[name].shape}
        vector = np.zeros(len(self.owners))
        self._row = _traced(lambda parameters, own: evaluate(parameters, own[None]), vector, row[0])
        if self.plated:
            self._spreads = _traced(spreads, vector)
        if self.read:
            self._renew = _traced(renew, vector, *(np.zeros(len(self.levels), kind) for kind in (bool, np.uint32)))
        tried = self.from_prior(BLOCK_DRAWS, np.random.default_rng(0))
        together = quick_jit()(jax.vmap(lambda parameters: evaluate(parameters, self.example)[:2]))(tried)
        apart = self.curves(tried, self.example), self.described(tried)[0]
        if np.all(np.isclose(np.c_[*together], np.c_[*apart], 1e-6, 0, equal_nan=True), axis=1).mean() < 0.9:
            raise FormulaError(
                "the formula's value at a row must not depend on the other rows, as it does through a mean, a maximum "
                "or a cumulative sum; write such a number into it"
            )

    def _note(self, sites: Sites) -> None:
        """What does not depend on the parameters' values."""
        self.owners = [name for name, free in sites.free.items() for _ in range(free.size)]
        self.plated = [name for name in sites.free if sites.plates[name]]
        self.axes, first = dict[str, tuple[str, ...]](), list[np.ndarray]()
        for name, value in sites.values.items():
            # A derived site with the shape of the sites of just one plate is labelled as those are.
            alike = {
                self.axes[one] for one in self.plated if one in self.axes and sites.values[one].shape == np.shape(value)
            }
            plates = (sites.plates[name].get(at, "") for at in range(-np.ndim(value), 0))
            own = tuple(
                one if self.levels.get(one) == size else "" for one, size in zip(plates, np.shape(value), strict=True)
            )
            self.axes[name] = alike.pop() if name not in sites.free and not any(own) and len(alike) == 1 else own
        for name, free in sites.free.items():
            places = sum(map(len, first)) + np.arange(free.size).reshape(free.shape)
            index = tuple(slice(1 if one else None) for one in self.axes[name][: free.ndim])
            first.append(np.broadcast_to(places[index], free.shape).ravel())
        self.first_level = np.concatenate(first)

    @cached_property
    def _fingerprint(self) -> bytes:
        constants = b"".join(np.asarray(one).tobytes() for one in self._row[1])
        return hashlib.sha256(f"{self._row[0]}{self.levels}{self.axes}".encode() + constants).digest()


@lru_cache(KEPT)
def _compiled(function: Callable[..., Any], formula: Formula) -> Callable[..., Any]:
    return quick_jit()(partial(function, formula))


def _curves(formula: Formula, draws: Array, rows: Array) -> Array:
    """Each of the `draws` has the parameters, and then a seed."""
    return jax.vmap(formula.curve, (0, None))(draws[:, :-1], rows)


def _new_curves(formula: Formula, renewal: Array, draws: Array, rows: Array) -> Array:
    """Each draw starts the new levels at a random place, so whatever lies in no plate comes from a random level."""
    counts, first = np.array(list(formula.levels.values())), len(formula.names)

    def of_draw(draw: Array) -> Array:
        keys = jax.vmap(jax.random.fold_in)(
            jax.random.split(jax.random.key(draw[-1].astype(int)), len(counts)), renewal
        )
        seeds, start = jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys).T
        codes = jnp.where(renewal > 0, (rows[:, first:] + start) % counts, rows[:, first:])
        parameters = _evaluated(formula._renew, draw[:-1], renewal > 0, seeds)[0]
        return formula.curve(parameters, jnp.hstack([rows[:, :first], codes]))

    return jax.vmap(of_draw)(draws)


def _described(formula: Formula, parameters: Array) -> list[Array]:
    return jax.vmap(lambda one: _evaluated(formula._row, one, jnp.asarray(formula.example[0]))[1:])(parameters)


def _drawn(formula: Formula, seeds: Array) -> list[Array]:
    return jax.vmap(partial(_evaluated, formula._draw))(seeds)


def _traced(function: Callable[..., list[Array]], *arguments: Any) -> tuple:
    found = jax.make_jaxpr(function)(*arguments)
    return found.jaxpr, found.consts


def _evaluated(traced: tuple, *arguments: Array) -> list[Array]:
    return jax.core.eval_jaxpr(*traced, *arguments)


def _flat(arrays: Iterable[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(one) for one in arrays])


def _blocks(values: np.ndarray, size: int) -> list[tuple[slice, np.ndarray]]:
    """The last is filled up with repeats."""
    starts = range(0, len(values), size)
    return [(slice(at, at + size), values[np.minimum(np.arange(at, at + size), len(values) - 1)]) for at in starts]
