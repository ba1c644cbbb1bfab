"""The trends that a form can have. Each file here declares its own, and its name is the value of `trend=` for them."""

import importlib
import inspect
import pkgutil

from wc_bayes.model.modal.parts.trends.base import Trend


def _declared() -> list[Trend]:
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    classes = {found for module in modules for _, found in inspect.getmembers(module, inspect.isclass)}
    return [found() for found in classes if issubclass(found, Trend) and found.name]


# Simplest first. Saved models hold the names.
TRENDS = {one.name: one for one in sorted(_declared(), key=lambda one: (len(one.parameters) + one.n_shapes, one.name))}
