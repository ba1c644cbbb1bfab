"""A chain of rings along one input: a level at each border, which follows a trend and wanders around it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Labels, Mode
from wc_bayes.model.modal.parts.base import RIDGE, STATE_RIDGE, Future, Named, Part
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.trends.base import Edge
from wc_bayes.model.modal.rings import Between, Past, Rings
from wc_bayes.model.modal.wander import N_EDGES, Wander, wander_kernels
from wc_bayes.model.rings import EDGE, Points

# A step that has happened may happen again. The log of its chance to add to the walk, as a median and spread.
STEP_AGAIN = (-3.0, 1.2)


@dataclass(frozen=True, eq=False)
class Chain(Part):
    """Its weights are the trend's `states`, the passing slope at both `edges`, and the `levels`.

    The rows see only the levels, so forms that differ in their trends share their sums.

    Attributes:
        anchor: The position at which it starts.
        reversion: The rate at which a passing slope fades.
        n_states, n_parameters: Room for the shapes and the parameters of any trend that is offered.
        alone: Whether no other chain is added to it.
        walks: False where swings carry the random walk, on finer rings.
        step_sd: The root sum of squares of the steps found along it.
    """

    rings: Annotated[Rings, schema.Record.of(Rings)]
    anchor: Annotated[float, schema.Number()]
    reversion: Annotated[float, schema.Number(low=schema.POSITIVE)]
    trend: Annotated[str, schema.Text(*TRENDS)]
    n_states: Annotated[int, schema.Whole(1, 16)]
    n_parameters: Annotated[int, schema.Whole(1, 16)]
    alone: Annotated[bool, schema.Flag()] = True
    walks: Annotated[bool, schema.Flag()] = True
    step_sd: Annotated[float, schema.Number(low=0)] = 0.0

    @property
    def states(self) -> slice:
        return slice(0, self.n_states)

    @property
    def edges(self) -> slice:
        return slice(self.n_states, self.n_states + N_EDGES)

    @property
    def levels(self) -> slice:
        return slice(self.edges.stop, self.size)

    @property
    def size(self) -> int:
        return self.n_states + N_EDGES + len(self.rings.borders)

    @property
    def parameters(self) -> dict[str, str]:
        """The trend's, and a standard normal in each slot that it leaves spare."""
        own = TRENDS[self.trend].parameters
        return own | {f"spare {at}": "unused" for at in range(len(own), self.n_parameters)}

    @property
    def wandering(self) -> list[str]:
        return ["walk", "passing"] if self.walks else ["passing"]

    @property
    def priors(self) -> dict[str, str]:
        size = "unused" if not TRENDS[self.trend].n_shapes else "size" if self.alone else "input_size"
        return {
            "size": size,
            **self.parameters,
            **{name: name if self.walks else "record_passing" for name in self.wandering},
        }

    @property
    def key(self) -> str:
        return f"chain {self.rings.input}"

    def columns(self, points: Points) -> np.ndarray:
        return np.hstack([np.zeros((len(points.u), self.levels.start)), self.rings.columns(points)])

    def kernels(self, profile: np.ndarray) -> dict[str, np.ndarray]:
        """Of the wander. The trend's effect is not linear in its dynamics, and `Marginal` adds it."""
        walk, passing = np.zeros((2, self.size, self.size))
        own = np.s_[self.edges.start :, self.edges.start :]
        walk[own], passing[own] = wander_kernels(self.rings.borders, self.anchor, profile, self.reversion)
        return {"walk": walk, "passing": passing} if self.walks else {"passing": passing}

    def ridge(self) -> np.ndarray:
        return np.where(np.arange(self.size) < self.levels.start, STATE_RIDGE, RIDGE)

    def outer(self) -> np.ndarray:
        return np.append(np.arange(self.levels.start + 1), self.size - 1)

    def wander_variance(self, dynamics: Named) -> np.ndarray:
        """About how much it wanders over the data."""
        return self._walk(dynamics) ** 2 + np.exp(2 * dynamics["passing"]) / 4

    def outlook(self, dynamics: Named, mean: np.ndarray, future: Future) -> Named:
        """`level_sd` and `slope_sd` are the random walk and the passing slope, below and above the data."""
        size = (future.scale * np.exp(future.unseen["surprise"]))[:, None] * future.at_edges
        again = self.step_sd * np.exp(STEP_AGAIN[0] + STEP_AGAIN[1] * future.normal)
        trend, states = TRENDS[self.trend], mean[:, self.states]
        numbers = trend.numbers(self.anchor, {name: dynamics[name][:, None] for name in self.parameters})
        return {
            **numbers,
            **{name: np.exp(future.unseen[name])[:, None] for name in ("fade", "grow", "bend")},
            "walk": (self._walk(dynamics) * future.scale)[:, None],
            "profile": future.profile[None],
            "states": states,
            "reversion": np.full((len(mean), 1), self.reversion),
            "level_sd": np.hypot(self._walk(dynamics)[:, None] * size, again[:, None]),
            "slope_sd": np.hypot(np.exp(dynamics["passing"])[:, None] * size, trend.passing_slope(numbers, states)),
        }

    def roll_outs(self, outlook: Named, points: Points) -> Iterator["Slope | Bridge"]:
        yield from self.slopes(outlook, points)
        if self.rings.on_rows and (between := self.rings.between(points, outlook["profile"][0])):
            yield Bridge(between, outlook["walk"], self.levels.start)

    def slopes(self, outlook: Named, points: Points) -> Iterator["Slope"]:
        return (Slope(self, outlook, past) for past in self.rings.past(points))

    def modes(self, outlook: Named, weights: np.ndarray, unit: np.ndarray) -> list[Mode]:
        offset, reversion = np.linspace(-EDGE, EDGE, 9) - self.anchor, outlook["reversion"][:, 0]
        found = [
            *TRENDS[self.trend].modes(offset, outlook, weights[:, self.states]),
            *[("random walk", 0.0, outlook["level_sd"][:, 1])] * self.walks,
            ("passing slope", -reversion, outlook["slope_sd"][:, 1] / reversion),
        ]
        zero = np.zeros(len(weights))
        return [
            Mode(
                kind,
                self.rings.input,
                np.nan,
                zero + np.ravel(rate),
                unit * size,
                log_span=self.rings.log_span,
                clocked=bool(self.rings.clock),
            )
            for kind, rate, size in found
        ]

    def groups(self, labels: Labels, number: int) -> dict[str, np.ndarray]:
        return {f"trend({labels.chains[self.rings.input]})": np.ones(self.size, bool)}

    def readable(self, outlook: Named, weights: np.ndarray, labels: Labels, number: int) -> Named:
        name, zero = labels.chains[self.rings.input], np.zeros((len(weights), 1))
        shared = {"reversion": outlook["reversion"], "turn": outlook.get("turn", zero)} if number == 1 else {}
        own = {f"{key}({name})": outlook.get(key, zero) for key in ("growth", "level_sd", "slope_sd")}
        return {key: values[:, -1] for key, values in (shared | own).items()}

    def has_room_for(self, trend: str) -> bool:
        return TRENDS[trend].n_shapes <= self.n_states and len(TRENDS[trend].parameters) <= self.n_parameters

    def _walk(self, dynamics: Named) -> np.ndarray:
        return np.exp(dynamics["walk"]) if self.walks else 0 * dynamics["passing"]


class Bridge(NamedTuple):
    """A chain's random walk inside its rings. It depends on no weight, and goes with the level at `column`."""

    between: Between
    walk: np.ndarray
    column: int

    @property
    def rows(self) -> np.ndarray:
        return self.between.rows

    @property
    def columns(self) -> np.ndarray:
        return np.array([self.column])

    def coefficients(self) -> np.ndarray:
        return np.zeros((1, 1, len(self.rows)))

    def variance(self) -> np.ndarray:
        return self.walk**2 * self.between.variance()

    def sample(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        return self.walk * self.between.sample(len(self.walk), generator)


class Slope(NamedTuple):
    """A chain's roll-out."""

    chain: Chain
    outlook: Named
    past: Past

    @property
    def rows(self) -> np.ndarray:
        return self.past.rows

    @property
    def columns(self) -> np.ndarray:
        return np.append(np.arange(TRENDS[self.chain.trend].n_shapes), self.chain.edges.start + self.past.upper)

    def coefficients(self) -> np.ndarray:
        chain, outlook, (side, _, span) = self.chain, self.outlook, self.past
        trend, gained = TRENDS[chain.trend], []
        edge = Edge(side, chain.rings.borders[-self.past.upper] - chain.anchor, bool(chain.rings.log_span))
        at_edge = trend.shapes(np.array(edge.offset), outlook)
        for at, horizon in enumerate(trend.horizons(edge, outlook, outlook["states"])):
            bent = np.minimum(span, horizon)
            reached = edge.offset + side * bent
            straight = side * trend.slopes(reached, outlook)[at] * (span - bent)
            gained.append(trend.shapes(reached, outlook)[at] - at_edge[at] + straight)
        return np.stack(np.broadcast_arrays(*gained, side * self._wander().carried()), axis=1)

    def variance(self) -> np.ndarray:
        return self._wander().variance()

    def sample(self, generator: np.random.Generator, wanted: np.ndarray) -> np.ndarray:
        return self._wander().sample(generator)

    def _wander(self) -> Wander:
        level_sd, slope_sd = (self.outlook[name][:, [self.past.upper]] for name in ("level_sd", "slope_sd"))
        return Wander(level_sd, slope_sd, self.outlook["reversion"], self.past.span)
