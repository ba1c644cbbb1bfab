"""Simulated tasks that follow a law exactly. Real tables seldom do, and the priors must still recognise one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from inference.simulated import dose_response, dose_tail, wave
from inference.tasks import Task

Law = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# Each is fitted on t in [0, 1].
LAWS: dict[str, Law] = {
    "line": lambda t, draw: t,
    "saturation": lambda t, draw: -np.exp(-draw.uniform(1, 6) * t),
    "S-curve": lambda t, draw: np.tanh(draw.uniform(2.5, 7) * (t - draw.uniform(0.3, 0.7))),
    "growth": lambda t, draw: np.exp(draw.uniform(0.8, 3) * t),
    "parabola": lambda t, draw: (t - draw.uniform(0, 0.7)) ** 2,
    "three stages": lambda t, draw: (
        t
        - draw.uniform(0, 1) * np.exp(-draw.uniform(5, 20) * t)
        + draw.uniform(0.3, 1.5) * np.exp(draw.uniform(3, 6) * (t - 1))
    ),
}


# A forecast has lost if its CRPS is this many times that of a forecaster who knows the law.
TOLERANCE = 2.5


@dataclass(frozen=True)
class Lawful(Task):
    """`unit` takes the place of the straight line's CRPS, which says little here."""

    unit: float


def laws(count: int, seed: int = 0) -> Iterator[Task]:
    """At random or even values of x, or on dates; some with a cycle, and some compounding."""
    for at in range(count):
        draw, name = np.random.default_rng([seed, at]), list(LAWS)[at % len(LAWS)]
        rows, spacing = (
            int(np.exp(draw.uniform(np.log(50), np.log(1500)))),
            draw.choice(["random", "random", "even", "dates"]),
        )
        t = np.sort(draw.uniform(0, 1.45, rows)) if spacing == "random" else np.linspace(0, 1.45, rows)
        train, curve = t <= 1, LAWS[name](t, draw) * draw.choice([-1, 1, 1])
        curve = (curve - curve[train].mean()) / curve[train].std()
        if draw.random() < 0.25:
            period = 12 * (t[1] - t[0]) if spacing == "dates" else 1 / draw.uniform(4, max(rows / 15, 5))
            curve += draw.uniform(0.2, 1.5) * np.sin(2 * np.pi * (t / period + draw.random()))
        sd = np.full(rows, np.exp(draw.uniform(np.log(0.02), np.log(0.3))))
        y = curve + sd * draw.standard_normal(rows)
        if name == "line" and draw.random() < 0.5:
            y, sd = np.exp(0.8 * y), 0.8 * sd * np.exp(0.8 * curve)
        else:
            y += draw.choice([0, 30, -1.1 * y.min(), 0.3 * np.ptp(y[train]) - y.min()])
        x = pd.DataFrame({"x": pd.date_range("1950", periods=rows, freq="MS") if spacing == "dates" else 10 * t})
        # A Gaussian forecast that is right has a CRPS of its sd over the root of pi.
        unit = TOLERANCE * sd[~train].mean() / np.sqrt(np.pi)
        yield Lawful(f"{name} {at}", name, x[train], y[train], x[~train], y[~train], unit)


def laboratory(count: int, seed: int = 1) -> Iterator[Task]:
    """Waves, dose responses and the tails of doses, of which the suite has few. The cases' own seeds are others."""
    for at in range(count):
        makers: dict[str, Callable[[np.random.Generator], pd.DataFrame]] = {
            "wave": wave,
            "dose_response": dose_response,
            "tail": partial(dose_tail, at % 2 == 0),
        }
        for name, make in makers.items():
            table = make(np.random.default_rng([seed, at]))
            x, y, train = table.iloc[:, :1], table["y"].to_numpy(), table["train"].to_numpy() == 1
            unit = 2 * TOLERANCE * table["sd"][~train].mean() / np.sqrt(np.pi)
            yield Lawful(f"{name}{at}", name, x[train], y[train], x[~train], y[~train], unit)
