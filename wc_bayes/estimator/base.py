"""What the regressor and the classifier share."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from wc_bayes.analysis.arviz_data import to_arviz
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.prior_predictive import prior_predictive
from wc_bayes.analysis.quantities import summary
from wc_bayes.analysis.summary import chosen, diagnostics_table, forms_table, modes_table, summary_html
from wc_bayes.fitting.checks import checked_draws, checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.infer.guides import Gaussian, learned_guide, ring_guide
from wc_bayes.infer.modal.export import whole_model
from wc_bayes.model.learned.process import LearnedProcess
from wc_bayes.model.learned.program import learned_model
from wc_bayes.model.modal.ensemble import Ensemble, Mixture
from wc_bayes.model.program import ring_model
from wc_bayes.settings import Settings, read_recipe
from wc_bayes.storage.format1.forms import OldForms
from wc_bayes.storage.saving import save
from wc_bayes.storage.settings import own_code


class Caster(Settings, BaseEstimator):
    """The settings are declared in `Settings`. All the state of a fit is in one `Fitted` record."""

    _fitted: Fitted

    @classmethod
    def from_recipe(cls, path: str | os.PathLike[str], **settings: Any) -> Self:
        """An estimator with the settings in a TOML file. Keyword arguments take precedence."""
        return cls(**(read_recipe(path) | settings))

    @property
    def chosen_(self) -> dict[str, Any]:
        """The anchor, rings, trends and periods that the fit used, in the user's units; and a fleet's unit."""
        return chosen(fitted_state(self))

    def modes(self, level: float = 0.9) -> pd.DataFrame:
        """The recurrence's eigendecomposition, in the user's units (days for dates), with `level` intervals."""
        return modes_table(fitted_state(self), checked_level(level))

    def forms(self) -> pd.DataFrame:
        """The forms that the forecast averages over, heaviest first: each in words, with its `weight`."""
        return forms_table(fitted_state(self))

    def diagnostics(self) -> pd.DataFrame:
        """The engine's checks: each one's value and limit, and whether it passed."""
        return diagnostics_table(fitted_state(self))

    def to_arviz(self, draws: int = 1000, X: Any = None) -> Any:
        """The posterior, the prior, their predictives, the log likelihood and the data; and `predictions` for X.

        Before any fit, a model with a formula gives just its prior, and the prior predictive at X.
        """
        if callable(self.trend) and not self.__sklearn_is_fitted__():
            return prior_predictive(self, X, checked_draws(draws))
        return to_arviz(fitted_state(self, X), checked_draws(draws), X)

    def to_numpyro(self, output: int = 0) -> tuple[Callable[..., None], Callable[..., None], Any]:
        """`(model, guide, process)`, for your own SVI, MCMC or Predictive under `jax.enable_x64(True)`.

        Both functions take `process` as their argument, and start from this fit. The modal recurrence has a
        process for each `output`, which is that of its heaviest form.
        """
        fitted = fitted_state(self)
        part = fitted.posterior.outputs[output]
        if isinstance(part.process, LearnedProcess):
            return learned_model, learned_guide, replace(part.process, start=part.guide.centre.copy())
        if isinstance(part.process, OldForms):
            start, old = copy.deepcopy((Gaussian(part.guide.centre[0], part.guide.factor[0]), part.process.process))
            return learned_model, partial(learned_guide, start=start), old
        forms, scale = cast(Ensemble, copy.deepcopy(part.process)), float(fitted.link.scale[output])
        process, start = whole_model(forms, cast(Mixture, part.guide), scale, fitted.scaling.axis_names)
        return ring_model, partial(ring_guide, start=start), process

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file of plain arrays and JSON, which `wc_bayes.load` opens."""
        fitted = fitted_state(self)
        save(self._settings, fitted, path)

    def _complete(self, X: Any, y: Any, weight: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        x, values, _, _, keep = fitted_state(self).held_out(X, y)
        if weight is not None and np.shape(weight) != keep.shape:
            raise ValueError(f"sample_weight has the shape {np.shape(weight)}, but there are {len(keep)} rows")
        return x, values, None if weight is None else np.asarray(weight, float)[keep]

    def _adopt(self, fitted: Fitted) -> Self:
        settings = self.get_params(deep=False)
        # A copy, so that a list changed after the fit is saved and backtested as it was fitted.
        self._settings = copy.deepcopy(settings, {id(code): code for code in own_code(settings).values()})
        self._fitted = fitted
        self.n_features_in_ = len(fitted.inputs.columns)
        self.__dict__.pop("feature_names_in_", None)
        if fitted.inputs.named:
            self.feature_names_in_ = np.array(fitted.inputs.names, dtype=object)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _repr_html_inner(self) -> str:
        if not hasattr(self, "_fitted"):
            return super()._repr_html_inner()
        found = None if self._fitted.classes else summary(Axis.named(self._fitted, None), 0.9, units=False)
        return summary_html(repr(self), self._fitted, found)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}
