"""Whether NA, null and their like are missing values in a column of labels, or are labels themselves."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wc_bayes.files.batches import Warn, to_mask
from wc_bayes.files.evidence import Examples
from wc_bayes.files.missing import MISSING_LEVELS, Missing
from wc_bayes.names import quote

# The spellings of "missing" that people also use as names: NA is North America, and Namibia.
WORDS = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null")
# A word is as common as a label if it has this share of the rows that the others have on average.
LEAST_SHARE = 0.25
# More labels than a model may have need not be counted.
MOST_LABELS = 10_000


class LabelEvidence:
    """Gathers a column's cells, batch by batch, to compare those words with its other labels."""

    def __init__(self, missing: Missing) -> None:
        self._missing = missing
        self._words = [word for word in WORDS if not missing.is_declared(word)]
        self._counts: Counter[str] = Counter()
        self._examples = Examples()
        self._others: set[str] = set()
        self._other_cells = 0

    def add(self, text: pa.Array, rows: np.ndarray) -> None:
        text = pc.utf8_trim_whitespace(text)
        for word in text.filter(pc.is_in(text, pa.array(self._words, pa.string()))).unique().to_pylist():
            found = to_mask(pc.equal(text, word))
            self._counts[word] += int(found.sum())
            self._examples.note(word, found, text, rows)
        others = self._missing.clean_levels(text).drop_null()
        self._other_cells += len(others)
        if len(self._others) < MOST_LABELS:
            self._others.update(others.unique()[:MOST_LABELS].to_pylist())

    def labels(self, name: str, known: Collection[str] | None, warn: Warn, *, categorical: bool) -> set[str]:
        """The spellings of "missing" that are labels here.

        `known` has the levels of a fitted model, which settle it unless the user named the column as `categorical`.
        Among labels that are all numbers or dates, no other word is a label.
        """
        labels = set(known or ()) & MISSING_LEVELS - {""}
        if self._others and not any(letter.isalpha() for label in self._others for letter in label):
            return labels
        for word, count in self._counts.items():
            if word in labels:
                continue
            cell = f"column {name!r}: {self._examples[word]}" + f", and in {count - 1:,} more," * (count > 1)
            if categorical or (known is None and self._is_like_the_others(word)):
                labels.add(word)
                warn(f"{cell} was read as a label; if it means that there is none, give --missing {quote(word)}")
            elif count > 1 or known is not None:
                warn(f"{cell} was read as missing; if it is a label, give --categorical {name!r}")
        return labels

    def _is_like_the_others(self, word: str) -> bool:
        """Whether it recurs about as they do, or is NA among codes in capitals, such as EU and APAC."""
        if word == "NA" and all(len(label) > 1 and label.isalpha() and label.isupper() for label in self._others):
            return True
        return self._counts[word] >= max(2, LEAST_SHARE * self._other_cells / max(len(self._others), 1))
