"""Finds the classes that the files of a folder declare, so that a new trend, part or likelihood is one new file."""

import importlib
import inspect
import pkgutil
from typing import TypeVar

T = TypeVar("T")


def subclasses_in(package: str, base: type[T]) -> list[type[T]]:
    """The proper subclasses of `base` in the modules of a package, in the order of their names."""
    names = (module.name for module in pkgutil.iter_modules(importlib.import_module(package).__path__))
    modules = [importlib.import_module(f"{package}.{name}") for name in names]
    classes = {found for module in modules for _, found in inspect.getmembers(module, inspect.isclass)}
    return sorted((one for one in classes if issubclass(one, base) and one is not base), key=lambda one: one.__name__)
