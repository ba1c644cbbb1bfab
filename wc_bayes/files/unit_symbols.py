"""Units of measurement that are written after a number, as in 20.1 GB: which there are, and their one spelling."""

import re
import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.batches import Warn
from wc_bayes.files.numerals import looks_like_number, parse_numbers, to_ascii

# Arrow's syntax. The unit starts with a letter or a sign such as °, and has at most three words.
_NUMBER_AND_UNIT = (
    r"^(?P<number>[+-]?[\d.,' ]*\d\.?(?:[eE][+-]?\d+)?)(?P<space> *)"
    r"(?P<unit>[\pL°℃℉‰%/][^\s:]{0,19}(?: [^\s:]{1,12}){0,2})$"
)
_LAST_DIGIT_AND_REST = re.compile(r"([+-]?[\d.,' ]*\d)(\s*)(\D.{0,30})")

_METRIC = "m g s L V A W Wh J N Pa Hz Ω F H T C K M t bar mol eV Ah VA var Sv Gy Bq cal Nm rad lx lm cd IU U Da bp"
_OTHERS = (
    "° °C °F °K ‰ % ppm ppb ppt ppmv dB dBm dBA psi psig psia atm Torr mmHg inHg rpm mph kph kn kt ha cc Å pH RH NTU "
    "mS μS S in ft yd mi oz lb lbf gal fl sq cu bbl BTU hp px fps h min d wk mo yr pc k G x CFU USD EUR GBP JPY CHF"
)
_WORDS = (
    "second sec minute min hour hr day week month year yr cycle step epoch token byte bit meter metre mile inch inches "
    "foot feet gram kg lb liter litre ton tonne volt amp watt ohm degree deg degc degf celsius kelvin percent pc unit"
)
# 2 pm is a time of day.
_KNOWN = re.compile(
    rf"(?!pm$)[pnμmcdhkKMGT]?(?:{'|'.join(_METRIC.split())})|{'|'.join(_OTHERS.split())}"
    rf"|(?i:(?:[kmgtp]i?)?(?:b|bit|bps)|[kmgt]i|[kmg]?wh?|[kmg]hz|(?:{'|'.join(_WORDS.split())})s?)"
)
_PLURAL = re.compile(rf"(?i)({'|'.join(_WORDS.split())})s")
# What joins the factors of a unit such as kg·m/s^2, and their powers.
_BETWEEN = re.compile(r"(?<=[^\W\d])\^?[-−]?[1-4](?!\w)|[ /·⋅*.()]|(?<=%)")


def split_units(text: pa.Array) -> tuple[pa.Array, pa.Array, pa.Array]:
    """Of each trimmed cell: what may be a number, the space after it, and what may be a unit. Null for other cells."""
    number, space, unit = pc.extract_regex(to_ascii(text), _NUMBER_AND_UNIT).flatten()
    return number, space, unit


def standard_spelling(unit: str) -> str:
    """The same for µm and um, ℃ and °C, m² and m2, ml and mL, and day and days. Letter case matters: mW is not MW."""
    unit = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("° ", "°").replace(" / ", "/").replace("^", "")
    unit = re.sub(r"\bu(?=(?:[mgslLVAWFS]|mol)\b)", "μ", unit)
    unit = re.sub(r"\b([μmcdh]?)l\b", r"\1L", unit)
    return plural[1] if (plural := _PLURAL.fullmatch(unit)) else unit


def is_known(unit: str) -> bool:
    """Whether a standard spelling is a usual unit or a product of some, or is anything per one, as requests/s is."""
    parts = [part for part in _BETWEEN.split(unit.rpartition("/")[2]) if part]
    return bool(parts) and all(_KNOWN.fullmatch(part) for part in parts)


def labels_by_number(labels: list[str], unit: str) -> dict[float, str]:
    """Those of the labels that are a number with this unit, under that number."""
    numbers, _, units = split_units(pa.array([label.strip() for label in labels], pa.string()))
    own = [standard_spelling(one or "") == unit for one in units.to_pylist()]
    # The labels do not say which decimal mark the numbers were read with, so each serves.
    readings = (zip(parse_numbers(numbers, mark).tolist(), labels, own, strict=True) for mark in ",.")
    return {number: label for reading in readings for number, label, is_own in reading if is_own}


def check_unit(name: str, found: str | None, expected: str | None, warn: Warn) -> None:
    """Compare the unit that a column is written with here to the one that it had in training."""
    if found is None or found == expected:
        return
    if expected is not None:
        raise ValueError(f"column {name!r} is in {found!r} here, but was in {expected!r} in training; convert it")
    warn(f"column {name!r} is in {found!r} here, and had no unit in training; check that the unit is the same")


def looks_like_measurement(cell: str) -> bool:
    """Whether one cell is a number with a usual unit, and not a label such as 1A."""
    if not (found := _LAST_DIGIT_AND_REST.fullmatch(cell.replace("−", "-"))):
        return False
    number, space, unit = found.groups()
    like_label = len(unit) == 1 and not space and number.isdigit()
    return not like_label and is_known(standard_spelling(unit)) and looks_like_number(number)
