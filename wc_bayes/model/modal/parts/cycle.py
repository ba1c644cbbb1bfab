"""A cycle: a rotation for each harmonic of one fundamental."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from wc_bayes import schema
from wc_bayes.model.forecast import Eigenmode
from wc_bayes.model.modal.calendar import CLOCKS, SEASON_NAMES, turns
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.parts.base import FIXED, Future, Input, Label, Named, Part, Transition
from wc_bayes.model.modal.priors import GROWTH_SD
from wc_bayes.model.modal.rings import Past, past
from wc_bayes.model.rings import EDGE, PAST, Array, Points, interpolation

# The weights start with the errors in the frequency and the growth. Complex amplitudes follow, as pairs.
SHIFT, GROWTH, N_ERRORS = range(3)
# A cycle grows for at most this many ranges past the data, so far predictions stay finite.
GROWTH_HORIZON = 1.0
# The errors are linearised, which is good for about this many ranges.
LINEAR_HORIZON = 4.0
# A sharp season may have hundreds of harmonics, and a table of modes shows only the first.
SHOWN_HARMONICS = 12


@dataclass(frozen=True, eq=False)
class Cycle(Part):
    """Its phase advances exactly, so it needs only a few rings.

    Attributes:
        frequency: In cycles per unit of u.
        harmonics: The multiples in use. The first few drift, by the relative sizes in `spectrum`, and have an
            amplitude at each border of `n_rings` rings. The rest have one throughout.
        waveform: The complex amplitudes around which the errors in frequency and growth are linearised.
        growth: The rate, per unit of u, of the drifting amplitudes.
        shift_sd: How far off the frequency may be, in radians per unit of u.
        clock: The calendar's cycle that gives the phase, or "" where u does.
        early: Days by which that calendar turns early, where monthly readings lie on both sides of the 1st.
    """

    input: Input
    frequency: Annotated[float, schema.Number(low=schema.POSITIVE)]
    harmonics: Annotated[np.ndarray, schema.Array("harmonics", int, low=1, high=1000)]
    n_rings: Annotated[int, schema.Whole(1, 64)]
    spectrum: Annotated[np.ndarray, schema.Array("_")]
    waveform: Annotated[np.ndarray, schema.Array("harmonics 2")]
    growth: Annotated[float, schema.Number(-50, 50)] = 0.0
    shift_sd: Annotated[float, schema.Number(low=0)] = 0.0
    clock: Annotated[str, schema.Text("", *CLOCKS)] = ""
    early: Annotated[float, schema.Number(-31, 31)] = 0.0

    @property
    def n_drifting(self) -> int:
        return len(self.spectrum)

    @property
    def borders(self) -> np.ndarray:
        return np.linspace(-EDGE, EDGE, self.n_rings + 1)

    @property
    def size(self) -> int:
        return N_ERRORS + 2 * (len(self.harmonics) + self.n_drifting * self.n_rings)

    @property
    def priors(self) -> dict[str, str]:
        return {name: name for name in ("smooth", "sharp", "drift")[: 2 + bool(self.n_drifting)]}

    @property
    def label(self) -> Label:
        return Label(f"{SEASON_NAMES.get(self.clock, '')} cycle in".strip(), (self.input,), lasting=False)

    @property
    def shortest_wave(self) -> float:
        """The period, in u, of the highest harmonic; 0 where it jumps from month to month."""
        return 0.0 if self.clock == "months" else 1 / (self.frequency * self.harmonics.max())

    def name(self, others: "Sequence[Cycle]") -> str:
        """As people say it, for a calendar's cycle; otherwise empty."""
        daily = any(other.clock == "day" and other.input == self.input for other in others)
        within = self.clock == "week" and daily and len(self.harmonics) > 3
        return "daily within the week" if within else SEASON_NAMES.get(self.clock, "")

    def real_parts(self, border: int) -> np.ndarray:
        """Among the weights, each harmonic's amplitude at a border. The imaginary part follows the real one."""
        order = np.arange(len(self.harmonics))
        before = order + np.minimum(order, self.n_drifting) * self.n_rings
        return N_ERRORS + 2 * (before + border * (order < self.n_drifting))

    def amplitudes(self, weights: np.ndarray) -> np.ndarray:
        """(..., harmonics, 2), in the middle of the data."""
        return weights[..., self.real_parts(self.n_rings // 2)[:, None] + [0, 1]]

    def errors(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of these values for the weights, those of the errors in the frequency and in the growth."""
        return values[..., SHIFT], values[..., GROWTH]

    def phase(self, points: Points) -> np.ndarray:
        """Of the fundamental, in radians."""
        if not self.clock:
            return 2 * np.pi * self.frequency * points.u[:, self.input]
        return 2 * np.pi * turns(self.clock, points.days(self.input) + self.early)

    def columns(self, points: Points) -> np.ndarray:
        """A row past the data has none, as the transition gives it all."""
        u, split, angles = points.u[:, self.input], self.n_drifting, self.phase(points)[:, None] * self.harmonics
        waves = np.stack([np.cos(angles), -np.sin(angles)], axis=-1) * (np.abs(u) - EDGE <= PAST)[:, None, None]
        shares = np.zeros((len(u), self.n_rings + 1))
        np.put_along_axis(shares, *interpolation(u, self.borders), axis=1)
        blocks = np.zeros((len(u), N_ERRORS)), waves[:, :split, None] * shares[:, None, :, None], waves[:, split:]
        return np.hstack([block.reshape(len(u), int(np.prod(block.shape[1:]))) for block in blocks])

    def kernels(self, profile: Array) -> dict[str, Array]:
        return self._kernels

    @cached_property
    def _kernels(self) -> dict[str, np.ndarray]:
        """For a smooth shape, a sharp one, their drift, and the errors in frequency and growth."""
        u, order, split = self.borders, np.arange(len(self.harmonics)), self.n_drifting
        envelope, found = np.exp(self.growth * u), {}
        # From each harmonic's complex amplitude to the weights.
        spread = np.zeros((self.size, len(order), 2))
        for border in range(len(u)):
            for part in range(2):
                spread[self.real_parts(border) + part, order, part] = np.where(order < split, envelope[border], 1)
        for name, variance in (("smooth", self.harmonics**-4.0), ("sharp", 1 / self.harmonics)):
            scaled = (spread * np.sqrt(variance / variance.sum())[:, None]).reshape(self.size, -1)
            found[name] = scaled @ scaled.T

        walk = (np.abs(u)[:, None] + np.abs(u) - np.abs(u[:, None] - u)) / 2 * np.outer(envelope, envelope)
        drift, errors = np.zeros((self.size, self.size)), np.eye(self.size, N_ERRORS)
        for at, first in enumerate(self.real_parts(0)[:split]):
            real, imaginary = (slice(first + part, first + 2 * len(u), 2) for part in range(2))
            drift[real, real] = drift[imaginary, imaginary] = self.spectrum[at] ** 2 * walk
            change = np.outer(u * envelope * complex(*self.waveform[at]), [1j * self.harmonics[at], 1])
            errors[real], errors[imaginary] = change.real, change.imag
        errors *= [self.shift_sd, GROWTH_SD]
        return found | ({"drift": drift} if split else {}) | {FIXED: errors @ errors.T}

    def outer(self) -> np.ndarray:
        ends = np.append(self.real_parts(0), self.real_parts(self.n_rings))
        return np.unique(np.concatenate([np.arange(N_ERRORS), ends, ends + 1]))

    def forecast_state(self, values: Named, mean: np.ndarray, future: Future) -> Named:
        """`drift` is the sd of the amplitudes' random walk."""
        return {"drift": future.scale * (np.exp(values["drift"]) if self.n_drifting else 0)}

    def transitions(self, state: Named, points: Points) -> Iterator[Transition]:
        for beyond in past(points.u[:, self.input]):
            turned, own = self.rotation(beyond, points), slice(self.n_drifting)
            wave = (self.waveform[own] @ [1, 1j])[:, None] * turned[own] * np.exp(beyond.side * EDGE * self.growth)
            wave *= beyond.side * np.minimum(beyond.span, LINEAR_HORIZON)
            errors = [-(self.harmonics[own] @ wave.imag), wave.real.sum(axis=0)]
            real = self.real_parts(self.n_rings * beyond.upper)
            columns = np.concatenate([real, real + 1, [SHIFT, GROWTH]])
            yield Transition(beyond.rows, columns, np.vstack([turned.real, -turned.imag, *errors]))

    def innovations(self, state: Named, points: Points) -> Iterator[Innovations]:
        """The real and the imaginary part of each drifting amplitude are random walks."""
        for beyond in past(points.u[:, self.input]) if self.n_drifting else ():
            sd = state["drift"] * np.exp(beyond.side * EDGE * self.growth)
            each = zip(self.spectrum, self.rotation(beyond, points), self.real_parts(0).tolist(), strict=False)
            for share, turned, column in each:
                loadings = np.array([[turned.real, -turned.imag]])
                yield Innovations(beyond.rows, beyond.span, share * sd, loadings=loadings, column=column)

    def rotation(self, beyond: Past, points: Points) -> np.ndarray:
        """(harmonics, rows): phi's power, as a complex factor on each amplitude."""
        turned = np.exp(1j * self.harmonics[:, None] * self.phase(points.take(beyond.rows)))
        rate = beyond.side * self.growth
        turned[: self.n_drifting] *= np.exp(rate * np.minimum(beyond.span, GROWTH_HORIZON if rate > 0 else np.inf))
        return turned

    def eigenmodes(self, state: Named, weights: np.ndarray) -> list[Eigenmode]:
        (frequency, growth), sizes = self.rates(weights), np.linalg.norm(self.amplitudes(weights), axis=-1)
        return [
            Eigenmode("cycle", self.input, growth + 2j * np.pi * harmonic * frequency, size)
            for harmonic, size in zip(self.harmonics[:SHOWN_HARMONICS], sizes.T, strict=False)
        ]

    def by_harmonic(self) -> dict[str, np.ndarray]:
        """Masks of its weights: one for each harmonic that drifts, and one for the rest."""
        owner = np.minimum(np.searchsorted(self.real_parts(0)[1:], np.arange(self.size), "right"), self.n_drifting)
        names = [*(f"harmonic {one}" for one in self.harmonics[: self.n_drifting]), "higher harmonics"]
        names = names if self.n_drifting else ["all harmonics"]
        return {names[at]: owner == at for at in np.unique(owner)}

    def quantities(self, state: Named, weights: np.ndarray, names: Sequence[str], number: int) -> Named:
        values = zip(("frequency", "growth", "drift"), (*self.rates(weights), state["drift"]), strict=True)
        return {f"{name}(cycle {number})": own for name, own in values}

    def check(self, place: schema.Place) -> None:
        place.require(self.n_drifting <= len(self.harmonics), "have the harmonics that drift")

    def rates(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frequency and growth, with their errors. A calendar's frequency has none."""
        shift, growth = self.errors(weights)
        return self.frequency + shift * (self.shift_sd > 0) / (2 * np.pi), self.growth + growth
