"""Predict beyond the range of the data, with intervals that hold there.

Names are imported on first use, so that `wc-bayes --help` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wc_bayes.errors import DataWarning as DataWarning
    from wc_bayes.errors import DivergenceError as DivergenceError
    from wc_bayes.errors import FitWarning as FitWarning
    from wc_bayes.estimator.classifier import WeightCasterClassifier as WeightCasterClassifier
    from wc_bayes.estimator.loading import load as load
    from wc_bayes.estimator.primitive import rings as rings
    from wc_bayes.estimator.regressor import WeightCaster as WeightCaster
    from wc_bayes.files.examples import load_air_quality as load_air_quality
    from wc_bayes.files.examples import load_co2 as load_co2
    from wc_bayes.files.examples import make_cosine as make_cosine
    from wc_bayes.files.reader import read_table as read_table
    from wc_bayes.infer.rings_guide import RingsGuide as RingsGuide

__version__ = "0.1.0"

_HOMES = {
    "WeightCaster": "estimator.regressor",
    "WeightCasterClassifier": "estimator.classifier",
    "rings": "estimator.primitive",
    "RingsGuide": "infer.rings_guide",
    "load": "estimator.loading",
    "read_table": "files.reader",
    "load_air_quality": "files.examples",
    "load_co2": "files.examples",
    "make_cosine": "files.examples",
    "DataWarning": "errors",
    "DivergenceError": "errors",
    "FitWarning": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
