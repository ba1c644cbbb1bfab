"""Simulated panels with a known truth: sales by store and item, with what real ones have in them."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

WEEK = np.array([0.9, 0.85, 0.9, 0.95, 1.1, 1.35, 0.95])


def launches(random: Generator) -> pd.DataFrame:
    """Most shops open late, and the table has zeros until they do."""
    n, count = int(random.integers(150, 260)), 6
    rows, unit, t = _grid(count, n + 28, "D")
    truth = random.uniform(40, 90, count)[unit] * WEEK[t % 7]
    truth *= t >= np.append([0, 0], random.integers(30, n - 12, count - 2))[unit]
    return _table(rows, truth, 0.08 * truth, t < n, random)


def unfinished(freq: str, random: Generator) -> pd.DataFrame:
    """The last period had only begun when the table was made."""
    n, count, period = int(random.integers(36, 60)), 5, 12 if freq == "MS" else 52
    rows, unit, t = _grid(count, n + 8, freq)
    truth = 10 ** random.uniform(2, 3.5, count)[unit] * (1 + 0.005 * t)
    truth *= 1 + 0.15 * np.sin(2 * np.pi * t / period) * (freq == "MS")
    table = _table(rows, truth, 0.04 * truth, t < n, random)
    return table.assign(y=table["y"] * np.where(t == n - 1, random.uniform(0.2, 0.7), 1))


def prices(alike: bool, random: Generator) -> pd.DataFrame:
    """Each shop has its own slope on its price. Or they are `alike`, and one whose price never changed is tested."""
    n, count = int(random.integers(60, 100)), 5 if alike else 3
    rows, unit, t = _grid(count, n + 14, "D")
    price = np.where(alike & (unit == 0) & (t < n), 5, random.uniform(4, 6, len(t)))
    slopes = np.full(count, -random.uniform(15, 25)) if alike else -random.uniform(5, 35, count)
    table = _table(rows.assign(price=price), 100 + slopes[unit] * (price - 5), 1.5, t < n, random)
    return table[(t < n) | (unit == 0) | (not alike)]


def items(new: bool, random: Generator) -> pd.DataFrame:
    """Each item has its own season and elasticity, and a promotion lifts them all. A `new` pair is tested by itself."""
    n, n_stores, n_items = 48, 6, 5
    rows, unit, t = _grid(n_stores * n_items, n + 12, "MS")
    store, item = np.divmod(unit, n_items)
    ratio, promoted = random.lognormal(0, 0.1, len(t)), random.random(len(t)) < 0.15
    size = random.normal(0, 0.5, n_stores)[store] + random.normal(5, 1, n_items)[item]
    season = 0.3 * np.cos(2 * np.pi * (t / 12 - random.random(n_items)[item]))
    truth = np.exp(size + season + 0.3 * promoted) * ratio ** -random.uniform(0.5, 2, n_items)[item]
    rows = rows.assign(unit=[f"store {at}" for at in store], item=[f"item {at}" for at in item])
    rows = rows.assign(
        price=10 ** random.uniform(0, 2, n_items)[item] * ratio, offer=np.where(promoted, "poster", "none")
    )
    table = _table(rows, truth, 0.06 * truth, t < n, random)
    return table[np.where(unit == 0, t >= n, t < n)] if new else table


def large_and_tiny(random: Generator) -> pd.DataFrame:
    """Counts, from one a week to thousands a day. The large ones are tested."""
    n, count = 140, 12
    rows, unit, t = _grid(count, n + 28, "D")
    truth = np.geomspace(0.15, 3000, count)[unit] * WEEK[t % 7]
    table = _table(rows, truth, np.sqrt(truth), t < n, random).assign(y=random.poisson(truth))
    return table[(t < n) | (unit >= count - 4)]


def closed_days(random: Generator) -> pd.DataFrame:
    """Some shops close on Sundays, and all do at Christmas. Each has a few bad readings, and one has grown by half."""
    n, count = 1080, 4
    rows, unit, t = _grid(count, n + 28, "D")
    truth = (
        random.uniform(100, 900, count)[unit]
        * WEEK[t % 7]
        * np.where((unit == 3) & (t > random.integers(900, 1060)), 1.5, 1)
    )
    truth *= ~((unit < 2) & (t % 7 == 6)) & (rows["date"].dt.strftime("%d %b") != "25 Dec").to_numpy()
    table = _table(rows, truth, 0.05 * truth + 1e-9 * (t >= n), t < n, random)
    return table.assign(y=table["y"] * np.where((random.random(len(t)) < 0.01) & (t < n), 5, 1))


def easter(random: Generator) -> pd.DataFrame:
    """The week before Easter lifts every shop. The one that is tested is too young to have seen it."""
    n, count = 166, 6
    rows, unit, t = _grid(count, n + 10, "7D")
    sundays = pd.date_range("2021", "2025", freq=pd.offsets.Easter())
    truth = random.uniform(200, 900, count)[unit] * (1 + 0.5 * rows["date"].isin(sundays - pd.Timedelta(days=6)))
    table = _table(rows, truth, 0.04 * truth, t < n, random)
    return table[np.where(unit == 0, t >= n - 25, t < n)]


def wear(power: float, random: Generator) -> pd.DataFrame:
    """Pumps that are inspected monthly, and wear at their own rates."""
    n, count = int(random.integers(18, 36)), 8
    rows, unit, t = _grid(count, n + n // 2, "MS")
    return _table(rows, random.lognormal(0, 0.25, count)[unit] * (t / n) ** power, 0.02, t < n, random)


def _grid(count: int, length: int, freq: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The rows, and the number of each one's series and date. Daily ones start on a Monday."""
    unit, t = np.divmod(np.arange(count * length), length)
    dates = pd.date_range("2021-01-04", periods=length, freq=freq)
    return pd.DataFrame({"date": dates[t], "unit": [f"shop {at}" for at in unit]}), unit, t


def _table(rows: pd.DataFrame, truth: Any, sd: Any, train: np.ndarray, random: Generator) -> pd.DataFrame:
    truth = np.asarray(truth, float)
    return rows.assign(y=truth + sd * random.standard_normal(len(truth)), truth=truth, sd=sd, train=train.astype(int))
