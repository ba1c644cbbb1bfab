"""The table of a saved model's keys, for docs/format.md."""

import math
from collections.abc import Iterator

import pandas as pd

from inference.results import publish
from wc_bayes import schema
from wc_bayes.schema import Array, Code, Kind, Many, Nullable, Number, OneOf, Record, Text, Whole
from wc_bayes.storage.content import CONTENT

WORDS: dict[type, str] = {schema.Flag: "true or false", schema.Label: "text or number"}


def objects(kind: Kind, path: str) -> Iterator[tuple[str, str]]:
    """Each object's place in the description, and its keys."""
    match kind:
        case Record():
            cells = (f"`{name}`: {'optional ' * key.optional}{words(key.kind)}" for name, key in kind.keys.items())
            yield f"`{path}`", "; ".join(cells)
            for name, key in kind.keys.items():
                yield from objects(key.kind, f"{path.rpartition('.')[2]}.{name}")
        case OneOf():
            for name, record in kind.records.items():
                yield from objects(record, f"{path}({name})")
        case Many() | Nullable():
            yield from objects(kind.kind, path)


def words(kind: Kind) -> str:
    match kind:
        case Array():
            prefix = "" if kind.dtype is float else f"{kind.dtype.__name__} "
            return f"{prefix}[{kind.axes}]{limits(kind)}" + (f" into {kind.indexes}" if kind.indexes else "")
        case Number():
            return f"number{limits(kind)}"
        case Whole():
            return "whole number"
        case Text():
            return "/".join(kind.choices) or "text"
        case Code():
            return "/".join([*kind.names, "null for your code"])
        case Nullable():
            return f"{words(kind.kind)} or null"
        case Many():
            return f"list of {words(kind.kind)}"
    return WORDS.get(type(kind), "object")


def limits(kind: Array | Number) -> str:
    low = " > 0" if kind.low == schema.POSITIVE else f" ≥ {kind.low:g}" * math.isfinite(kind.low)
    return low + f" ≤ {kind.high:g}" * math.isfinite(kind.high) + ", finite or not" * (not kind.finite)


def table() -> pd.DataFrame:
    rows = pd.DataFrame(objects(CONTENT, "content"), columns=["Object", "Keys"]).drop_duplicates()
    return rows.groupby("Keys", sort=False)["Object"].agg(", ".join).reset_index()[["Object", "Keys"]]


if __name__ == "__main__":
    publish("schema", table())
