"""The forms that a fit averages over, the guide over them, and what each draw says of the ring weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from wc_bayes.model.modal.curve import Conditional
from wc_bayes.model.modal.form import NOISE, Form
from wc_bayes.model.modal.marginal import bounded, trend_codes
from wc_bayes.model.modal.parts.base import Future
from wc_bayes.model.modal.priors import UNSEEN, lawfulness
from wc_bayes.model.modal.process import ModalProcess, Weights
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.program import Process

# A draw's standard normals end with those of UNSEEN, one for the scale, and one that picks its kind of noise.
EXTRAS = (*UNSEEN, "scale", "kind")
N_UNSEEN = len(EXTRAS)
# The most, in logs, that being far from a law takes off the future wander of a curve that mostly wanders.
MOST_CALMING = 0.65


class Mixture(NamedTuple):
    """The guide: for each form a `weight`, and N(centre, factor factor') over its standardised dynamics.

    Predictions mix equally over `components`, which are draws after reweighting, each of the form in `owners`.
    NUTS leaves `chains` (chains, draws, dynamics) in the same way, with their `chain_owners`.
    """

    weight: np.ndarray
    centre: np.ndarray
    factor: np.ndarray
    components: np.ndarray
    owners: np.ndarray
    chains: np.ndarray | None = None
    chain_owners: np.ndarray | None = None

    def thinned(self, count: int) -> "Mixture":
        """With so many of its components, evenly spread."""
        kept = ((np.arange(count) + 0.5) * len(self.owners) / count).astype(int)
        return self._replace(components=self.components[kept], owners=self.owners[kept])


class Forms(Protocol):
    """What a forecast needs of the forms."""

    @property
    def forms(self) -> tuple[Form, ...]: ...

    @property
    def trends(self) -> tuple[str, ...]:
        """A key of TRENDS for each form."""

    @property
    def reaches(self) -> tuple[float, float]:
        """For `Reins`."""

    def process(self, form: int) -> Process:
        """For `ring_model`, with its ring weights."""

    def condition(
        self, owners: np.ndarray, standard: np.ndarray, *, outer: bool = False, prior: bool = False
    ) -> Iterator[Conditional]:
        """For draws of the forms `owners`. `outer` leaves out the weights that rows past the data do not need."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Implements `Forms`. Each form is that of one of the `regressions`, with one of the `trends`.

    `mean` and `sd` (forms, dynamics + UNSEEN) are the normal priors, with spare ones after a form's own dynamics, and
    `odds` the forms' log prior weights.
    `power` and `law` are as in `Prior`, and `reach` and `far_reach` as for `Reins`. Without the last, the reach
    is the same everywhere.
    """

    regressions: tuple[Regression, ...]
    regression_of: np.ndarray
    trends: tuple[str, ...]
    odds: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    power: float
    law: np.ndarray
    beta: float = 0.0
    reach: float = np.inf
    far_reach: float = np.inf

    @property
    def reaches(self) -> tuple[float, float]:
        return self.reach, min(self.reach, self.far_reach)

    @property
    def n_dynamics(self) -> int:
        return self.mean.shape[1] - len(UNSEEN)

    @cached_property
    def forms(self) -> tuple[Form, ...]:
        pairs = zip(self.regression_of, self.trends, strict=True)
        return tuple(self.regressions[at].form.foreseen.with_trend(trend) for at, trend in pairs)

    def lean(self) -> "Ensemble":
        """A copy with nothing that its regressions have computed, which is many times the size of their sums."""
        return replace(self, regressions=tuple(replace(one) for one in self.regressions))

    def process(self, form: int, *, collapsed: bool = False) -> ModalProcess:
        regression = self.regressions[self.regression_of[form]]
        return self._process(regression, form, None if collapsed else Weights.of(regression))

    def by_regression(self, owners: np.ndarray) -> Iterator[tuple[np.ndarray, ModalProcess]]:
        """Which of these draws share their sums, and one collapsed process with a leading axis over them."""
        for at in np.unique(self.regression_of[owners]):
            draws = np.flatnonzero(self.regression_of[owners] == at)
            yield draws, self._process(self.regressions[at], owners[draws], None)

    def condition(
        self, owners: np.ndarray, standard: np.ndarray, *, outer: bool = False, prior: bool = False
    ) -> Iterator[Conditional]:
        for at in np.unique(owners):
            draws, form = np.flatnonzero(owners == at), self.forms[at]
            regression, trend = self.regressions[self.regression_of[at]], trend_codes(self.trends[at])
            dynamics = self.dynamics(at, standard[draws])
            known, local = form.known(dynamics), regression.unseen if prior else regression.local
            few = outer and regression.local is None and regression.formula is None
            columns = form.outer_columns() if few else np.arange(form.n_weights)
            if prior:
                covariance = regression.prior_covariance(dynamics, regression.trend_factor(trend, dynamics))
                mean, scale = known, np.ones(len(draws))
            else:
                # Resampling repeats draws.
                _, first, back = np.unique(dynamics, return_index=True, return_inverse=True, axis=0)
                smoothed = regression.smooth(trend, dynamics[first], columns, known[first])
                mean, covariance, scale = (part[back.ravel()] for part in smoothed)
            future = self._future(at, standard[draws], scale)
            covariance *= future.scale[:, None, None] ** 2
            _pin(form, dynamics, mean, covariance)
            knee = np.minimum(regression.top + regression.height * np.exp(future.unseen["knee"]), 100)
            outlooks = {
                part: part.outlook(form.dynamics_of(part, dynamics), mean[:, form.weights_of(part)], future)
                for part in form.parts
            }
            link, noise = form.link._replace(knee=knee), form.noise.outlook(future)
            shared, fitted = regression.form.foreseen, regression.form.parts
            given = Conditional(draws, form, shared, link, noise, outlooks, mean, columns, covariance, local, fitted)
            yield from given.each() if form.noise.clock else [given]

    def dynamics(self, form: int, standard: np.ndarray) -> np.ndarray:
        own = slice(self.n_dynamics)
        values = self.mean[form, own] + self.sd[form, own] * standard[:, own]
        held = bounded(values)
        if (formula := self.regressions[self.regression_of[form]].formula) is not None:
            held[:, formula.slots] = values[:, formula.slots]
        return held

    def _process(self, regression: Regression, forms: np.ndarray | int, weights: Weights | None) -> ModalProcess:
        own, trend = slice(self.n_dynamics), trend_codes(*self.trends)[forms]
        priors = self.mean[forms, own], self.sd[forms, own], np.float64(self.power)
        return ModalProcess(regression.marginal, trend, *priors, weights, regression.formula, self.beta)

    def _future(self, at: int, standard: np.ndarray, scale: np.ndarray) -> Future:
        form, size, dynamics = self.forms[at], self.n_dynamics, self.dynamics(at, standard)
        marginal = self.regressions[self.regression_of[at]].marginal
        normal = dict(zip(EXTRAS, standard[:, size:].T, strict=True))
        lawless = self.mean[at, size:] + self.sd[at, size:] * standard[:, size : size + len(UNSEEN)]
        unseen = dict(zip(UNSEEN, (lawless + self.law * lawfulness(form, dynamics, scale)[:, None]).T, strict=True))
        surprise = lawless[:, UNSEEN.index("surprise")]
        # Wander that the rows hardly show may die down. Wander that is most of their scatter goes on.
        unseen["surprise"] = np.maximum(unseen["surprise"], surprise - MOST_CALMING / max(form.noise.follow**2, 1e-9))
        # The scale is known to within about this, in logs.
        scale = scale * np.exp(normal["scale"] / np.sqrt(2 * (marginal.n_rows + marginal.prior_count - 2)))
        noise, profile = scale * np.exp(dynamics[:, NOISE]), form.noise.wander_profile
        return Future(scale, noise, unseen, np.exp(surprise), normal["surprise"], profile, *form.resized(dynamics))


def _pin(form: Form, dynamics: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> None:
    """Condition the weights, in place, on those that the dynamics fix, and fill in those that are tied to others."""
    for part in form.parts:
        own = form.weights_of(part)
        if (ties := part.ties).size:
            mean[:, own] += mean @ ties.T
            covariance[:, own] += ties @ covariance
            covariance[:, :, own] += covariance @ ties.T
        values = part.pinned(form.dynamics_of(part, dynamics), mean[:, own], covariance[:, own, own])
        if values is not None:
            gain = covariance[:, :, own] @ np.linalg.pinv(covariance[:, own, own], rtol=1e-13, hermitian=True)
            mean += (gain @ (values - mean[:, own])[..., None])[..., 0]
            covariance -= gain @ covariance[:, own]
            mean[:, own], covariance[:, own], covariance[:, :, own] = values, 0, 0
