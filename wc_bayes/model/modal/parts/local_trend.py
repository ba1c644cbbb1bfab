"""A local trend along one input: a deterministic trend, plus a random walk, plus a damped slope."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Eigenmode
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.parts.base import Future, Label, Named, Part, Transition
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.trends.base import Edge
from wc_bayes.model.modal.priors import STEP_AGAIN
from wc_bayes.model.modal.rings import N_EDGES, Past, Rings
from wc_bayes.model.rings import EDGE, Array, Points


@dataclass(frozen=True, eq=False)
class LocalTrend(Part):
    """Its weights are the trend's `states`, the damped slope at both `edges`, and the `levels` at the rings' borders.

    The rows see only the levels, so forms that differ in their trends share their sufficient statistics.

    Attributes:
        anchor: The position at which it starts.
        reversion: The rate at which the slope is damped.
        n_states: Room for the shapes of any trend that is offered.
        alone: Whether no other input has a local trend.
        walks: False where the autoregressive terms carry the random walk, on finer rings.
        step_sd: The root sum of squares of the steps that were found along it.
    """

    rings: Annotated[Rings, schema.Record.of(Rings)]
    anchor: Annotated[float, schema.Number()]
    reversion: Annotated[float, schema.Number(low=schema.POSITIVE)]
    trend: Annotated[str, schema.Text(*TRENDS)] = "level"
    n_states: Annotated[int, schema.Whole(0, 16)] = 0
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
    def label(self) -> Label:
        return Label("trend in", (self.rings.input,))

    @property
    def priors(self) -> dict[str, str]:
        if self.walks:
            return {"walk": "walk", "damped_slope": "damped_slope"}
        return {"damped_slope": "slope_beside_autoregression"}

    @property
    def trend_priors(self) -> dict[str, str]:
        """The same for the deterministic trend: its scale, and then its parameters. A level has neither."""
        trend = TRENDS[self.trend]
        return {"trend": "trend" if self.alone else "input_trend", **trend.parameters} if trend.n_shapes else {}

    def columns(self, points: Points) -> np.ndarray:
        return np.hstack([np.zeros((len(points.u), self.levels.start)), self.rings.columns(points)])

    def kernels(self, profile: Array) -> dict[str, Array]:
        """Of the innovations. The trend's covariance depends on its parameters, and `Marginal` adds it."""
        both = self.rings.kernels(self.anchor, profile, self.reversion)
        named = dict(zip(("walk", "damped_slope"), both, strict=True))
        return {name: profile.__array_namespace__().pad(named[name], (self.n_states, 0)) for name in self.priors}

    def outer(self) -> np.ndarray:
        return np.append(np.arange(self.levels.start + 1), self.size - 1)

    def variance(self, values: Named) -> np.ndarray:
        """About the variance that its innovations add up to over the data."""
        return self._walk(values) ** 2 + np.exp(2 * values["damped_slope"]) / 4

    def forecast_state(self, values: Named, mean: np.ndarray, future: Future) -> Named:
        """`level_sd` and `slope_sd` are those of the random walk and the damped slope, below and above the data."""
        size = (future.scale * future.volatility)[:, None] * np.exp(future.profile[[0, -1]])
        again = self.step_sd * np.exp(STEP_AGAIN.mean + STEP_AGAIN.sd * future.normals["volatility_change"])
        trend, states = TRENDS[self.trend], mean[:, self.states]
        parameters = {name: values[name][:, None] for name in trend.parameters}
        numbers = trend.numbers(self.anchor, parameters | {"log_span": np.array(self.rings.log_span)})
        return {
            **numbers,
            **{name: np.exp(future.values[name])[:, None] for name in ("fade", "grow", "bend")},
            "states": states,
            "walk": self._walk(values) * future.scale,
            "profile": future.profile[None],
            "level_sd": np.hypot(self._walk(values)[:, None] * size, again[:, None]),
            "slope_sd": np.hypot(np.exp(values["damped_slope"])[:, None] * size, trend.slope_sd(numbers, states)),
        }

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        return (one for past in self.rings.past(points) for one in self.beyond(state, past))

    def beyond(self, state: Named, past: Past) -> Iterator[Transition]:
        """The transitions to rows that lie past one edge."""
        yield Transition(past.rows, np.array([self.edges.start + past.upper]), past.carried(self.reversion)[None])
        if n_shapes := TRENDS[self.trend].n_shapes:
            yield Transition(past.rows, np.arange(n_shapes), self._continued(state, past))

    def innovations(self, state: Named, points: Points) -> Iterator[Innovations]:
        for past in self.rings.past(points):
            yield Innovations(past.rows, past.span, state["level_sd"][:, past.upper])
            yield past.damped_slope(state["slope_sd"][:, past.upper], self.reversion)
        yield from self.rings.bridges(points, state["walk"], state["profile"][0])

    def eigenmodes(self, state: Named, weights: np.ndarray) -> list[Eigenmode]:
        rings, offset = self.rings, np.linspace(-EDGE, EDGE, 9) - self.anchor
        own = TRENDS[self.trend].modes(offset, state, weights[:, self.states])
        found = [
            *own,
            *[("random walk", 0.0, state["level_sd"][:, 1])] * self.walks,
            ("passing slope", -self.reversion, state["slope_sd"][:, 1] / self.reversion),
        ]
        along = {"log_span": rings.log_span, "clocked": bool(rings.clock)}
        zero = np.zeros(len(weights))
        modes = [Eigenmode(kind, rings.input, zero + np.ravel(rate), size, **along) for kind, rate, size in found]  # type: ignore[arg-type]
        plain = len(own) * TRENDS[self.trend].in_plain_x
        return [one._replace(log_span=0.0) for one in modes[:plain]] + modes[plain:]

    def quantities(self, state: Named, weights: np.ndarray, names: Sequence[str], number: int) -> Named:
        name, zero = names[self.rings.input], np.zeros((len(weights), 1))
        shared = {"reversion": zero + self.reversion, "turn": state.get("turn", zero)} if number == 1 else {}
        own = {f"{key}({name})": state.get(key, zero) for key in ("growth", "level_sd", "slope_sd")}
        return {key: values[:, -1] for key, values in (shared | own).items()}

    def check(self, place: schema.Place) -> None:
        place.require(TRENDS[self.trend].n_shapes <= self.n_states, "have room for its trend")

    def _walk(self, values: Named) -> np.ndarray:
        return np.exp(values["walk"]) if self.walks else 0 * values["damped_slope"]

    def _continued(self, state: Named, past: Past) -> np.ndarray:
        """(draws, shapes, rows): each shape of the trend goes on bending up to its horizon, and is then straight."""
        trend, gained = TRENDS[self.trend], []
        edge = Edge(past.side, self.rings.borders[-past.upper] - self.anchor, bool(self.rings.log_span))
        at_edge, zero = trend.shapes(np.array(edge.offset), state), 0 * state["fade"]
        for at, horizon in enumerate(trend.horizons(edge, state, state["states"])):
            bent = np.minimum(past.span, horizon)
            reached = edge.offset + past.side * bent
            straight = past.side * trend.slopes(reached, state)[at] * (past.span - bent)
            gained.append(zero + trend.shapes(reached, state)[at] - at_edge[at] + straight)
        return np.stack(gained, axis=1)
