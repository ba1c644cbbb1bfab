"""Column names: tidying a header, and finding the name that a user meant."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

MAX_LISTED = 20


def match_name(name: str, names: Iterable[str], *, what: str = "column") -> str:
    """The one of `names` that is `name`: exactly, or else apart from letter case and spaces."""
    names = list(names)
    if name in names:
        return name
    key = _key(name)
    matches = [other for other in names if _key(other) == key]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"{what} {name!r} could be any of {list_names(matches)}; give the exact name")
    close = difflib.get_close_matches(key, [_key(other) for other in names], n=3)
    nearest = [other for close_key in dict.fromkeys(close) for other in names if _key(other) == close_key]
    if nearest:
        raise ValueError(f"no {what} {name!r}; the nearest names are {list_names(nearest)}")
    raise ValueError(f"no {what} {name!r}; the {what}s are {list_names(names)}")


def list_names(names: Sequence[str]) -> str:
    """Names for a one-line message."""
    listed = ", ".join(quote(str(name)) for name in names[:MAX_LISTED])
    return listed + (f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else "")


def quote(text: str) -> str:
    """A user's text for a one-line message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def number_repeats(names: Sequence[str]) -> list[str]:
    """Rename every copy of a repeated name, so that asking for it cannot silently pick one of them."""
    counts, taken, result = Counter(names), set(names), []
    copies: Counter[str] = Counter()
    for name in names:
        unique = name
        while counts[name] > 1 and unique in taken:
            copies[name] += 1
            unique = f"{name} ({copies[name]})"
        taken.add(unique)
        result.append(unique)
    return result


def _key(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split()).lstrip("#")
