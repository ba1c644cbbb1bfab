"""The methods that the suite compares us with. Each takes a task, and returns quantiles at LEVELS for its test rows."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from inference.peers import gaussian_process
from inference.tasks import LEVELS, LISTS, Task, numbers

GP_ROWS = 500
SEASONS = {"quarterly": 4, "monthly": 12}
# By the longest step, in days, that they suit: the lengths of a record's seasons, in steps.
CYCLES = {0.5: [24, 168], 3: [7, 365], 20: [52], 45: [12], 100: [4], 400: []}


class Peer(NamedTuple):
    """A method that can be run again on these `groups`, where the package that it `needs` is installed."""

    groups: tuple[str, ...]
    needs: str
    forecast: Callable[[Task], np.ndarray]


def gp(task: Task) -> np.ndarray:
    rows = np.random.default_rng(0).permutation(len(task.y_train))[:GP_ROWS]
    return gaussian_process(numbers(task.x_train)[rows], task.y_train[rows], numbers(task.x_test), LEVELS, 0)[1]


def ets(task: Task) -> np.ndarray:
    from statsforecast.models import AutoETS

    return _intervals(AutoETS(season_length=SEASONS.get(task.family, 1)), task.y_train, len(task.y_test))


def theta(task: Task) -> np.ndarray:
    from statsforecast.models import AutoTheta

    return _intervals(AutoTheta(season_length=SEASONS.get(task.family, 1)), task.y_train, len(task.y_test))


def prophet(task: Task) -> np.ndarray:
    from prophet import Prophet

    logging.getLogger("cmdstanpy").disabled = logging.getLogger("prophet").disabled = True
    seen, asked = (
        pd.DataFrame({"ds": pd.to_datetime(numbers(x)[:, 0], unit="D")}) for x in (task.x_train, task.x_test)
    )
    model = Prophet(yearly_seasonality=task.family in SEASONS, weekly_seasonality=False, daily_seasonality=False)
    np.random.seed(0)  # noqa: NPY002 (Prophet draws from the global generator.)
    draws = model.fit(seen.assign(y=task.y_train)).predictive_samples(asked)["yhat"]
    return np.quantile(draws, LEVELS, axis=1).T


def mstl(task: Task) -> np.ndarray:
    """Each series by itself, told its seasons, with ETS for the rest, or ARIMA where there are drivers."""
    from statsforecast.models import MSTL, AutoARIMA, AutoETS

    found = np.empty((len(task.y_test), len(LEVELS)))
    for rows, y, past, future, step in _on_grids(task):
        seasons = [
            length for length in next(own for days, own in CYCLES.items() if step <= days) if 2 * length < len(y)
        ]
        rest = AutoARIMA(max_p=2, max_q=2) if past.shape[1] else AutoETS(model="ZZN")
        drivers = {"X": past.to_numpy(), "X_future": future.to_numpy()} if past.shape[1] else {}
        found[rows.index] = _intervals(MSTL(seasons, rest) if seasons else rest, y, len(future), **drivers)[rows]
    return found


def chronos(task: Task) -> np.ndarray:
    """Each series by itself, with its drivers."""
    series, found = list(_on_grids(task)), np.empty((len(task.y_test), len(LEVELS)))
    for rows, y, past, future, _ in series:
        known = {"past_covariates": past, "future_covariates": future} if past.shape[1] else {}
        given = {"target": y} | {key: {name: table[name].to_numpy() for name in table} for key, table in known.items()}
        quantiles, _ = pretrained().predict_quantiles([given], len(future), LEVELS.tolist())
        found[rows.index] = quantiles[0][0].numpy()[rows]
    return found


@cache
def pretrained() -> Any:
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2")


def field(task: Task) -> np.ndarray:
    """The formula of the surface's own field, by least squares, with first-order intervals.

    That is Chinchilla's law for scaling, a quadratic response surface for a map, and for an accelerated test a power of
    time whose rate follows Arrhenius's law, or a power law where the stress is no temperature.
    """
    x, n = numbers(pd.concat([task.x_train, task.x_test])), len(task.y_train)
    u = (x - x[:n].mean(axis=0)) / x[:n].std(axis=0)
    shape: Callable[..., np.ndarray]
    starts: list[tuple[float, ...]]
    if task.family == "map":
        terms = np.column_stack([u, *(a * b for a, b in itertools.combinations_with_replacement(u.T, 2))])
        shape, starts = lambda: terms, [()]
    elif task.family == "scaling":
        shape, starts = lambda *powers: (x / x[:n].min(axis=0)) ** -np.abs(powers), [(0.3,) * x.shape[1]]
    else:
        units = pd.read_csv(LISTS / "surfaces.csv", index_col="name").loc[task.name, ["x2", "x3"]].dropna()
        kelvins = [273.15 if "(C)" in unit else 0 if "(K)" in unit else None for unit in units]
        stress = np.column_stack(
            [np.log(s) if k is None else -1 / (s + k) for s, k in zip(x.T[1:], kelvins, strict=True)]
        )
        stress, time = (stress - stress[:n].mean(axis=0)) / stress[:n].std(axis=0), x[:, 0] / x[:n, 0].max()
        shape = lambda power, *rates: time ** abs(power) * np.exp(stress @ rates)  # noqa: E731
        starts = [(power, *[rate] * len(units)) for power in (0.3, 1) for rate in (-1, 0.3, 1, 2)]
    _, mean, variance, freedom = _fit_formula(shape, starts, task.y_train)
    return mean[n:, None] + np.sqrt(variance[n:, None]) * stats.t.ppf(LEVELS, freedom)


def formulas(task: Task) -> np.ndarray:
    """The best by AICc of a line, a parabola, a logarithm, an exponential, a power and a Hill curve.

    The intervals are first-order.
    """
    x, asked, y = numbers(task.x_train)[:, 0], numbers(task.x_test)[:, 0], task.y_train
    both, n, fits = np.r_[x, asked], len(x), []
    for shape, starts in _shapes(both, n):
        with np.errstate(all="ignore"), suppress(ValueError):
            fits.append(_fit_formula(shape, starts, y))
    _, mean, variance, freedom = min(fits, key=lambda fit: fit[0])
    return mean[n:, None] + np.sqrt(variance[n:, None]) * stats.t.ppf(LEVELS, freedom)


def mixed(task: Task) -> np.ndarray:
    """A random line or parabola for each unit, whichever has the better AIC."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    x, y, fits = task.x_train["x"].to_numpy(), (task.y_train - task.y_train.mean()) / task.y_train.std(), []
    units, wanted = task.x_train["unit"].to_numpy(), task.x_test["unit"].to_numpy()
    for size in (2, 3):
        seen, asked = (np.vander((at - x.mean()) / x.std(), size) for at in (x, task.x_test["x"].to_numpy()))
        with suppress(np.linalg.LinAlgError, ValueError):
            fit = MixedLM(y, seen, units, seen).fit(reml=False)
            fits += [(fit.aic, fit, seen, asked)] if np.isfinite(fit.aic) else []
    _, fit, seen, asked = min(fits, key=lambda one: one[0])
    size, quantiles = seen.shape[1], np.empty((len(asked), len(LEVELS)))
    between, fixed = np.asarray(fit.cov_re), np.asarray(fit.cov_params())[:size, :size]
    for unit in np.unique(wanted):
        own, rows = seen[units == unit], asked[wanted == unit]
        gain = np.linalg.solve(own @ between @ own.T + fit.scale * np.eye(len(own)), own @ between).T
        left = np.eye(size) - gain @ own
        mean = rows @ (left @ fit.fe_params + gain @ y[units == unit])
        curve = np.einsum("ij,jk,ik->i", rows, left @ between + left @ fixed @ left.T, rows)
        quantiles[wanted == unit] = mean[:, None] + np.sqrt(curve.clip(0) + fit.scale)[:, None] * stats.norm.ppf(LEVELS)
    return task.y_train.mean() + task.y_train.std() * quantiles


def _on_grids(task: Task) -> Iterator[tuple[pd.Series, np.ndarray, pd.DataFrame, pd.DataFrame, float]]:
    """For each series, with its gaps filled in: each test row's step ahead, y, the drivers so far and to come, and the
    length of a step in days."""
    table = pd.concat([task.x_train.assign(y=task.y_train), task.x_test], ignore_index=True)
    table.index -= len(task.y_train)
    for _, own in table.groupby("unit") if "unit" in table else [(None, table)]:
        days = numbers(own[["date"]])[:, 0]
        step = float(np.median(np.diff(np.sort(days))))
        places = pd.Series(np.round((days - days.min()) / step).astype(int), own.index)
        values = own.drop(columns=["date", "unit"], errors="ignore").astype(float).groupby(places).mean()
        values, seen = values.reindex(range(places.max() + 1)).interpolate().bfill(), places[places.index < 0].max() + 1
        y = values.pop("y").to_numpy()[:seen]
        yield places[places.index >= 0] - seen, y, values[:seen], values[seen:], step


def _intervals(model: Any, y: np.ndarray, steps: int, **drivers: np.ndarray) -> np.ndarray:
    widths = list(range(10, 100, 10))
    found = model.forecast(y=y, h=steps, level=widths, **drivers)
    names = [*(f"lo-{width}" for width in widths[::-1]), "mean", *(f"hi-{width}" for width in widths)]
    return np.column_stack([found[name] for name in names])


def _shapes(x: np.ndarray, n: int) -> list[tuple[Callable[..., np.ndarray], list[tuple[float, ...]]]]:
    """Each formula's terms beside a constant, as a function of its nonlinear parameters, and starts for those."""
    u, rates = (x - x[:n].mean()) / x[:n].std(), [(rate,) for rate in (-3, -1, -0.3, -0.05, 0.05, 0.3, 1)]
    shapes: list = [(lambda: u, [()]), (lambda: np.c_[u, u**2], [()]), (lambda rate: np.exp(rate * u), rates)]
    if x.min() > 0:
        v = (np.log(x) - np.log(x[:n]).mean()) / np.log(x[:n]).std()
        turns = [(rate, middle) for rate in (0.5, 2, 5) for middle in (-1, 0, 1, 2)]
        shapes += [(lambda: v, [()]), (lambda rate: np.exp(rate * v), rates)]
        shapes += [(lambda rate, middle: special.expit(rate * (v - middle)), turns)]
    return shapes


def _fit_formula(
    shape: Callable[..., np.ndarray], starts: list[tuple[float, ...]], y: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, int]:
    """The AICc; the mean and variance at the training rows and then the test rows; the degrees of freedom."""
    n = len(y)

    def solve(nonlinear: Any) -> tuple[np.ndarray, np.ndarray]:
        terms = np.asarray_chkfinite(np.c_[np.ones(len(values := shape(*nonlinear))), values])
        return terms, np.linalg.lstsq(terms[:n], y)[0]

    def residuals(nonlinear: Any) -> np.ndarray:
        return (np.matmul(*solve(nonlinear))[:n] - y) / y.std()

    best = np.array(min(starts, key=lambda start: np.sum(residuals(start) ** 2)))
    best = optimize.least_squares(residuals, best).x if len(best) else best
    terms, weights = solve(best)
    slopes = [(solve(best + 1e-6 * step)[0] - terms) @ weights / 1e-6 for step in np.eye(len(best))]
    jacobian, mean = np.column_stack([terms, *slopes]), terms @ weights
    k, error = jacobian.shape[1], np.sum((mean[:n] - y) ** 2)
    if n <= k:
        raise ValueError("too few rows for this formula")
    aicc = n * np.log(error / n) + 2 * k + 2 * k * (k + 1) / max(n - k - 1, 1e-9)
    return aicc, mean, error / (n - k) * (1 + np.sum((jacobian @ np.linalg.pinv(jacobian[:n])) ** 2, axis=1)), n - k


# By their names in task_lists/peers.csv, which has the scores of each.
LABELS = {
    "gp": "Gaussian process",
    "ets": "ETS",
    "theta": "Theta",
    "mstl": "MSTL",
    "prophet": "Prophet",
    "chronos": "Chronos-2",
    "formulas": "Best of six formulas",
    "field": "The field's formula",
    "mixed": "Mixed model",
}
PEERS = {
    "gp": Peer(("tables", "curves", "surfaces"), "sklearn", gp),
    "ets": Peer(("series", "more_series"), "statsforecast", ets),
    "theta": Peer(("series", "more_series"), "statsforecast", theta),
    "prophet": Peer(("series",), "prophet", prophet),
    "formulas": Peer(("curves", "more_curves"), "scipy", formulas),
    "mstl": Peer(("records", "panels", "more_panels"), "statsforecast", mstl),
    "chronos": Peer(("records", "panels", "more_panels"), "chronos", chronos),
    "field": Peer(("surfaces",), "scipy", field),
    "mixed": Peer(("fleets", "more_fleets"), "statsmodels", mixed),
}
