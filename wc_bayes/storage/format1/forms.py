"""A modal fit of format 1 as one form of today's: its old rules, written out as the numbers that a forecast takes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg

from wc_bayes.model import factors
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.curve import Conditional
from wc_bayes.model.modal.ensemble import Draws
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets, Steps
from wc_bayes.model.modal.parts.cycle import N_ERRORS, Cycle
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.process import gaussian_from, require_double_precision
from wc_bayes.model.modal.rings import Past, Rings
from wc_bayes.model.rings import Array, Points
from wc_bayes.storage.format1.prior import CYCLE_RINGS, N_STATES, Dynamics, Modes, prior_factor

TRENDS = ("curved", "quadratic", "logistic")
# Floors on the noise variance of a standardised target.
LEAST_VARIANCE, LEAST_VARIANCE_PER_ROW = 1e-8, 2e-14


class BandSums(NamedTuple):
    """Weighted sums over each band of equal noise, for rows with the design matrix X."""

    n_rows: Array
    position: Array
    xx: Array
    xy: Array
    yy: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OldProcess:
    """Implements `Process`."""

    modes: Modes
    sums: BandSums
    beta: float = field(metadata={"static": True})

    def sample_dynamics(self) -> Array:
        require_double_precision()
        return numpyro.sample("dynamics", dist.Normal(validate_args=False).expand([self.modes.n_dynamics]).to_event(1))

    def weight_prior(self, dynamics: Array) -> dist.Distribution:
        factor = prior_factor(self.modes, self.modes.dynamics(dynamics))
        return dist.MultivariateNormal(jnp.zeros(len(factor)), scale_tril=factor)

    def weight_guide(self, dynamics: Array) -> dist.Distribution:
        return gaussian_from(*self.smooth(dynamics)[:2])

    def log_predictive(self, dynamics: Array, weights: Array | None) -> Array:
        if weights is None:
            return self.smooth(dynamics)[2]
        error, variance = factors.squared_error(*self.sums[2:], weights), self._band_variance(dynamics)
        return factors.gaussian_log_density(self.sums.n_rows, error, variance).sum()

    def kl_to_prior(self, dynamics: Array) -> Array:
        mean, factor, _ = self.smooth(dynamics)
        xx = self.sums.xx / jnp.maximum(self.sums.n_rows, 1e-9)[:, None, None]
        variance = jnp.sum(xx * (factor @ factor.T), axis=(1, 2)) + self._band_variance(dynamics)
        terms = factors.kl_to_prior(factors.quadratic_form(xx, mean), variance, jnp.log(variance), 1.0)
        return jnp.sum(terms * (self.sums.n_rows > 0))

    def smooth(self, standard: Array) -> tuple[Array, Array, Array]:
        """The weights' mean and factor, and the log evidence. For w = A e, e's precision is I + A' X'X A / noise."""
        xp = standard.__array_namespace__()
        solve = scipy.linalg.solve_triangular if xp is np else jax.scipy.linalg.solve_triangular
        (count, _, xx, xy, yy), variance = self.sums, self._band_variance(standard)
        prior, eye = prior_factor(self.modes, self.modes.dynamics(standard)), np.eye(self.modes.n_weights)
        gram = prior.T @ xp.tensordot(1 / variance, xx, axes=1) @ prior
        root = xp.linalg.cholesky(eye + gram * (1 + 1e-14 * eye))
        projected = solve(root, (1 / variance) @ xy @ prior, lower=True)
        factor = solve(root, prior.T, lower=True).T
        unexplained = xp.sum(count * xp.log(2 * np.pi * variance) + yy / variance) - projected @ projected
        return factor @ projected, factor, -unexplained / 2 - xp.sum(xp.log(xp.diagonal(root)))

    def least_variance(self) -> Array:
        xp = self.sums.n_rows.__array_namespace__()
        return xp.maximum(LEAST_VARIANCE, LEAST_VARIANCE_PER_ROW * self.sums.n_rows.sum())

    def _band_variance(self, standard: Array) -> Array:
        xp, dynamics = standard.__array_namespace__(), self.modes.dynamics(standard)
        position = self.sums.position / xp.maximum(self.sums.n_rows, 1e-9)
        return self.least_variance() + dynamics.noise**2 * xp.exp(2 * xp.clip(dynamics.noise_slope, -15, 15) * position)


@dataclass(frozen=True, eq=False)
class ShiftedCycle(Cycle):
    """Past the data it turns faster by `shift`, in radians per unit of u."""

    shift: float = 0.0

    def rotation(self, beyond: Past, points: Points) -> np.ndarray:
        return super().rotation(beyond, points) * np.exp(
            1j * self.harmonics[:, None] * beyond.side * self.shift * beyond.span
        )

    def rates(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        frequency, growth = super().rates(weights)
        return frequency + self.shift / (2 * np.pi), growth


@dataclass(frozen=True, eq=False)
class OldForms:
    """Implements `Forms`. `centre` is the mean of the guide."""

    modes: Modes
    sums: BandSums
    beta: float
    centre: np.ndarray

    @cached_property
    def forms(self) -> tuple[Form, ...]:
        """With each frequency at its estimate, for the summaries."""
        form, shifts = self._translation[0], self.modes.dynamics(self.centre).shift[self._cycles] / (2 * np.pi)
        cycles = (replace(one, frequency=one.frequency + shift) for one, shift in zip(form.cycles, shifts, strict=True))
        return (replace(form, cycles=tuple(cycles)),)

    @property
    def limits(self) -> tuple[float, float]:
        return np.inf, np.inf

    @property
    def process(self) -> OldProcess:
        return OldProcess(self.modes, self.sums, self.beta)

    def prior_values(self, forms: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return generator.standard_normal((len(forms), self.modes.n_dynamics))

    def condition(self, draws: Draws, *, outer: bool = False, prior: bool = False) -> Iterator[Conditional]:
        """One for each draw, since each has its own reversion, and its own frequency and growth for each cycle."""
        (shared, source), process = self._translation, self.process
        for at, standard in enumerate(draws.values):
            old = self.modes.dynamics(standard)
            mean, factor = (
                (np.zeros(self.modes.n_weights), prior_factor(self.modes, old))
                if prior
                else process.smooth(standard)[:2]
            )
            mean, factor = mean[None, source] * (source >= 0), factor[None, source] * (source >= 0)[:, None]
            trends = tuple(replace(trend, reversion=float(old.reversion)) for trend in shared.trends)
            each = zip(shared.cycles, old.shift[self._cycles], old.cycle_growth[self._cycles], strict=True)
            form = replace(
                shared,
                trends=trends,
                cycles=tuple(
                    replace(cast(ShiftedCycle, one), shift=shift, growth=growth) for one, shift, growth in each
                ),
            )
            states: dict[object, Named] = {part: {} for part in form.parts}
            states |= {cycle: {"drift": old.drift[[own]]} for cycle, own in zip(form.cycles, self._cycles, strict=True)}
            for trend in trends:
                states[trend] = self._state(old, trend) | {"states": mean[:, form.weights_of(trend)][:, trend.states]}
            noise = {
                "knots": np.log(old.noise) + np.clip(old.noise_slope, -15, 15) * KNOTS[None],
                "least": np.full((1, 1), float(process.least_variance())),
                "horizon": np.full((1, 1), self.modes.priors.noise_horizon),
                "change": np.zeros((1, 1)),
            }
            yield Conditional(
                np.array([at]), form, shared, Warp(), noise, states, mean, np.arange(len(source)), factor @ factor.mT
            )

    @cached_property
    def _cycles(self) -> np.ndarray:
        return np.unique(self.modes.cycle[self.modes.harmonic > 0])

    @cached_property
    def _translation(self) -> tuple[Form, np.ndarray]:
        """Today's form, and each of its weights' place among the padded old ones, or -1 for one that is new."""
        modes, offsets = self.modes, int(self.modes.is_offset.sum())
        trends, cycles, source = [], [], [np.arange(len(modes.is_offset))]
        for at, count in enumerate(modes.n_rings):
            source.append(modes.chain_start(at) + np.arange(N_STATES + count + 1))
            rings, trend = Rings(at, modes.borders[at, : count + 1]), TRENDS[modes.trend[at]]
            trends.append(LocalTrend(rings, modes.anchor[at], modes.priors.reversion_median, trend, 2))
        for at in self._cycles:
            own = np.flatnonzero((modes.cycle == at) & (modes.harmonic > 0))
            source += [
                np.full(N_ERRORS, -1),
                *(np.arange(modes.rotation_start(r), modes.rotation_start(r + 1)) for r in own),
            ]
            frequency, harmonics = modes.frequency[at] / (2 * np.pi), modes.harmonic[own].astype(int)
            waveform = np.zeros((len(own), 2))
            cycles.append(
                ShiftedCycle(int(modes.chain[at]), frequency, harmonics, CYCLE_RINGS, modes.amplitude[own], waveform)
            )
        noise, days = Noise(modes.noise_axis, np.zeros(modes.n_chains)), np.zeros((modes.n_chains, 2))
        intercept, levels = Intercept(len(modes.is_offset) - 1 - offsets), Offsets(offsets) if offsets else None
        form = Form(noise, Warp(), days, tuple(trends), Steps(0), intercept, levels, cycles=tuple(cycles))
        return form, np.concatenate(source)

    def _state(self, old: Dynamics, trend: LocalTrend) -> Named:
        """Only a clean law, whose rate dwarfs its noise and its innovations, went on growing or fading for long."""
        priors = self.modes.priors
        growth, level_sd, slope_sd = (
            one[None, [trend.rings.input]] for one in (old.growth, old.level_sd, old.slope_sd)
        )
        mess = level_sd + slope_sd + priors.noise_share * old.noise
        clean = (np.minimum(np.abs(growth), priors.clean_rate) / mess / priors.clean_law) ** 8
        return {
            "growth": growth,
            "turn": np.full((1, 1), old.turn * (trend.trend == "logistic")),
            "fade": priors.fade_horizon * (1 + clean),
            "grow": priors.growth_horizon * clean / (1 + clean),
            "bend": np.full((1, 1), np.inf),
            "walk": np.zeros(1),
            "profile": 0 * KNOTS[None],
            "level_sd": level_sd.repeat(2, axis=1),
            "slope_sd": slope_sd.repeat(2, axis=1),
        }
