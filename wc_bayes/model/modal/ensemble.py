"""The forms that a fit averages over, the posterior over them, and what each draw says about the ring weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special, stats

from wc_bayes.model.modal.curve import Conditional
from wc_bayes.model.modal.form import NOISE, Form
from wc_bayes.model.modal.marginal import HIGHEST, LOWEST, trend_codes
from wc_bayes.model.modal.parts.base import Future, Named
from wc_bayes.model.modal.parts.formula_trend import ONE
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.priors import FUTURE, Normal
from wc_bayes.model.modal.regression import Regression

# What a draw's standard normals are for. Those for the form's `uncertainty` follow them.
NORMALS = (*FUTURE, "overall_scale", "noise_kind")
# The most, in logs, that being rough takes off the future innovations of a curve that consists mostly of those.
MOST_CALMING = 0.65


class Draws(NamedTuple):
    """Posterior draws, each of the form whose number is in `form`.

    A row of `values` has that form's hyperparameters, then its `n_drawn` standard normals, and then
    padding. `normals` are for the quantities that the fit leaves to the forecast, in the order of NORMALS.
    """

    form: np.ndarray
    values: np.ndarray
    normals: np.ndarray

    def take(self, which: np.ndarray) -> "Draws":
        return Draws(*(one[which] for one in self))


class Mixture(NamedTuple):
    """The posterior: for each form a `weight`, and a guide N(centre, factor factor') over `Draws.values`.

    Predictions mix equally over the `components`, which are draws after importance resampling. NUTS also leaves its
    `chains`, (chains, draws, values), with the form of each draw in `chain_forms`. A file from before format 4 has a
    `normal_centre` for each form's `Draws.normals`, which is otherwise zero.
    """

    weight: np.ndarray
    centre: np.ndarray
    factor: np.ndarray
    components: Draws
    chains: np.ndarray | None = None
    chain_forms: np.ndarray | None = None
    normal_centre: np.ndarray | None = None

    @property
    def n_components(self) -> int:
        return len(self.components.form)

    def thinned(self, count: int) -> "Mixture":
        """With so many of its components, evenly spread."""
        return self._replace(
            components=self.components.take(((np.arange(count) + 0.5) * self.n_components / count).astype(int))
        )

    def sample(self, forms: np.ndarray, generator: np.random.Generator) -> Draws:
        """From the guides of these forms. The normals are a Latin hypercube, so summaries vary little by the seed."""
        centre, size = self.centres(forms), self.factor.shape[2]
        normals = special.ndtri(
            stats.qmc.LatinHypercube(size + centre.normals.shape[1], rng=generator).random(len(forms))
        )
        values = centre.values + (self.factor[forms] @ normals[:, :size, None])[..., 0]
        return Draws(forms, values, centre.normals + normals[:, size:])

    def centres(self, forms: np.ndarray) -> Draws:
        """The means of those guides."""
        zeros = np.zeros((len(forms), self.components.normals.shape[1]))
        return Draws(forms, self.centre[forms], zeros if self.normal_centre is None else self.normal_centre[forms])


class Forms(Protocol):
    """What a forecast needs of the forms. Besides `Ensemble`, a model of format 1 has it."""

    @property
    def forms(self) -> tuple[Form, ...]: ...

    @property
    def limits(self) -> tuple[float, float]:
        """For `Winsoriser`."""

    def prior_values(self, forms: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """`Draws.values`, from the priors of these forms."""

    def condition(self, draws: Draws, *, outer: bool = False, prior: bool = False) -> Iterator[Conditional]:
        """The Gaussian over the ring weights for each draw, given the rows or, with `prior`, before them.

        `outer` leaves out the weights that rows past the data do not need.
        """


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Implements `Forms`. Each form is that of one of the `regressions`, with one of the `trends`.

    Attributes:
        odds: The forms' log prior weights.
        prior, future: The priors of each form's `Draws.values`, and of FUTURE, as (forms, quantities).
        power, by_smoothness: As in `Prior`.
        beta: The weight of the factor `kl_to_prior`.
        limit, far_limit: As for `Winsoriser`.
    """

    regressions: tuple[Regression, ...]
    regression_of: np.ndarray
    trends: tuple[str, ...]
    odds: np.ndarray
    prior: Normal
    future: Normal
    power: float
    by_smoothness: np.ndarray
    beta: float = 0.0
    limit: float = np.inf
    far_limit: float = np.inf

    @property
    def limits(self) -> tuple[float, float]:
        return self.limit, min(self.limit, self.far_limit)

    @cached_property
    def forms(self) -> tuple[Form, ...]:
        return tuple(self.regression(at).form.for_prediction.with_trend(trend) for at, trend in enumerate(self.trends))

    @property
    def n_normals(self) -> int:
        return len(NORMALS) + max(one.form.uncertainty.shape[1] for one in self.regressions)

    def regression(self, form: int) -> Regression:
        return self.regressions[self.regression_of[form]]

    def prior_of(self, form: int) -> Normal:
        """That of its hyperparameters."""
        return Normal(*(one[form, : len(self.forms[form].hyperparameters)] for one in self.prior))

    def keeping(self, forms: np.ndarray) -> "Ensemble":
        used, regression_of = np.unique(self.regression_of[forms], return_inverse=True)
        prior, future = (Normal(one.mean[forms], one.sd[forms]) for one in (self.prior, self.future))
        regressions, trends = tuple(self.regressions[at] for at in used), tuple(self.trends[at] for at in forms)
        return replace(
            self,
            regressions=regressions,
            regression_of=regression_of,
            trends=trends,
            odds=self.odds[forms],
            prior=prior,
            future=future,
        )

    def lean(self) -> "Ensemble":
        """A copy without the rows, and with nothing that its regressions have computed, which takes much memory."""
        return replace(self, regressions=tuple(replace(one, rows=None) for one in self.regressions))

    def prior_values(self, forms: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        values = generator.normal(self.prior.mean[forms], self.prior.sd[forms])
        if part := self.forms[0].formula:
            drawn = np.linalg.solve(part.factor, (part.formula.from_prior(len(forms), generator) - part.centre).T).T
            values[:, list(self.forms[0].places_of(part).values())[len(part.priors) :]] = drawn
        return values

    def condition(self, draws: Draws, *, outer: bool = False, prior: bool = False) -> Iterator[Conditional]:
        for at in np.unique(draws.form).tolist():
            places, form, regression = np.flatnonzero(draws.form == at), self.forms[at], self.regression(at)
            columns = form.outer_columns() if outer and not (form.local or form.formula) else np.arange(form.n_weights)
            values, rates = np.split(draws.values[places], [len(form.hyperparameters)], axis=1)
            mean, covariance, estimate, shift = self._weights(at, values, columns, prior=prior)
            # A formula's parameters are no logarithms, and need no limits.
            values = np.where(_is_formulas(form), values, values.clip(LOWEST, HIGHEST))
            future, local_future = self._future(at, values, draws.normals[places], estimate)
            covariance *= future.scale[:, None, None] ** 2
            _fix_nonlinear_parts(form, rates, mean, covariance)
            states: dict[object, Named] = {
                part: part.forecast_state(form.values_of(part, values), mean[:, form.weights_of(part)], future)
                for part in form.parts
            }
            of_noise, of_local = _factors(form, draws.normals[places, len(NORMALS) :])
            states |= form.local.forecast_states(local_future, of_local) if form.local else {}
            if units := form.per_unit:
                states[units]["normals"] = rates[:, form.n_drawn - units.n_drawn : form.n_drawn]
            knee = np.minimum(regression.top + regression.height * np.exp(future.values["knee"]), 100)
            # A formula says for itself how far it compounds.
            knee = np.full_like(knee, 100) if form.formula and form.link.logged else knee
            given = Conditional(
                draws=places,
                form=form,
                summed=regression.form,
                link=form.link._replace(knee=knee),
                noise=form.noise.forecast_state(local_future.scale, of_noise, future.values),
                states=states,
                mean=mean,
                columns=columns,
                covariance=covariance,
                local=regression.local_prior if prior else regression.local,
                shift=shift if form.formula else None,
            )
            yield from given.each() if form.pace else [given]

    def _weights(self, at: int, values: np.ndarray, columns: np.ndarray, *, prior: bool) -> list[np.ndarray]:
        """As `Regression.smooth` gives them, and then `Conditional.shift`. A draw that repeats is smoothed once."""
        form, regression, trend = self.forms[at], self.regression(at), trend_codes(self.trends[at])
        values, back = np.unique(values, return_inverse=True, axis=0)
        named, mean = regression.marginal.unpack(values), np.zeros((len(values), form.n_weights))
        shift = mean.copy()
        if form.formula:
            mean[:, form.weights_of(form.formula).start + ONE] = 1
        if prior:
            covariance, estimate = regression.prior_covariance(trend, named), np.ones(len(mean))
        else:
            if term := regression.marginal.formula:
                shift = term.split(named.formula)[0] @ term.rows.shifts
            mean, covariance, estimate = regression.smooth(trend, named, columns, mean + shift)
        return [one[back.ravel()] for one in (mean - shift, covariance, estimate, shift)]

    def _future(self, at: int, values: np.ndarray, normals: np.ndarray, estimate: np.ndarray) -> tuple[Future, Future]:
        """For the shared parts, and for the local block. `estimate` is that of the overall scale."""
        form = self.forms[at]
        marginal = self.regression(at).marginal
        named = dict(zip(NORMALS, normals.T, strict=False))
        plain = self.future.mean[at] + self.future.sd[at] * normals[:, : len(FUTURE)]
        drawn = dict(
            zip(FUTURE, (plain + self.by_smoothness * smoothness(form, values, estimate)[:, None]).T, strict=True)
        )
        # Innovations that the rows hardly show may die down. Those that are most of their scatter go on.
        change = plain[:, list(FUTURE).index("volatility_change")]
        calmed = np.maximum(drawn["volatility_change"], change - MOST_CALMING / max(form.noise.follow**2, 1e-9))
        # The log of the overall scale is about normal around its estimate.
        scale = estimate * np.exp(named["overall_scale"] / np.sqrt(2 * (marginal.n_rows + marginal.prior_count - 2)))
        future = Future(scale, np.exp(calmed), drawn, named, form.noise.innovation_profile)
        # Units and autoregressive terms go their own way, however smooth the shared curve is.
        return future, future._replace(scale=scale * np.exp(values[:, NOISE]), volatility=np.exp(change))


def smoothness(form: Form, values: np.ndarray, overall_scale: np.ndarray) -> np.ndarray:
    """0 for a curve whose innovations add up to a tenth of the target's sd, and 1 more for each e-fold less."""
    variance = sum(trend.variance(form.values_of(trend, values)) for trend in form.trends)
    at_edges = form.noise.innovation_profile[[0, -1]].max()
    return np.clip(-np.log(10 * overall_scale * np.sqrt(variance)) - at_edges, -5, 4)


def _is_formulas(form: Form) -> list[bool]:
    return [form.formula is not None and one.prior == "standard" for one in form.hyperparameters]


def _factors(form: Form, normals: np.ndarray) -> list[np.ndarray]:
    """Each draw's factors on the noise at the knots, and on the local block's scales. Their mean square is 1.

    The likelihood of an sd is symmetric about zero, so it is the sd itself that is Gaussian, with its sign dropped.
    """
    count = len(KNOTS) + (len(form.local.scales) if form.local else 0)
    factor = form.uncertainty if form.uncertainty.size else np.zeros((count, 0))
    found = np.abs(1 + normals[:, : factor.shape[1]] @ factor.T) / np.sqrt(1 + np.sum(factor**2, axis=1))
    return np.split(found, [len(KNOTS)], axis=1)


def _fix_nonlinear_parts(form: Form, normals: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> None:
    """In place: fill in the weights of a formula's tangents, and condition on a draw of a clock's rates."""
    if form.formula and (projection := form.formula.projection).size:
        own = np.arange(form.n_weights)[form.weights_of(form.formula)][form.formula.at_tangents]
        mean[:, own] += mean @ projection.T
        covariance[:, own] += projection @ covariance
        covariance[:, :, own] += covariance @ projection.T
    if form.pace:
        rates = form.weights_of(form.pace)
        drawn = form.pace.drawn(mean[:, rates], covariance[:, rates, rates], normals[:, : form.pace.size])
        gain = covariance[:, :, rates] @ np.linalg.pinv(covariance[:, rates, rates], rtol=1e-13, hermitian=True)
        mean += (gain @ (drawn - mean[:, rates])[..., None])[..., 0]
        covariance -= gain @ covariance[:, rates]
        mean[:, rates], covariance[:, rates], covariance[:, :, rates] = drawn, 0, 0
