"""One output of a panel, made ready for the passes: its rings and terms, and the rows that are honest readings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.search.faults import FEWEST_ROWS, GROSS
from wc_bayes.infer.panel import by_series, layout
from wc_bayes.infer.panel.departures import Departures
from wc_bayes.infer.panel.links import Levels, Scaled, scaled
from wc_bayes.infer.panel.readings import BAD_SCORE, DOUBTFUL, Readings
from wc_bayes.infer.panel.zeros import find_closures, lost_zeros
from wc_bayes.model.likelihoods.censored import sides
from wc_bayes.model.modal.calendar import dates_of_year
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.panel.closures import Closures
from wc_bayes.model.panel.panel import Drivers, slots_of
from wc_bayes.model.panel.rings import DateRings
from wc_bayes.model.panel.terms import SHOCK, Term
from wc_bayes.model.rings import Observed

# A count up to this says only that a continuous reading rounds to it. Above, rounding is slight beside the noise.
COARSE_COUNT = 5


class Origins(NamedTuple):
    """Where zero lies: on the standardised `target`, and in each of the `inputs`' u. A count is `one` above it, and
    that is 0 if the readings are not whole numbers."""

    target: float
    one: float
    inputs: np.ndarray


@dataclass(frozen=True, eq=False)
class Prepared:
    """Of all the rows, some are the `readings`, and the `bad` ones are set aside. The rest are closed.

    Attributes:
        columns, row_columns: The drivers', in the rings as in `Series`; and those of their slopes at the readings.
        members, group_columns: For each grouping, each series' level, and its place in `Points.groups`.
        constants: Each series' value of the inputs that never change within one, and zeros for the others.
        ordinary: Whether each ring is of one date, and that no holiday. At first, only there may a row be doubtful.
        free: Whether a link may bend.
        known_noise: Each series' sd on the standardised scale, if the user gave it.
    """

    rings: DateRings
    terms: tuple[Term, ...]
    grouped: np.ndarray
    drivers: Drivers
    closures: Closures
    bad: np.ndarray
    readings: Readings
    levels: Levels
    columns: np.ndarray
    row_columns: np.ndarray
    members: list[np.ndarray]
    group_columns: list[int]
    constants: np.ndarray
    bars: np.ndarray
    zero: float
    ordinary: np.ndarray
    free: bool
    periods_given: bool
    known_noise: np.ndarray | None

    @property
    def shocks(self) -> int:
        return next(at for at, term in enumerate(self.terms) if term.kind == SHOCK)

    def scaled(self, power: float) -> Scaled:
        readings = self.readings
        return scaled(
            readings.series, readings.reading - self.zero, self.row_columns, self.levels, power, self.zero, self.free
        )


def prepare(rows: Observed, spec: Specification, origins: Origins) -> Prepared:
    """For rows in order of series and date, and the `spec` of their one output."""
    count, y, (zero, one, _) = spec.n_units, rows.y[:, 0], origins
    if (y == zero).all():
        # Then zero is a constant like any other, and no closure.
        zero, one = zero - 1, 0.0
    rings = layout.date_rings(rows.points, spec)
    side = np.zeros(len(y), int) if spec.censored is None else sides(y, spec.censored[0])
    y, every = y if spec.censored is None else y.clip(*spec.censored[0]), np.asarray(rows.points.unit)
    closures = find_closures(rows.points, np.where(side == 0, y - zero, 1), spec)
    used, bad = np.flatnonzero(~closures.is_zero(every, rows.points)), np.zeros(len(y), bool)
    low, high = by_series.quantiles(every[used], y[used], count, [0.1, 0.9])
    reach = np.where(
        (high > low) & (low != zero) & (np.bincount(every[used], minlength=count) >= FEWEST_ROWS),
        GROSS * (high - low),
        np.inf,
    )
    bad[used] = (y[used] < (low - reach)[every[used]]) | (y[used] > (high + reach)[every[used]])
    bad[used] &= ~_recurring(bad[used], every[used], rows.points.days(spec.lead)[used], rings.step_days)
    bad[used] |= lost_zeros(every[used], y[used] - zero, count, one)
    used = used[~bad[used] | (side[used] != 0)]
    bad[used], points, series, y, side = False, rows.points.take(used), every[used], y[used], side[used]

    dates, special = np.zeros(0, int), np.zeros(len(rings.days), bool)
    if spec.holidays is not None:
        special = spec.holidays.columns(rings.dates(len(spec.days))).sum(axis=1) > 0
    if rings.step_days < 1.5 or layout.has_wide_rings(rings):
        departures = Departures.of(rings, series, points.u[:, spec.lead], y)
        dates = departures.special_dates(rings) if spec.frequencies is None else dates
        rings = layout.widened(rings, special := special | np.isin(dates_of_year(rings.days), dates))
        # The passes cannot judge a row inside a wide ring, so one that stands out there is drawn in.
        far = (
            (rings.sizes[rings.ring[departures.date]] > 1)
            & (side == 0)
            & ~Levels.of(series, y - zero, count).mostly_zero[series]
        )
        y = np.where(
            far & (np.abs(departures.score) > DOUBTFUL),
            departures.usual + departures.sd * departures.score.clip(-DOUBTFUL, DOUBTFUL),
            y,
        )
        bad[used] = far & (np.abs(departures.score) > BAD_SCORE)
    calendar = layout.calendar_terms(rings, spec, dates)
    driven, drivers = layout.driver_terms(points, spec, origins.inputs, any(term.season == "day" for term in calendar))
    layout.check_size(count, rings, terms := (*calendar, *driven))
    relative = drivers.relative(points, drivers.usual[series])
    each = [term.columns(relative) for term in driven]
    columns = np.hstack([np.zeros((len(y), 0)), *each])
    centres = np.vstack([by_series.means(series, columns, count), columns.mean(axis=0)])
    centres[:-1][np.bincount(series, minlength=count) == 0] = centres[-1]
    columns, slopes = (
        columns - centres[series],
        np.repeat([term.prior == "driver" for term in driven], [term.width for term in driven]),
    )

    levels, ring = Levels.of(series, y - zero, count), rings.ring[rings.nearest(points.u[:, spec.lead])]
    coarse = ~levels.signed[series] & (y - zero < (COARSE_COUNT + 0.5) * one) | ~levels.signed[series] & (y == zero)
    low = np.where((side < 0) | coarse & (y == zero), -np.inf, y - coarse * one / 2)
    high = np.where(side > 0, np.inf, y + coarse * one / 2)
    bars = np.ones(count) if points.sigma is None else np.exp(by_series.means(series, np.log(points.sigma), count))
    readings = Readings(
        shape=(count, len(rings.sizes)),
        row=used,
        series=series,
        ring=ring,
        reading=y,
        low=low,
        high=high,
        slot=slots_of(points.days(spec.lead), rings.step_days),
        bar=np.ones(len(y)) if points.sigma is None else (points.sigma / bars[series]) ** 2,
        single=rings.sizes[ring] == 1,
        value=y,
        extra=np.zeros(len(y)),
    )
    groups = np.zeros((count, 0 if rows.points.groups is None else rows.points.groups.shape[1]), int)
    groups[every] = rows.points.groups
    group_columns = [at for at, codes in enumerate(groups.T) if 1 < len(np.unique(codes)) < len(np.unique(every))]
    return Prepared(
        rings=rings,
        terms=terms,
        grouped=layout.grouped_terms(terms),
        drivers=drivers._replace(centres=centres),
        closures=closures,
        bad=bad,
        readings=readings,
        levels=levels,
        columns=by_series.means(readings.cell, columns, count * len(rings.sizes)).reshape(
            *readings.shape, columns.shape[1]
        ),
        row_columns=columns[:, slopes.astype(bool)],
        members=[groups[:, at] for at in group_columns],
        group_columns=group_columns,
        constants=by_series.means(series, points.u, count) * layout.still_inputs(points, spec),
        bars=bars,
        zero=zero,
        ordinary=(rings.sizes == 1) & (rings.means(1.0 * special) == 0),
        free=bool(np.isfinite(spec.zeros[0])) and points.sigma is None,
        periods_given=spec.frequencies is not None,
        known_noise=None if spec.noise is None else spec.noise[0] * bars,
    )


def _recurring(marked: np.ndarray, series: np.ndarray, days: np.ndarray, step_days: float) -> np.ndarray:
    """The rows of a month or a date at which their series is `marked` in most years, and in two at least.

    Such a peak is a season, however far it lies from the rest of the year.
    """
    if not marked.any():
        return marked
    dates = dates_of_year(days) // (100 if step_days > layout.MONTHLY else 1)
    keys = np.unique(series * 10_000 + dates, return_inverse=True)[1]
    years = np.unique(np.column_stack([keys, days // 1])[marked], axis=0)[:, 0].astype(int)
    times = np.bincount(years, minlength=keys.max() + 1)
    return ((times >= 2) & (2 * np.bincount(keys, marked) > np.bincount(keys)))[keys]
