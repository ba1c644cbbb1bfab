"""The warnings and errors that the library raises on purpose. Bad input is a plain ValueError."""


class DataWarning(UserWarning):
    """Something in the data was dropped, or looks wrong."""


class FitWarning(UserWarning):
    """A fit finished but failed one of its diagnostics."""


class DivergenceError(ValueError):
    """A fit diverged or a roll-out overflowed. The message says what to change."""
