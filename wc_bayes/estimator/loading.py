"""Opening a saved model."""

import os
from typing import Any

from wc_bayes.estimator.base import Caster
from wc_bayes.estimator.classifier import WeightCasterClassifier
from wc_bayes.estimator.regressor import WeightCaster
from wc_bayes.storage.saving import read


def load(
    path: str | os.PathLike[str],
    *,
    base_model: Any = None,
    recurrence: Any = None,
    metric: Any = None,
    trend: Any = None,
) -> Caster:
    """Open a saved model. One fitted with your own base model, recurrence, metric or formula needs it again."""
    settings, fitted = read(
        path, {"base_model": base_model, "recurrence": recurrence, "metric": metric, "trend": trend}
    )
    return (WeightCasterClassifier if fitted.classes else WeightCaster)(**settings)._adopt(fitted)
