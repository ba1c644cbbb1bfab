"""Numbers as people write them, read a whole array at a time."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.batches import matches, to_mask, try_cast

SYMBOL = "[$€£¥₹%]"
# Written so, the mark could be a decimal mark or a thousands separator.
TWO_READINGS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"

_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－％−–’\u00a0\u202f\u2009", "0123456789.,+-%--'   ")
_REWRITES = [
    (rf"^([(+-]?){SYMBOL} ?([^{SYMBOL[1:-1]}]+)$", r"\1\2"),
    (rf"^([^{SYMBOL[1:-1]}]*[\d.,)]) ?{SYMBOL}([)-]?)$", r"\1\2"),
    (r"^\(([\d.,' ]+)\)$", r"-\1"),
    (r"^([\d.,' ]+)-$", r"-\1"),
]


def _pattern(decimal: str, group: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+"
    if group == ",":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    return rf"(?i:[+-]?(?:(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf|infinity))"


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join(NUMBER.values()), re.ASCII)


def looks_like_number(cell: str) -> bool:
    """Whether one cell is a number with either decimal mark."""
    cell = cell.translate(_TO_ASCII)
    for pattern, replacement in _REWRITES:
        cell = re.sub(pattern, replacement, cell)
    return _ANY_NUMBER.fullmatch(cell) is not None


def to_ascii(text: pa.Array) -> pa.Array:
    """Replace full-width digits, typographic minus signs and no-break spaces by the plain ones.

    Unicode's own NFKC would also turn 10² into 102.
    """
    if pc.all(pc.string_is_ascii(text)).as_py() is False:
        for old, new in _TO_ASCII.items():
            text = pc.replace_substring(text, chr(old), chr(new))
    return text


def plain_numerals(text: pa.Array) -> pa.Array:
    """Drop currency and per cent signs, and write (5) and 5- as -5."""
    text = to_ascii(text)
    if to_mask(pc.match_substring_regex(text, rf"{SYMBOL}|[)-]$")).any():
        for pattern, replacement in _REWRITES:
            text = pc.replace_substring_regex(text, pattern, replacement, max_replacements=1)
    return text


def parse_numbers(text: pa.Array, decimal: str) -> np.ndarray:
    """Trimmed cells as float64, with NaN for those that are not numbers with this decimal mark."""
    numbers = try_cast(text, pa.float64()) if decimal == "." else None
    if numbers is None:
        text = plain_numerals(text)
        text = pc.if_else(matches(text, NUMBER[decimal]), text, None)
        for group in ",.' ".replace(decimal, ""):
            text = pc.replace_substring(text, group, "")
        numbers = pc.replace_substring(text, decimal, ".").cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)
