"""The schema of the settings, which are stored under their public names."""

import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.schema import Place
from wc_bayes.settings import NAMES, Settings, check_settings

# Settings that may hold a user's code, which a file cannot, and how each is given to `load`.
OWN = {
    "base_model": "(function, weights)",
    "recurrence": "your_sequence_model",
    "metric": "your_function",
    "trend": "your_formula",
}


def own_code(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: settings[name] for name in OWN if not isinstance(settings[name], str | None)}


class SettingValues:
    """A dict of settings. One that a file lacks has its default, so a new setting needs no entry here."""

    def write(self, value: dict[str, Any], place: Place) -> dict[str, Any]:
        return {name: _write(item) for name, item in value.items() if name not in place.code}

    def read(self, stored: Any, place: Place) -> dict[str, Any]:
        place.require(type(stored) is dict and set(stored) <= set(NAMES) - set(place.code), "hold known settings")
        settings = {name: _read(item, place.at(name)) for name, item in stored.items()} | dict(place.code)
        check_settings(Settings(**settings))
        return settings


def _write(value: Any) -> Any:
    match value:
        case pd.Period():
            return _write(value.to_timestamp())
        case datetime.date() | np.datetime64():
            return {"date": pd.Timestamp(value).isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return {"duration": pd.Timedelta(value).isoformat()}
        case np.generic():
            return value.item()
        case None | str() | int() | float():
            return value
        case numbers.Number():
            return float(value)  # type: ignore[arg-type]
        case dict():
            return {"pairs": [[_write(key), _write(item)] for key, item in value.items()]}
        case tuple():
            return {"tuple": [_write(item) for item in value]}
    if not isinstance(value, list) and (array := np.asarray(value)).dtype.kind in "biuf":
        return {"numbers": array.tolist()}
    return [_write(item) for item in value]


def _read(stored: Any, place: Place) -> Any:
    match stored:
        case {"date": str(text)}:
            return pd.Timestamp(text)
        case {"duration": str(text)}:
            return pd.Timedelta(text)
        case {"pairs": list(pairs)}:
            return {_read(key, place): _read(item, place) for key, item in pairs}
        case {"tuple": list(items)}:
            return tuple(_read(item, place) for item in items)
        case {"numbers": values}:
            place.require((cells := np.array(values, object)).size <= 10_000, "be a short array")
            place.require(all(isinstance(cell, int | float) for cell in cells.flat), "hold numbers")
            return np.array(values)
        case list():
            return [_read(item, place) for item in stored]
    place.require(not isinstance(stored, dict), "be a value that a setting can have")
    return stored
