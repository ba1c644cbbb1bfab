"""The warnings and errors that the library raises on purpose. Bad input is a plain ValueError."""

import inspect
import warnings


class DataWarning(UserWarning):
    """Something in the data was dropped, or looks wrong."""


class FitWarning(UserWarning):
    """A fit finished but failed one of its diagnostics."""


class DivergenceError(ValueError):
    """A fit diverged or a roll-out overflowed. The message says what to change."""


def warn_data(message: str) -> None:
    """Raise a DataWarning that points at the user's own line, however deep in the library it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
