"""Saved models: a zip of plain arrays, one of which is JSON that describes the rest. Loading runs no code.

The JSON names each record by its key in RECORDS, with its fields. Those names and fields are the format: a
change to them needs a new FORMAT, and a step in `_read` that migrates the old description.
"""

import dataclasses
import datetime
import json
import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import wc_bayes
from wc_bayes.files.output import atomic_write
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.model.forecast import Guide
from wc_bayes.model.learned.base_models import Network, OwnModel, Polynomial
from wc_bayes.model.learned.process import Architecture, LearnedProcess
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.learned.sequences import Gru, Matrix, OwnSequence
from wc_bayes.model.link import Link
from wc_bayes.model.modal.design import Statistics
from wc_bayes.model.modal.modes import Modes
from wc_bayes.model.modal.priors import Priors
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.posterior import Check, Part, Posterior, Record
from wc_bayes.tables.columns import Column, Schema
from wc_bayes.tables.scaling import Radial, Scaling

FORMAT = 1
MAX_UNPACKED_BYTES = 2**32
HEADER = "wc_bayes"
RECORDS = {
    record.__name__: record
    for record in (
        *(Fitted, Schema, Column, Scaling, Radial, Link, Posterior, Part, Guide, Record, Check),
        *(ModalProcess, Modes, Priors, Statistics, LearnedProcess, Architecture, RingSums, RingRows),
        *(Polynomial, Network, OwnModel, Matrix, Gru, OwnSequence),
    )
}
# Settings that may hold a user's code, which a file cannot.
OWN = {"base_model": "(function, weights)", "recurrence": "your_sequence_model", "metric": "your_function"}
# Training rows whose predictions show whether the code given to `load` is the code that was fitted.
WITNESS_ROWS = 16

_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, IndexError, SyntaxError, RuntimeError)
_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, MemoryError, *_MALFORMED)


def save(settings: dict[str, Any], fitted: Fitted, path: str | os.PathLike[str]) -> None:
    own = {name: settings[name] for name in OWN if not isinstance(settings[name], str | None)}
    packer = _Packer({id(value): name for name, value in own.items()})
    content = {"settings": settings, "fitted": fitted, "witness": _witness(fitted) if own else None}
    header = {"format": FORMAT, "version": wc_bayes.__version__, "needs": list(own)}
    text = json.dumps(header | {"content": packer.pack(content)})
    with atomic_write(path) as file:
        np.savez_compressed(
            file, allow_pickle=False, **packer.arrays, **{HEADER: np.frombuffer(text.encode(), np.uint8)}
        )


def read(path: str | os.PathLike[str], given: dict[str, Any]) -> tuple[dict[str, Any], Fitted]:
    """The settings and the record in a file. `given` has the user's code, or None, for each key of OWN."""
    name = repr(str(path))
    header, arrays = _read(Path(path).expanduser(), name)
    if (needs := header.get("needs", [])) != [setting for setting in OWN if given[setting] is not None]:
        arguments = "".join(f", {setting}={form}" for setting, form in OWN.items() if setting in str(needs))
        holds = "was fitted with your own code, which a file cannot hold" if arguments else "needs no code of yours"
        raise ValueError(f"{name} {holds}; open it in Python with load(path{arguments})")
    try:
        content = _unpack(header["content"], arrays, given)
    except _MALFORMED as error:
        raise ValueError(f"{name} is damaged: its description does not match its arrays ({error!r})") from None
    if needs and not np.allclose(_witness(content["fitted"]), content["witness"], rtol=1e-6, atol=1e-6):
        raise ValueError(f"the {' or '.join(needs)} given to load is not the one that {name} was fitted with")
    return content["settings"], content["fitted"]


def _read(path: Path, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = ValueError(f"{name} is not a wc-bayes model; a model is the file that `fit --out` or `save` writes")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
                size = sum(info.file_size for info in members.values())
                arrays = {}
                for key in members if HEADER in members and size <= MAX_UNPACKED_BYTES else ():
                    with archive.open(members[key]) as member:
                        arrays[key] = np.lib.format.read_array(member, allow_pickle=False)
                header = json.loads(arrays[HEADER].tobytes()) if arrays else {}
                version = int(header["format"]) if arrays else 0
        except _DAMAGE:
            raise ValueError(f"{name} is truncated or damaged; save or copy it again") from None
    if HEADER not in members:
        raise foreign
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(f"{name} unpacks to {size:,} bytes, and the limit is {MAX_UNPACKED_BYTES:,}")
    if version > FORMAT:
        raise ValueError(f"{name} has the newer format {version}, and this wc-bayes reads up to {FORMAT}; upgrade it")
    return header, arrays


class _Packer:
    """Turns records into JSON, and sets their arrays aside."""

    def __init__(self, own: dict[int, str]) -> None:
        self.own = own
        self.arrays: dict[str, Any] = {}

    def pack(self, value: Any) -> Any:
        if id(value) in self.own:
            return {"own": self.own[id(value)]}
        if type(value) in RECORDS.values():
            names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
            return {
                "record": type(value).__name__,
                "fields": {n: self.pack(getattr(value, n)) for n in names},
            }
        if isinstance(value, datetime.date | np.datetime64):
            return {"date": pd.Timestamp(value).isoformat()}
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return {"duration": pd.Timedelta(value).isoformat()}
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, dict):
            return {"dict": [[self.pack(key), self.pack(item)] for key, item in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": [self.pack(item) for item in value]}
        if isinstance(value, list) or np.asarray(value).dtype.kind not in "biuf":
            return [self.pack(item) for item in value]
        self.arrays[key := f"array{len(self.arrays)}"] = np.asarray(value)
        return {"array": key}


def _unpack(value: Any, arrays: dict[str, np.ndarray], own: dict[str, Any]) -> Any:
    def unpack(item: Any) -> Any:
        return _unpack(item, arrays, own)

    match value:
        case {"record": name, "fields": fields}:
            return RECORDS[name](**{field: unpack(item) for field, item in fields.items()})
        case {"array": key}:
            return arrays[key]
        case {"own": setting}:
            return own[setting]
        case {"date": text}:
            return pd.Timestamp(text)
        case {"duration": text}:
            return pd.Timedelta(text)
        case {"dict": pairs}:
            return {unpack(key): unpack(item) for key, item in pairs}
        case {"tuple": items}:
            return tuple(map(unpack, items))
        case list():
            return list(map(unpack, value))
    return value


def _witness(fitted: Fitted) -> np.ndarray:
    rows = np.linspace(0, len(fitted.x) - 1, WITNESS_ROWS).astype(int)
    with numerics():
        return fitted.predictive(fitted.x[rows], "linearised").moments.mean
