"""What `read_table` knows about a column that its values do not show. The notes travel in a DataFrame's `attrs`."""

from typing import NamedTuple

import pandas as pd

_KEY = "wc_bayes"


class Note(NamedTuple):
    """`zone` is the local clock of dates that are given in UTC, and `numbered` the form of numbers that they had.

    `unit_symbol` is the unit of measurement that numbers were written with.
    """

    zone: str | None = None
    numbered: str | None = None
    unit_symbol: str | None = None


def attach(frame: pd.DataFrame | pd.Series, notes: dict[str, Note]) -> None:
    # Plain dicts, because `to_parquet` saves attrs as JSON.
    if filled := {name: note._asdict() for name, note in notes.items() if any(note)}:
        frame.attrs = {**frame.attrs, _KEY: frame.attrs.get(_KEY, {}) | filled}


def note_on(values: pd.Series) -> Note:
    found = values.attrs.get(_KEY, {}).get(str(values.name), {})
    return Note(*map(found.get, Note._fields))
