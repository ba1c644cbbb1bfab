"""Saving in the present format, and opening any. Loading runs no code from the file."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import wc_bayes
from wc_bayes.files.output import atomic_write
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.schema import Many, Place, Text, Whole
from wc_bayes.storage.archive import Archive, Refusal, open_archive, pack
from wc_bayes.storage.content import CONTENT, Content, content_schema
from wc_bayes.storage.format1.description import read_content
from wc_bayes.storage.format2.schema import MODAL_2
from wc_bayes.storage.format2.upgrade import as_format_3
from wc_bayes.storage.format3.schema import MEMBER_3, MIXTURE_3, MODAL_3
from wc_bayes.storage.format3.upgrade import upgraded_output
from wc_bayes.storage.settings import OWN, own_code

FORMAT = 4
# Training rows whose predictions show whether the code given to `load` is the code that was fitted.
WITNESS_ROWS = 16

# What building records from a description that is wrong in an unforeseen way can raise.
_MISMATCH = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError)


def save(settings: dict[str, Any], fitted: Fitted, path: str | os.PathLike[str]) -> None:
    place = Place({}, code := own_code(settings))
    try:
        stored = CONTENT.write(Content(settings, fitted, _witness(fitted) if code else None), place)
        # A file that could not be opened is never written.
        CONTENT.read(stored, Place(dict(place.arrays), code))
        header = {"format": FORMAT, "version": wc_bayes.__version__, "needs": list(code)}
        data = pack(header | {"content": stored}, place.arrays)
    except Refusal as refusal:
        raise ValueError(f"the model cannot be saved, as it {refusal}") from None
    with atomic_write(path) as file:
        file.write(data)


def read(path: str | os.PathLike[str], given: Mapping[str, Any]) -> tuple[dict[str, Any], Fitted]:
    """The settings and the record in a file. `given` has the user's code, or None, for each key of OWN."""
    name, code = repr(str(path)), {setting: value for setting, value in given.items() if value is not None}
    try:
        with open_archive(Path(path).expanduser()) as archive:
            settings, fitted, witness = _content(archive, code)
    except Refusal as refusal:
        raise ValueError(f"{name} {refusal}") from None
    if code and not _predicts(fitted, witness):
        raise ValueError(f"the {' or '.join(code)} given to load is not the one that {name} was fitted with")
    return settings, fitted


def _content(archive: Archive, code: Mapping[str, Any]) -> Content:
    description, place = archive.description, Place(archive, code)
    version = Whole(1).read(description.get("format"), place.at("format"))
    if version > FORMAT:
        raise Refusal(f"has the newer format {version}, and this wc-bayes reads up to {FORMAT}; upgrade it")
    needs = Many(Text(*OWN)).read(description.get("needs"), place.at("needs"))
    if set(needs) != set(code):
        arguments = "".join(f", {setting}={form}" for setting, form in OWN.items() if setting in needs)
        holds = "was fitted with your own code, which a file cannot hold" if arguments else "needs no code of yours"
        raise Refusal(f"{holds}; open it in Python with load(path{arguments})")
    try:
        if version == 1:
            content = read_content(archive, code)
        elif version == FORMAT and not _has_records_of_format_3(description["content"]):
            return CONTENT.read(description["content"], place)
        else:
            schema = content_schema({"modal": MODAL_2 if version == 2 else MODAL_3}, {"mixture": MIXTURE_3}, MEMBER_3)
            content = schema.read(description["content"], place)
            outputs = (as_format_3(one) if version == 2 else one for one in content.fitted.posterior.outputs)
            posterior = replace(content.fitted.posterior, outputs=tuple(map(upgraded_output, outputs)))
            content = content._replace(fitted=replace(content.fitted, posterior=posterior))
        place = Place({}, code)
        return CONTENT.read(CONTENT.write(content, place), place)
    except Refusal:
        raise
    except _MISMATCH as error:
        raise Refusal(f"is damaged: its description does not make a model ({repr(error)[:200]})") from None


def _has_records_of_format_3(content: Any) -> bool:
    """A file of format 4 may hold the default model as format 3 did."""
    match content:
        case {"model": {"posterior": {"parts": [{"dynamics": {"type": "mixture"}}, *_]}}}:
            return True
    return False


def _predicts(fitted: Fitted, witness: np.ndarray | None) -> bool:
    try:
        return witness is not None and np.allclose(_witness(fitted), witness, rtol=1e-6, atol=1e-6)
    except (TypeError, IndexError, ValueError):
        return False


def _witness(fitted: Fitted) -> np.ndarray:
    rows = np.linspace(0, len(fitted.x) - 1, WITNESS_ROWS).astype(int)
    with numerics():
        return fitted.predictive(fitted.x[rows], "linearised").moments.mean
