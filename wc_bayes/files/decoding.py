"""Finding the encoding of a text file."""

import codecs
import re
from pathlib import Path

import charset_normalizer

from wc_bayes.files.batches import Warn

_BLOCK_BYTES = 2**20
_SAMPLE_BYTES = 2**16
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# The code pages that spreadsheets write. Left to choose from all of them, the detector picks exotic ones.
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030", "euc_jp"]
# The accented letters of Portuguese, Spanish, French, Italian and Catalan, German, the Nordic languages and Icelandic.
_WESTERN = ("áâãàçéêíóôõúü", "áéíóúüñ", "àâæçéèêëîïôœùûüÿ", "àçèéìíïòóùúü", "äöüßé", "åäöæøéü", "áðéíóúýþæö")
_SIGNS = "°µºª²³±×·€£§‰¿¡«»‘’“”„–—…\u00a0"


def detect_encoding(path: Path, warn: Warn) -> tuple[str, str]:
    """The arguments `encoding` and `errors` with which to open the file. A guess comes with a warning."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, "strict"
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
            return "utf-16-be" if even > odd else "utf-16-le", "strict"
        # Loggers and databases leave a stray NUL in text, but no other control codes.
        if re.search(rb"[\x01-\x08\x0e-\x19]", head) or even + odd > len(head) / 8:
            raise ValueError("the file is not CSV, text, xlsx or Parquet; if it is text, give --encoding")
    sample = _lines_beyond_utf8(path)
    if sample is None:
        return "utf-8", "strict"
    as_utf8 = sample.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    if sum(not character.isascii() for character in as_utf8) >= 3 * broken:
        warn("some bytes of the file are not UTF-8 and were replaced; if text looks wrong, give --encoding")
        return "utf-8", "replace"
    encoding = _guess_code_page(sample)
    warn(f"the file is not UTF-8 and was read as {encoding}; if text looks wrong, give --encoding")
    return encoding, "replace"


def _lines_beyond_utf8(path: Path) -> bytes | None:
    """Lines that are not ASCII, from where the file stops being UTF-8; None if it never does."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        try:
            while block := file.read(_BLOCK_BYTES):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            lines = [line for line in bytes(error.object).splitlines() if not line.isascii()]
            return b"\n".join(lines[:1000])
    return None


def _guess_code_page(sample: bytes) -> str:
    # Western text has a lone accent here and there, too few for the detector; other scripts come in runs.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if (sum(runs) < 1.5 * len(runs) or _is_western(sample)) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def _is_western(sample: bytes) -> bool:
    """Whether, as cp1252, the accents are those of one language and stand in words, as in "duração" or "Größe"."""
    text = sample.decode("cp1252", "replace").lower()
    accent = rf"[^\0-\x7f{_SIGNS}]"
    letters = set(re.findall(accent, text))
    apart = re.search(rf"{accent}{{4}}|(?<![a-z])(?<!{accent}){accent}{{2,3}}(?![a-z]|{accent})", text)
    in_words = re.search(rf"[a-z]{accent}|{accent}[a-z]", text)
    return bool(in_words) and not apart and any(letters <= set(alphabet) for alphabet in _WESTERN)
