"""The parts that a form adds up, one kind to a file. `base.py` says what each must give."""

from functools import cache
from typing import TYPE_CHECKING

from wc_bayes.model.discovery import subclasses_in

if TYPE_CHECKING:
    from wc_bayes.model.modal.parts.base import Part


@cache
def kinds_of_part() -> "list[type[Part]]":
    """Every class that a file of this folder declares. Each can be saved, and is asked what it offers to a fit."""
    from wc_bayes.model.modal.parts.base import Part

    return subclasses_in(__name__, Part)
