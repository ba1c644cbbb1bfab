"""The record of a fitted panel. On its own link and scale, series i is

    multiple[i] * the shared curve  +  gain[i] * (the pooled drivers + its groups' terms)  +  its own terms  +  noise.

The shared curve is the form that the NumPyro program is run on, plus the terms that are left to this record. Arrays
over "all_series" end in one more row, which is for a series that was not seen.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from wc_bayes import schema
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.calendar import CLOCKS, hours, month_numbers, weekdays
from wc_bayes.model.panel.closures import Closures
from wc_bayes.model.panel.rings import DateRings
from wc_bayes.model.panel.terms import SHOCK, Term
from wc_bayes.model.rings import EDGE, Points

PLAIN, ROOT, LOG = 1.0, 0.5, 0.0
# The noise may have its own size in each of so many slots: hours, weekdays or months.
SLOTS = 24
# A new series' relative driver is followed this far, in ranges of those that were seen. Its usual value is a guess.
NEW_REACH = 0.75


class Links(NamedTuple):
    """For each series: its readings, less `zero`, to the `power` 1 or a half or as logarithms, are `centre` plus
    `scale` times its own standardised values. A logarithm goes on straight above the `knee`."""

    power: Annotated[np.ndarray, schema.Array("all_series", low=0, high=1)]
    zero: Annotated[np.ndarray, schema.Array("all_series")]
    centre: Annotated[np.ndarray, schema.Array("all_series")]
    scale: Annotated[np.ndarray, schema.Array("all_series", low=schema.POSITIVE)]
    knee: Annotated[np.ndarray, schema.Array("all_series", high=700)]

    def warp(self, series: np.ndarray | slice) -> Warp:
        power, zero, centre, scale, knee = (one[series] for one in self)
        return Warp(centre + zero * (power == PLAIN), scale, power == LOG, zero, knee, power == ROOT)


class Drivers(NamedTuple):
    """How the other inputs reach the terms. One whose changes are in proportion to its level, as a price's are, is
    taken relative to each series' usual value.

    Attributes:
        zero, usual: For each input, where zero lies in u; and each series' divisor for the distance from there.
        low, span: The range of those ratios, which becomes that of u.
        centres: Each series' mean of each column of the drivers' terms.
    """

    zero: Annotated[np.ndarray, schema.Array("inputs")]
    usual: Annotated[np.ndarray, schema.Array("all_series inputs", low=schema.POSITIVE)]
    low: Annotated[np.ndarray, schema.Array("inputs")]
    span: Annotated[np.ndarray, schema.Array("inputs", low=schema.POSITIVE)]
    centres: Annotated[np.ndarray, schema.Array("all_series driver_weights")]

    def relative(self, points: Points, usual: np.ndarray) -> Points:
        return points._replace(u=((points.u - self.zero) / usual - self.low) / self.span - EDGE)

    def columns(self, terms: tuple[Term, ...], points: Points, series: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """(rows, weights), for the drivers' `terms`."""
        seen = self.relative(points, usual)
        guessed = (series == len(self.usual) - 1)[:, None] & (np.ptp(self.usual, axis=0) > 0)
        seen = seen._replace(u=np.where(guessed, seen.u.clip(-NEW_REACH, NEW_REACH), seen.u))
        return np.hstack([np.zeros((len(series), 0)), *(term.columns(seen) for term in terms)]) - self.centres[series]


class Series(NamedTuple):
    """What each series has of its own.

    Attributes:
        scales: Those of the terms. That of the shocks is the noise's sd.
        slots: The factor on the noise's variance in each slot.
        bars: A typical error bar.
        steps: The values of u at which its level jumps, and then infinities.
        values, precision, columns: In each ring: its mean, that mean's precision, and the mean of the drivers' columns.
    """

    multiple: Annotated[np.ndarray, schema.Array("all_series")]
    gain: Annotated[np.ndarray, schema.Array("all_series")]
    scales: Annotated[np.ndarray, schema.Array("all_series panel_terms", low=0)]
    slots: Annotated[np.ndarray, schema.Array(f"all_series {SLOTS}", low=schema.POSITIVE)]
    bars: Annotated[np.ndarray, schema.Array("all_series", low=schema.POSITIVE)]
    steps: Annotated[np.ndarray, schema.Array("all_series _", finite=False)]
    values: Annotated[np.ndarray, schema.Array("all_series panel_rings")]
    precision: Annotated[np.ndarray, schema.Array("all_series panel_rings", low=0)]
    columns: Annotated[np.ndarray, schema.Array("all_series panel_rings driver_weights")]


class Shared(NamedTuple):
    """What the series say of the shared curve in each ring, and then of the pooled drivers' weights.

    With all of their own terms integrated out, that is one Gaussian observation: the `values`, with this `noise`.

    Attributes:
        scales, in_form: Those of the terms, and whether the form has a part in the place of each.
        shocks: The factor on the sd of each ring's shock, which is above 1 on a date that stands out.
    """

    scales: Annotated[np.ndarray, schema.Array("panel_terms", low=0)]
    in_form: Annotated[np.ndarray, schema.Array("panel_terms", bool)]
    shocks: Annotated[np.ndarray, schema.Array("panel_rings", low=0)]
    values: Annotated[np.ndarray, schema.Array("shared_values")]
    noise: Annotated[np.ndarray, schema.Array("shared_values shared_values")]


class Grouping(NamedTuple):
    """One category whose levels are groups of series. Each has its own weights for the terms with `scales`.

    Attributes:
        column, member: Its place in `Points.groups`, and each series' level.
        means, covariances: Of each level's weights, and last of those of a level that was not seen.
        correlations: Between two series of one level, for the errors of their curves and for their noise.
        sizes: What each level adds to the log size of a new series, and to the logs of its usual drivers.
        size_variances: The variance of the first of those.
    """

    column: Annotated[int, schema.Whole(indexes="groupings")]
    member: Annotated[np.ndarray, schema.Array("series", int, low=0)]
    scales: Annotated[np.ndarray, schema.Array("panel_terms", low=0)]
    means: Annotated[np.ndarray, schema.Array("group_levels group_weights")]
    covariances: Annotated[np.ndarray, schema.Array("group_levels group_weights group_weights")]
    correlations: Annotated[np.ndarray, schema.Array("2", low=0, high=1)]
    sizes: Annotated[np.ndarray, schema.Array("group_levels size_columns")]
    size_variances: Annotated[np.ndarray, schema.Array("group_levels", low=0)]

    @property
    def n_levels(self) -> int:
        """Those that were seen."""
        return len(self.means) - 1

    def check(self, place: schema.Place) -> None:
        place.require(self.n_levels > 1 and (self.member < self.n_levels).all(), "have a level for each series")
        place.bind("size_columns", 1 + place.lengths["inputs"])


class Population(NamedTuple):
    """What is known of the size of a series that was not seen, besides its groups.

    Attributes:
        positive: Whether sizes are logarithms of levels. If not, they are the levels themselves.
        mean, sd: Of its size.
        slope: How the log of its link's scale rises with its size.
        covariates: How its size rises with each input that does not change within a series.
    """

    positive: Annotated[bool, schema.Flag()]
    mean: Annotated[float, schema.Number()]
    sd: Annotated[float, schema.Number(low=0)]
    slope: Annotated[float, schema.Number(-10, 10)]
    covariates: Annotated[np.ndarray, schema.Array("inputs")]


@dataclass(frozen=True, eq=False)
class Panel:
    """`terms` has the drivers' last. `zero` is where that lies on the standardised scale.

    Attributes:
        grouped: Whether the groups have each term.
        seasons: Those of the terms' cycles for which there is clear evidence, and "days" if there is for special days.
        scale_sds: (2, terms): the Laplace approximation's sds for the logs of the shared and the typical own scales.
        unfinished: Whether the rows of the last date were set aside, as those of a period that was not yet over.
    """

    zero: Annotated[float, schema.Number()]
    rings: Annotated[DateRings, schema.Record.of(DateRings)]
    terms: Annotated[tuple[Term, ...], schema.Many(schema.Record.of(Term), 1, 256, axis="panel_terms")]
    links: Annotated[Links, schema.Record.of(Links)]
    drivers: Annotated[Drivers, schema.Record.of(Drivers)]
    closures: Annotated[Closures, schema.Record.of(Closures)]
    series: Annotated[Series, schema.Record.of(Series)]
    shared: Annotated[Shared, schema.Record.of(Shared)]
    grouped: Annotated[np.ndarray, schema.Array("panel_terms", bool)]
    groupings: Annotated[tuple[Grouping, ...], schema.Many(schema.Record.of(Grouping), most=50)]
    population: Annotated[Population, schema.Record.of(Population)]
    seasons: Annotated[tuple[str, ...], schema.Many(schema.Text(*CLOCKS, "given", "days"))]
    n_features: Annotated[int, schema.Whole(axis="panel_features")]
    scale_sds: Annotated[np.ndarray, schema.Array("2 panel_terms", low=0)]
    unfinished: Annotated[bool, schema.Flag()]

    @property
    def count(self) -> int:
        """That of the series that were seen."""
        return len(self.series.multiple) - 1

    @property
    def power(self) -> float:
        """That of the link that most series have."""
        powers, counts = np.unique(self.links.power[:-1][self.series.precision[:-1].any(axis=1)], return_counts=True)
        return float(powers[counts.argmax()])

    @property
    def shocks(self) -> int:
        """The place of that term."""
        return next(at for at, term in enumerate(self.terms) if term.kind == SHOCK)

    def check(self, place: schema.Place) -> None:
        drivers = [term.is_driver for term in self.terms]
        place.require(drivers == sorted(drivers), "have its drivers' terms last")
        place.require([term.kind for term in self.terms].count(SHOCK) == 1, "have one term of shocks")
        place.require(self.terms[0].constant and not self.terms[0].factors, "have the level as its first term")
        place.require(np.isin(self.links.power, (PLAIN, ROOT, LOG)).all(), "have known links")
        place.bind("all_series", place.lengths["series"] + 1)
        place.bind("driver_weights", sum(term.width for term in self.terms if term.is_driver))
        place.bind("shared_values", place.lengths["panel_rings"] + place.lengths["driver_weights"])
        width = sum(term.width for term, on in zip(self.terms, self.grouped, strict=True) if on)
        place.require(all(one.means.shape[1] == width for one in self.groupings), "have its groups' weights")
        place.require(self.grouped[drivers].all(), "have each driver in its groups")
        place.require(np.all(sum(one.correlations for one in self.groupings) < 1), "have correlations under 1 in all")


def slots_of(days: np.ndarray, step_days: float) -> np.ndarray:
    """The hour, the weekday or the month of each local time, by how fine the dates are."""
    if step_days < 0.5:
        return hours(days)
    return weekdays(days) if step_days < 3.6 else month_numbers(np.floor(days.clip(-1e9, 1e9)).astype(int)) % 12
