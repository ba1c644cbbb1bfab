"""Ordinary data with a known truth: faults, growth, calendars, records and fleets. A seed also draws the shape.

Each case is a table of the inputs, `y`, the true curve `truth`, the true noise `sd`, and a `train` flag.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import signal

from inference import simulated_panels as panels

ZONES = {"Europe/Berlin": "2024-03-31", "America/New_York": "2023-11-05", "Australia/Sydney": "2023-10-01"}


class Case(NamedTuple):
    """`limit` is the most that the CRPS may be, over that of a forecaster who knows the curve and the noise."""

    group: str
    limit: float
    make: Callable[[Generator], pd.DataFrame]
    settings: dict[str, Any] = {}


def bad_readings(where: str, longest: int, random: Generator) -> pd.DataFrame:
    """A slow drift. One reading or a run of them is a dropout, a logger's code or a spike."""
    n = int(random.integers(150, 400))
    x, level = np.arange(1.0, 1.5 * n), random.uniform(20, 500)
    change = random.choice([-1, 1]) * random.uniform(0.04, 0.15) * level
    table = _table({"x": x}, level + change * x / n, abs(change) / random.uniform(25, 60), x <= n, random)
    length = int(random.integers(longest // 2 + 1, longest + 1))
    start = {"early": int(random.integers(3)), "last": n - length}.get(where, int(random.integers(n // 5, n - 20)))
    rows = random.choice(n - 1, n // 40, replace=False) if where == "scattered" else start + np.arange(length)
    table.loc[rows, "y"] = random.choice([0, -999, 10 * level, level + 2 * change]) + random.normal(0, 0.01, len(rows))
    return table


def spikes_in_a_cycle(random: Generator) -> pd.DataFrame:
    period, size = random.choice([12, 24, 17.3, 30]), random.uniform(50, 300)
    n = int(period * random.integers(10, 16))
    x = np.arange(n + 3 * period)
    phase = 2 * np.pi * (x / period + random.random())
    truth = size * (3 + random.uniform(0, 0.5) * x / n + np.sin(phase) + random.uniform(0, 0.4) * np.cos(2 * phase))
    table = _table({"x": x}, truth, size * random.uniform(0.08, 0.2), x < n, random)
    rows = random.choice(n, random.integers(2, 6), replace=False)
    table.loc[rows, "y"] *= 10 ** random.uniform(0.7, 3, len(rows))
    return table


def step(earliest: float, latest: float, random: Generator) -> pd.DataFrame:
    n = int(random.integers(120, 300))
    x, sd = np.arange(1.3 * n), random.uniform(0.2, 3)
    jump = random.choice([-1, 1]) * random.uniform(8, 25) * (x >= n * random.uniform(earliest, latest))
    return _table({"x": x}, sd * (60 + random.uniform(-12, 12) * x / n + jump), sd, x < n, random)


def clean_up(count: int, random: Generator) -> pd.DataFrame:
    """A disk that fills steadily, and was partly emptied. The last time was shortly before the data end."""
    n, rate = int(random.integers(80, 160)), random.uniform(0.2, 2)
    x, times = np.arange(n * 4 // 3, dtype=float), n * random.uniform(0.75, 0.9) * np.arange(1, count + 1) / count
    freed = (x[:, None] >= times) @ (rate * times[0] * random.uniform(0.5, 0.95, count))
    return _table({"x": x}, 40 + rate * x - freed, rate * random.uniform(0.4, 1), x < n, random)


def compound(sign: int, random: Generator) -> pd.DataFrame:
    """Growth or decay by a factor of 20 to 200 across the data, with noise in proportion."""
    n = int(random.integers(35, 70))
    x = np.arange(n * 4 // 3, dtype=float)
    truth = 10 ** random.uniform(0, 3) * np.exp(sign * random.uniform(3, 5.3) * x / n)
    return _table({"x": x}, truth, random.uniform(0.02, 0.05) * truth, x < n, random)


def power_law(floor: bool, random: Generator) -> pd.DataFrame:
    """Three or four decades train, and the next one tests."""
    decades, n = int(random.integers(3, 5)), int(random.integers(12, 25))
    ratio = 10 ** np.r_[np.linspace(0, decades, n), decades + np.linspace(0.15, 1, 30)]
    if floor:
        truth, sd = random.uniform(0.5, 2) + random.uniform(2, 5) * ratio ** -random.uniform(0.25, 0.5), 0.01
    else:
        truth = random.uniform(2, 50) * ratio ** (random.choice([-1, 1]) * random.uniform(0.2, 0.8))
        sd = random.uniform(0.01, 0.03) * truth
    return _table({"x": 10.0 ** random.integers(7) * ratio}, truth, sd, np.arange(len(ratio)) < n, random)


def dilution_series(random: Generator) -> pd.DataFrame:
    """Replicated standards, with a response that is straight in log x. The test lies below the weakest."""
    factor, count = [(10, 6), (5, 7), (2, 10)][random.integers(3)]
    standards = np.repeat(float(factor) ** np.arange(count), random.integers(2, 5))
    x = 10.0 ** random.integers(-2, 3) * np.r_[standards, np.geomspace(1 / factor, 0.9, 30)]
    truth = 38 + random.choice([-1, 1]) * random.uniform(2, 4) * np.log10(x)
    return _table({"x": x}, truth, random.uniform(0.08, 0.25), np.arange(len(x)) < len(standards), random)


def noisy_at_both_ends(random: Generator) -> pd.DataFrame:
    x = np.r_[np.linspace(0, 100, random.integers(200, 500)), np.linspace(101, 115, 200)]
    sd = 0.3 + random.uniform(2, 4) * np.abs((x - random.uniform(42, 58)) / 50) ** random.uniform(1.5, 2)
    return _table({"x": x}, random.uniform(-1, 1) * x, sd, x <= 100, random)


def peak_month(december: bool, random: Generator) -> pd.DataFrame:
    """Monthly sales, dated at the start or the end of the month, with a peak that adds to the level or scales it."""
    n = 12 * int(random.integers(4, 8))
    dates = pd.date_range(str(random.integers(1995, 2018)), periods=n + 24, freq=random.choice(["MS", "ME"]))
    level = 100 + random.uniform(0.1, 0.7) * np.arange(n + 24)
    peak = (dates.month == (12 if december else random.integers(1, 12))) * random.uniform(0.4, 0.9)
    truth = level + peak * (level if random.random() < 0.5 else 100)
    return _table({"date": dates}, truth, random.uniform(2, 4), np.arange(n + 24) < n, random)


def few_seasons(years: int, random: Generator) -> pd.DataFrame:
    t = np.arange(12 * years + 18)
    dates = pd.date_range(f"{random.integers(2000, 2020)}-{random.integers(1, 13):02}", periods=len(t), freq="MS")
    phases = 2 * np.pi * (t[:, None] * np.arange(1, 4) / 12 + random.random(3))
    season = np.sin(phases) @ (random.uniform(0.5, 1.3, 3) * [25, 14, 8])
    return _table({"date": dates}, 100 + random.uniform(0, 4) * t + season, 5, t < 12 * years, random)


def holiday_week(random: Generator) -> pd.DataFrame:
    year, years = int(random.integers(2010, 2020)), int(random.integers(3, 5))
    dates = pd.date_range(str(year), f"{year + years}-12-31")
    month, day = [(12, 18), (12, 24), (8, 8), (7, 1)][random.integers(4)]
    holiday = (dates.month == month) & (dates.day >= day) & (dates.day < day + 7)
    truth = 100 + random.choice([-70, 80, 150]) * holiday + random.choice([0, 15]) * (dates.day_of_week >= 5)
    return _table({"date": dates}, truth, 5, dates.year < year + years, random)


def clock_change(random: Generator) -> pd.DataFrame:
    """An hourly load that follows the local clock, which changes within a few days of the data's end."""
    zone = random.choice(list(ZONES))
    end = pd.Timestamp(ZONES[zone], tz=zone) + pd.Timedelta(days=int(random.integers(-3, 4)))
    dates = pd.date_range(end - pd.Timedelta(weeks=int(random.integers(3, 6))), end + pd.Timedelta(weeks=1), freq="h")
    peaks = np.exp(-(((dates.hour.to_numpy()[:, None] - random.uniform([7, 17], [9, 20])) / 2.2) ** 2))
    return _table({"date": dates}, 50 + peaks @ random.uniform(20, 45, 2), 2, dates < end, random)


def working_days(random: Generator) -> pd.DataFrame:
    n = int(random.integers(60, 260))
    dates = pd.bdate_range(f"2022-{random.integers(1, 13):02}-03", periods=n + 30)
    truth = 200 + random.uniform(-20, 40) * np.arange(n + 30) / n + random.normal(0, 20, 5)[dates.day_of_week]
    return _table({"date": dates}, truth, 4, np.arange(n + 30) < n, random)


def office_hours(random: Generator) -> pd.DataFrame:
    n = 168 * int(random.integers(3, 7))
    dates = pd.date_range(f"2023-05-{random.integers(1, 29):02}", periods=n + 168, freq="h")
    is_open = (dates.day_of_week < 5) & (dates.hour >= random.integers(7, 10)) & (dates.hour < random.integers(16, 20))
    return _table({"date": dates}, 20 + random.uniform(30, 80) * is_open, 3, np.arange(n + 168) < n, random)


def own_rates(curved: bool, young: bool, random: Generator) -> pd.DataFrame:
    """Units that wear at their own rates. Every third one may be young, and seen for half as long."""
    count = int(random.integers(6, 20))
    unit, age = np.repeat(np.arange(count), 31), np.tile(np.arange(31) / 20, count)
    rate, offset = 4 * np.exp(random.normal(0, random.uniform(0.15, 0.3), count)), random.normal(0, 0.1, count)
    truth = offset[unit] + rate[unit] * age ** (random.uniform(1.3, 1.8) if curved else 1)
    train = np.where(unit % 3 == 0, age <= 0.5, True) if young else age <= 1
    table = _table({"x": 2000 * age, "unit": [f"unit {at}" for at in unit]}, truth, 0.1, train, random)
    return table[train | (age <= 1)] if young else table


def errors_that_persist(random: Generator) -> pd.DataFrame:
    """Daily readings whose errors fade. The truth past the data is what the last error leads one to expect."""
    n, kept = int(random.integers(300, 900)), random.uniform(0.5, 0.9)
    dates, ahead = pd.date_range("2021-03-01", periods=n + 28), np.maximum(np.arange(n + 28) - n + 1, 0)
    errors, level = (
        5 * signal.lfilter([1], [1, -kept], random.standard_normal(n + 28)),
        200 - 15 * (dates.day_of_week > 4),
    )
    sd = 5 * np.sqrt((1 - kept ** (2 * ahead)) / (1 - kept**2))
    return _table({"date": dates}, level + errors[n - 1] * kept**ahead, sd, ahead == 0, random).assign(y=level + errors)


def driven(lagged: bool, random: Generator) -> pd.DataFrame:
    """An hourly load that rises on both sides of a mild temperature, or follows it late. The wind is irrelevant."""
    n = 24 * int(random.integers(25, 50))
    dates = pd.date_range("2022-04-04", periods=n + 48, freq="h")
    weather = signal.lfilter([1], [1, -0.98], random.standard_normal((2, n + 48)))
    air = 15 + weather[0] + 4 * np.sin(2 * np.pi * (dates.hour.to_numpy() - 9) / 24)
    share = random.uniform(0.1, 0.3)
    pull = signal.lfilter([share], [1, share - 1], air - 15) if lagged else np.hypot(air - 15, 3)
    truth = 100 + random.uniform(1.5, 3) * pull + 10 * np.cos(4 * np.pi * dates.hour.to_numpy() / 24)
    return _table({"wind": weather[1], "air": air, "date": dates}, truth, 2, np.arange(n + 48) < n, random)


def weekends_changed(random: Generator) -> pd.DataFrame:
    n = int(random.integers(200, 600))
    dates, since = pd.date_range("2022-01-01", periods=n + 28), np.arange(n + 28) > n - random.integers(35, 100)
    truth = 300 + (dates.day_of_week > 4) * (-40 + random.choice([-100, 90]) * since)
    return _table({"date": dates}, truth, 8, np.arange(n + 28) < n, random)


def turn_of_the_month(random: Generator) -> pd.DataFrame:
    n = int(random.integers(300, 700))
    dates = pd.date_range("2020-06-10", periods=n + 62)
    truth = 80 + random.uniform(20, 50) * dates.is_month_end + random.uniform(0, 30) * (dates.day == 1)
    return _table({"date": dates}, truth, 4, np.arange(n + 62) < n, random)


def easter(random: Generator) -> pd.DataFrame:
    year = int(random.integers(2012, 2022))
    dates = pd.date_range(f"{year}-01-01", f"{year + 3}-06-15")
    sundays = pd.DatetimeIndex([pd.Timestamp(str(year + at)) + pd.offsets.Easter() for at in range(4)])
    is_off = dates.isin(sundays + pd.Timedelta(days=1)) | dates.isin(sundays - pd.Timedelta(days=2))
    truth = 150 - random.uniform(40, 90) * is_off - 30 * (dates.day_of_week > 4)
    return _table({"date": dates}, truth, 5, dates < f"{year + 3}-03-15", random)


def lockdown(random: Generator) -> pd.DataFrame:
    """Monthly visits that collapse, and are back on their old course some time before the data end."""
    n, length = int(random.integers(96, 140)), int(random.integers(10, 28))
    t, start = np.arange(n + 12), n - length - int(random.integers(14, 30))
    lost = random.uniform(0.6, 0.9) * (t >= start) * np.clip(1 - (t - start) / length, 0, 1) ** random.uniform(0.6, 1.5)
    truth = (400 + random.uniform(1, 4) * t) * (1 + 0.2 * np.sin(2 * np.pi * (t / 12 + random.random()))) * (1 - lost)
    return _table({"date": pd.date_range("2012", periods=n + 12, freq="MS")}, truth, 0.025 * truth, t < n, random)


def stores(alike: bool, random: Generator) -> pd.DataFrame:
    """Monthly sales of stores that differ in size and season. Or they are alike, and a new one is tested."""
    count, n = int(random.integers(5, 9)), 12 * int(random.integers(4, 7))
    unit, t = np.repeat(np.arange(count), n + 12), np.tile(np.arange(n + 12), count)
    size, peak = 10 ** random.uniform(2, 2.3 if alike else 4, count), random.random(count) * (not alike)
    truth = size[unit] * (1 + 0.002 * t) * (1 + 0.3 * np.cos(2 * np.pi * (t / 12 - peak[unit])))
    inputs = {"date": pd.date_range("2015", periods=n + 12, freq="MS")[t], "unit": [f"store {at}" for at in unit]}
    table = _table(inputs, truth, 0.04 * truth, t < n, random)
    return table[np.where(unit == 0, t >= n - 5, t < n)] if alike else table


def ageing(tested: bool, random: Generator) -> pd.DataFrame:
    """Half a year in ovens, by Arrhenius's law. The test is three years at 25 degrees, which may have been `tested`."""
    ovens = [25] * tested + [40, 50, 60]
    months, celsius = np.array([(t, oven) for oven in ovens for t in (0, 0.5, 1, 2, 3, 4.5, 6)] * 2).T
    months, celsius = np.r_[months, np.linspace(9, 36, 28)], np.r_[celsius, np.full(28, 25)]
    rate = np.exp(random.uniform(7000, 10_000) * (1 / 333.15 - 1 / (celsius + 273.15)))
    truth = 100 * np.exp(-random.uniform(0.2, 0.5) * (rate * months / 6) ** random.choice([0.7, 1]))
    return _table({"months": months, "celsius": celsius}, truth, 0.4, months <= 6, random)


def coarse_gauge(random: Generator) -> pd.DataFrame:
    """A battery that runs down steadily, read in tens or fives."""
    n, step = int(random.integers(60, 120)), random.choice([10, 10, 5])
    x = np.arange(1.7 * n)
    truth = random.uniform(95, 104) - random.uniform(38, 48) * x / n
    table = _table({"x": x}, truth, random.uniform(0.05, 0.5), x < n, random)
    return table.assign(y=step * np.round(table["y"] / step), sd=step / 12**0.5)


def below_detection(random: Generator) -> pd.DataFrame:
    """Growth that was under the limit of 10 for about half of the time. Those readings are written as 5."""
    n = int(random.integers(40, 70))
    x = np.arange(1.25 * n)
    truth = 10 * np.exp(random.uniform(3.5, 5) * (x / n - random.uniform(0.4, 0.6)))
    table = _table({"x": x}, truth, random.uniform(0.1, 0.18) * truth, x < n, random)
    return table.assign(y=table["y"].where(table["y"] > 10, 5))


def wave(random: Generator) -> pd.DataFrame:
    """Daily cases, seen until a week or two after their peak, with fewer reported at weekends."""
    peak, rise, fall = random.integers(35, 60), random.uniform(0.15, 0.3), random.uniform(0.06, 0.12)
    t = np.arange(peak + random.integers(9, 16) + 28)
    dates, late = pd.date_range("2020-03-02", periods=len(t)), t - peak + np.log(rise / fall) / (rise + fall)
    shape = 1 / (np.exp(-rise * late) + np.exp(fall * late))
    truth = 5 + 10 ** random.uniform(3, 4) * shape * (1 - random.choice([0, 0.2]) * (dates.day_of_week > 4))
    table = _table({"date": dates}, truth, np.hypot(0.08 * truth, np.sqrt(truth)), t < len(t) - 28, random)
    return table.assign(y=table["y"].round().clip(0))


def dose_response(random: Generator) -> pd.DataFrame:
    """Threefold dilutions that end before the viability has halved. The test is the next decade."""
    doses = np.repeat(np.r_[0, 10 / 3.0 ** np.arange(8)], 3)
    x = np.r_[doses, np.geomspace(12, 100, 24)]
    truth = 100 / (1 + (x / random.uniform(11, 20)) ** random.uniform(0.9, 1.4))
    return _table({"x": x}, truth, 3, x <= 10, random)


def dose_tail(absorbed: bool, random: Generator) -> pd.DataFrame:
    """A drug's concentration in two compartments: a quick fall, and then a slow one that is straight for log y.

    It may first be `absorbed`. Samples thin out with time, and the test goes on for as long again.
    """
    n, end = int(random.integers(11, 19)), random.choice([12, 24, 48, 72])
    seen = np.linspace(random.uniform(0.005, 0.02) ** 0.25, 1, n) ** 4
    t = np.r_[seen, np.linspace(1, 2, 13)[1:]]
    slow, quick, share = random.uniform(1, 3), random.uniform(8, 25), random.uniform(0.1, 0.4)
    uptake = absorbed * np.exp(-random.uniform(3, 8) * quick * t)
    truth = 10 ** random.uniform(0, 3) * (share * np.exp(-slow * t) + (1 - share) * np.exp(-quick * t) - uptake)
    return _table({"x": end * t}, truth, random.uniform(0.03, 0.08) * truth, np.arange(len(t)) < n, random)


def _table(inputs: dict[str, Any], truth: Any, sd: Any, train: Any, random: Generator) -> pd.DataFrame:
    truth = np.asarray(truth, float)
    y = truth + sd * random.standard_normal(len(truth))
    return pd.DataFrame(inputs | {"y": y, "truth": truth, "sd": sd, "train": np.asarray(train, int)})


CASES = {
    "bad_reading": Case("curves", 1.6, partial(bad_readings, "inside", 1)),
    "bad_reading_early": Case("curves", 1.6, partial(bad_readings, "early", 1)),
    "bad_reading_last": Case("curves", 1.6, partial(bad_readings, "last", 1)),
    "bad_readings_in_a_run": Case("curves", 1.6, partial(bad_readings, "inside", 8)),
    "bad_readings_in_an_early_run": Case("curves", 1.6, partial(bad_readings, "early", 5)),
    "bad_readings_scattered": Case("curves", 1.6, partial(bad_readings, "scattered", 1)),
    "spikes_in_a_cycle": Case("curves", 1.6, spikes_in_a_cycle),
    "middle_step": Case("curves", 3, partial(step, 0.3, 0.7)),
    "late_step": Case("curves", 3, partial(step, 0.88, 0.95)),
    "clean_up": Case("curves", 5, partial(clean_up, 1)),
    "two_clean_ups": Case("curves", 5, partial(clean_up, 2)),
    "compound_growth": Case("curves", 3, partial(compound, 1)),
    "compound_growth_declared_positive": Case("curves", 3, partial(compound, 1), {"positive": True}),
    "compound_decay": Case("curves", 3, partial(compound, -1)),
    "power_law": Case("curves", 4, partial(power_law, True)),
    "power_law_without_a_floor": Case("curves", 4, partial(power_law, False)),
    "dilution_series": Case("curves", 3, dilution_series),
    "noisy_at_both_ends": Case("curves", 1.3, noisy_at_both_ends),
    "december_peak": Case("calendar", 2, partial(peak_month, True)),
    "another_peak_month": Case("calendar", 2, partial(peak_month, False)),
    "two_seasons": Case("calendar", 3, partial(few_seasons, 2)),
    "three_seasons": Case("calendar", 3, partial(few_seasons, 3)),
    "holiday_week": Case("calendar", 2.5, holiday_week),
    "clock_change": Case("calendar", 1.6, clock_change),
    "working_days": Case("calendar", 1.6, working_days),
    "office_hours": Case("calendar", 1.6, office_hours),
    "units_at_their_own_rates": Case("fleets", 2.5, partial(own_rates, False, False)),
    "units_that_speed_up": Case("fleets", 2.5, partial(own_rates, True, False)),
    "young_units": Case("fleets", 2.5, partial(own_rates, True, True)),
    "errors_that_persist": Case("records", 1.3, errors_that_persist),
    "a_bent_driver": Case("records", 1.6, partial(driven, False)),
    "a_lagged_driver": Case("records", 1.6, partial(driven, True)),
    "weekends_changed": Case("records", 1.7, weekends_changed),
    "turn_of_the_month": Case("records", 1.5, turn_of_the_month),
    "easter": Case("records", 1.5, easter, {"holidays": "DE"}),
    "lockdown": Case("records", 2, lockdown),
    "stores_with_their_own_seasons": Case("panels", 1.5, partial(stores, False)),
    "a_new_store": Case("panels", 1.5, partial(stores, True)),
    "late_launches": Case("hierarchy", 1.6, panels.launches),
    "an_unfinished_month": Case("hierarchy", 2, partial(panels.unfinished, "MS")),
    "an_unfinished_week": Case("hierarchy", 2, partial(panels.unfinished, "7D")),
    "own_price_effects": Case("hierarchy", 1.5, partial(panels.prices, False)),
    "a_price_that_never_changed": Case("hierarchy", 2, partial(panels.prices, True)),
    "items_in_stores": Case("hierarchy", 1.3, partial(panels.items, False)),
    "an_item_in_a_new_store": Case("hierarchy", 2, partial(panels.items, True)),
    "large_items_beside_tiny_ones": Case("hierarchy", 1.3, panels.large_and_tiny),
    "closed_days_and_bad_readings": Case("hierarchy", 1.5, panels.closed_days),
    "easter_in_a_young_shop": Case("hierarchy", 1.6, panels.easter, {"holidays": "DE"}),
    "dated_wear": Case("hierarchy", 2.5, partial(panels.wear, 1)),
    "dated_wear_that_speeds_up": Case("hierarchy", 2.5, partial(panels.wear, 2)),
    "ageing": Case("laws", 4, partial(ageing, True)),
    "ageing_at_an_untested_stress": Case("laws", 4, partial(ageing, False)),
    "a_coarse_gauge": Case("laws", 1.8, coarse_gauge),
    "below_detection": Case("laws", 2, below_detection, {"censored": (10, None)}),
    "a_wave": Case("laws", 8, wave),
    "a_dose_response": Case("laws", 7, dose_response),
    "the_tail_of_a_dose": Case("tails", 6, partial(dose_tail, True)),
    "the_tail_of_an_injection": Case("tails", 6, partial(dose_tail, False)),
}
