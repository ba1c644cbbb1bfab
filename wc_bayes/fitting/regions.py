"""The tables of the `holidays` package: a region by its name, and each holiday under one name in every year."""

import datetime
import re
import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from wc_bayes.names import list_names

# The package's labels in English, for the countries that declare none.
LABELS = {
    "estimated_label": "%s (estimated)",
    "observed_label": "%s (observed)",
    "observed_estimated_label": "%s (observed, estimated)",
    "substituted_label": "Day off (substituted from %s)",
}
# The days from one date to the next of a holiday that keeps to a date, or to a weekday of a month.
YEAR_LATER = (364, 365, 366, 371)


class Region(NamedTuple):
    """A country or market, and perhaps a subdivision, as the package spells them."""

    country: str
    subdivision: str | None = None

    @classmethod
    def named(cls, text: str) -> "Region":
        """From text such as "de-augsburg". A LookupError says which part is unknown."""
        from holidays.registry import COUNTRIES, FINANCIAL

        country, _, subdivision = text.partition("-")
        known = [name for names in (*COUNTRIES.values(), *FINANCIAL.values()) for name in names]
        if (found := _spelled(country, known)) is None:
            raise LookupError(f"it has no country {country.strip()!r}")
        if not subdivision.strip():
            return cls(found)
        table = cls(found)._table(range(0))[0]
        others = [*table.subdivisions_aliases, *getattr(table, "_deprecated_subdivisions", ())]
        if (part := _spelled(subdivision, [*table.subdivisions, *others])) is None:
            listed = f"the subdivisions {list_names(table.subdivisions)}" if table.subdivisions else "no subdivisions"
            raise LookupError(f"{found} has {listed}")
        return cls(found, part)

    def holidays(self, years: range) -> list[tuple[datetime.date, str]]:
        """In order of date. A day with several holidays comes once for each."""
        table = self._table(years)[0]
        labels = {key: table.tr(getattr(table, key, None) or usual) for key, usual in LABELS.items()}
        named = sorted({(date, _plain(name, labels)) for date in table for name in table.get_list(date)})
        renamed = _renamed(named)
        return [(date, renamed.get(name, name)) for date, name in named]

    def caveats(self, years: range) -> list[str]:
        """What the package itself warns of in these years."""
        return self._table(years)[1]

    def _table(self, years: range) -> tuple[Any, list[str]]:
        import holidays

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = holidays.country_holidays(self.country, subdiv=self.subdivision, years=years, language="en_US")
        return table, list(dict.fromkeys(str(one.message) for one in caught if one.category is UserWarning))


def _spelled(text: str, known: Iterable[str]) -> str | None:
    """The known name that is this one, or else that differs from it only by case, accents, spaces or punctuation."""

    def letters(name: str) -> str:
        return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))

    matches = [name for name in known if letters(name) == letters(text)]
    return text.strip() if text.strip() in matches else next(iter(matches), None)


def _plain(name: str, labels: dict[str, str]) -> str:
    """Without the mark of an estimated date. A day off in lieu keeps its own mark, since it may act differently."""

    def inside(key: str) -> re.Match[str] | None:
        return re.fullmatch("(.+)".join(map(re.escape, labels[key].split("%s"))), name)

    if inside("substituted_label"):
        return labels["substituted_label"] % "another day"
    if found := inside("observed_estimated_label"):
        name = labels["observed_label"].replace("%s", found[1])
    for mark in labels["estimated_label"].split("%s"):
        name = name.replace(mark, "")
    return name


def _renamed(named: list[tuple[datetime.date, str]]) -> dict[str, str]:
    """The latest name of each yearly holiday whose dates stop one year before those of a new name start."""
    dates: dict[str, list[datetime.date]] = {}
    for date, name in named:
        dates.setdefault(name, []).append(date)
    yearly = {name: own for name, own in dates.items() if len(own) > 1 and all(map(_year_apart, own, own[1:3]))}
    found: dict[str, str] = {}
    for old, own in reversed(yearly.items()):
        heirs = [new for new, later in yearly.items() if _year_apart(own[-1], later[0])]
        if len(heirs) == 1:
            found[old] = found.get(heirs[0], heirs[0])
    return found


def _year_apart(first: datetime.date, second: datetime.date) -> bool:
    return (second - first).days in YEAR_LATER
