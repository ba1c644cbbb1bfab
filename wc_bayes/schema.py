"""The kinds of value that a schema is written with. Each turns a value into JSON and arrays, and checks it on return.

A record is a table from the file's keys to its attributes:

    LINK = Record(Link, {
        "offset": Key("centre", Array("outputs")),
        "softness": Key("softness", Nullable(Array("outputs", low=POSITIVE)), optional=True),
    })

An axis's name stands for one length throughout a file, except that each item of a `Many` has its own names for
those that it is the first to use.
"""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Annotated, Any, NamedTuple, Protocol, get_origin, get_type_hints

import numpy as np

# As a lower limit, this excludes zero.
POSITIVE = sys.float_info.min
# After the kind in a field's annotation, this lets a file lack the field, which then has its default.
OPTIONAL = "optional"


class Refusal(ValueError):
    """Why a file cannot be opened, worded to follow its name."""


@dataclass(frozen=True)
class Place:
    """Where a value lies in the description, with the file's arrays by name and the user's code by setting."""

    arrays: Any
    code: Mapping[str, Any]
    path: str = ""
    lengths: dict[str, int] = field(default_factory=dict)

    def at(self, key: str | int) -> "Place":
        lengths = dict(self.lengths) if isinstance(key, int) else self.lengths
        return replace(self, path=f"{self.path}.{key}".lstrip("."), lengths=lengths)

    def require(self, holds: Any, what: str) -> None:
        if not holds:
            raise Refusal(f"is damaged: {self.path or 'the description'} must {what}")

    def bind(self, axis: str, length: int) -> None:
        """Give an axis its length, or check it against the one that it has."""
        expected = int(axis) if axis.isdigit() else self.lengths.setdefault(axis, length)
        self.require(length == expected, f"have {expected} along the axis {axis!r}, not {length}")


class Kind(Protocol):
    def write(self, value: Any, place: Place) -> Any: ...

    def read(self, stored: Any, place: Place) -> Any: ...


class _Scalar:
    def write(self, value: Any, place: Place) -> Any:
        return value.item() if isinstance(value, np.generic | np.ndarray) else value


class Flag(_Scalar):
    def read(self, stored: Any, place: Place) -> bool:
        place.require(type(stored) is bool, "be true or false")
        return stored


class Label(_Scalar):
    def read(self, stored: Any, place: Place) -> Any:
        place.require(isinstance(stored, str | int | float), "be text or a number")
        return stored


class Text(_Scalar):
    """Any text, or one of the choices."""

    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def read(self, stored: Any, place: Place) -> str:
        place.require(type(stored) is str, "be text")
        place.require(not self.choices or stored in self.choices, f"be one of {', '.join(self.choices)}")
        return stored


@dataclass(frozen=True)
class Whole(_Scalar):
    """With `axis`, it is also that axis's length. With `indexes`, it is a position along that one."""

    low: int = 0
    high: int = 2**63 - 1
    axis: str | None = None
    indexes: str | None = None

    def read(self, stored: Any, place: Place) -> int:
        high = place.lengths[self.indexes] - 1 if self.indexes else self.high
        is_valid = type(stored) is int and self.low <= stored <= high
        place.require(is_valid, f"be a whole number from {self.low:,} to {high:,}")
        if self.axis:
            place.bind(self.axis, stored)
        return stored


@dataclass(frozen=True)
class Number(_Scalar):
    low: float = -math.inf
    high: float = math.inf
    finite: bool = True

    def read(self, stored: Any, place: Place) -> float:
        place.require(type(stored) in (int, float), "be a number")
        _check_range(np.array(float(stored)), self, place)
        return float(stored)


@dataclass(frozen=True)
class Array:
    """`axes` are names or lengths, parted by spaces; `_` is any length. `dtype` is float, int or bool.

    `indexes` names the axis, already met, along which the values are positions.
    """

    axes: str
    dtype: type = float
    _: KW_ONLY
    low: float = -math.inf
    high: float = math.inf
    finite: bool = True
    indexes: str | None = None

    def write(self, value: Any, place: Place) -> str:
        given = np.asarray(value)
        with np.errstate(invalid="ignore"):
            array = place.arrays[place.path] = given.astype(self._stored, copy=False)
        place.require(self.dtype is float or np.array_equal(array, given), f"hold {self._stored} values")
        return place.path

    def read(self, stored: Any, place: Place) -> np.ndarray:
        array, axes = place.arrays.pop(Text().read(stored, place)), self.axes.split()
        place.require(array.dtype == self._stored, f"hold {self._stored} values")
        place.require(array.ndim == len(axes), f"have {len(axes)} axes")
        for axis, length in zip(axes, array.shape, strict=True):
            if axis != "_":
                place.bind(axis, length)
        _check_range(array, replace(self, low=0, high=place.lengths[self.indexes] - 1) if self.indexes else self, place)
        return array

    @property
    def _stored(self) -> np.dtype:
        return np.dtype({float: "<f8", int: "<i8", bool: "?"}[self.dtype])


@dataclass(frozen=True)
class Nullable:
    kind: Kind

    def write(self, value: Any, place: Place) -> Any:
        return None if value is None else self.kind.write(value, place)

    def read(self, stored: Any, place: Place) -> Any:
        return None if stored is None else self.kind.read(stored, place)


@dataclass(frozen=True)
class Many:
    """A tuple, stored as a list. With `axis`, its length is that axis's."""

    kind: Kind
    least: int = 0
    most: int = 10_000
    axis: str | None = None

    def write(self, value: Any, place: Place) -> list:
        return [self.kind.write(item, place.at(at)) for at, item in enumerate(value)]

    def read(self, stored: Any, place: Place) -> tuple:
        is_valid = type(stored) is list and self.least <= len(stored) <= self.most
        place.require(is_valid, f"be a list of {self.least:,} to {self.most:,} items")
        if self.axis:
            place.bind(self.axis, len(stored))
        return tuple(self.kind.read(item, place.at(at)) for at, item in enumerate(stored))


@dataclass(frozen=True)
class Code:
    """The user's code for a setting, which is left out and given again to `load`; or one of the built-in `names`."""

    setting: str
    names: tuple[str, ...] = ()

    def write(self, value: Any, place: Place) -> str | None:
        return value if isinstance(value, str) else None

    def read(self, stored: Any, place: Place) -> Any:
        code = place.code.get(self.setting)
        is_valid = stored in self.names if code is None else stored is None
        place.require(is_valid, f"agree with the setting {self.setting}")
        return stored if code is None else code


class Key(NamedTuple):
    """An `optional` key may be absent from a file, and the attribute then has the record's default."""

    attribute: str
    kind: Kind
    optional: bool = False


@dataclass(frozen=True)
class Record:
    """An instance of `cls`, made by keyword from keys that are read in order.

    `check(record, place)` states what the kinds cannot, with `place.require` and `place.bind`.
    """

    cls: type
    keys: Mapping[str, Key]
    check: Callable[[Any, Place], None] | None = None

    @classmethod
    def of(cls, record: type) -> "Record":
        """For a class whose fields are annotated with their kinds, and which may have a method `check`."""
        hints = get_type_hints(record, include_extras=True)
        notes = {name: hint.__metadata__ for name, hint in hints.items() if get_origin(hint) is Annotated}
        keys = {name: Key(name, kind, OPTIONAL in others) for name, (kind, *others) in notes.items()}
        return cls(record, keys, getattr(record, "check", None))

    def write(self, value: Any, place: Place) -> dict[str, Any]:
        return {name: key.kind.write(getattr(value, key.attribute), place.at(name)) for name, key in self.keys.items()}

    def read(self, stored: Any, place: Place) -> Any:
        place.require(type(stored) is dict, "be an object")
        for name in stored:
            place.require(name in self.keys, f"not have the key {name[:40]!r}")
        fields = {}
        for name, key in self.keys.items():
            place.require(key.optional or name in stored, f"have the key {name!r}")
            if name in stored:
                fields[key.attribute] = key.kind.read(stored[name], place.at(name))
        record = self.cls(**fields)
        if self.check:
            self.check(record, place)
        return record


@dataclass(frozen=True)
class OneOf:
    """One of several records, named by the key "type"."""

    records: Mapping[str, Record]

    def write(self, value: Any, place: Place) -> dict[str, Any]:
        name = {record.cls: name for name, record in self.records.items()}[type(value)]
        return {"type": name} | self.records[name].write(value, place)

    def read(self, stored: Any, place: Place) -> Any:
        place.require(type(stored) is dict, "be an object")
        name = Text().read(stored.get("type"), place.at("type"))
        if name not in self.records:
            raise Refusal(
                f"has the type {name[:40]!r} at {place.path}, which this wc-bayes does not know; "
                "it was saved by a later version, or is damaged"
            )
        return self.records[name].read({key: item for key, item in stored.items() if key != "type"}, place)


def _check_range(values: np.ndarray, rule: Number | Array, place: Place) -> None:
    place.require(not rule.finite or np.isfinite(values).all(), "be finite")
    place.require(not (values < rule.low).any(), f"be at least {rule.low:g}")
    place.require(not (values > rule.high).any(), f"be at most {rule.high:g}")
