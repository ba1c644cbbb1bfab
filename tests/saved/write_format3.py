"""Wrote the format 3 files here, from simulated data. They must keep their predictions, so never run it over them."""

from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from wc_bayes import WeightCaster

HERE = Path(__file__).parent
noise = np.random.default_rng(0).standard_normal(400)


def line(x):
    return numpyro.sample("start", dist.Normal(0, 10)) + numpyro.sample("rise", dist.Normal(0, 10)) * x["x"]


def write(name, X, y, seen, **settings):
    model, later = WeightCaster(**settings).fit(X[seen], y[seen]), X[~seen].reset_index(drop=True)
    model.save(HERE / f"format3_{name}.npz")
    frames = [model.predict_frame(later, method=method).add_prefix(f"{method}_") for method in ("svi", "linearised")]
    pd.concat([later, *frames], axis=1).to_csv(HERE / f"format3_{name}.csv", index=False)


days, air = pd.date_range("2023-12-10", periods=150), np.round(3 * noise[200:350], 2)
y = 60 + air + np.roll(air, 1) + np.convolve(noise[:153], np.ones(4), "valid") + 9 * (days.day_of_week == 5)
y = (y - 30 * days.isin(pd.to_datetime(["2023-12-25", "2024-01-01", "2024-04-01"]))) * (days.day_of_week < 6)
write("record", pd.DataFrame({"day": days, "air": air}), y, days < "2024-04-28", holidays="DE")

counts = np.random.default_rng(0).poisson(2 + np.arange(60) / 20)
write("counts", pd.DataFrame({"day": days[:60]}), counts, np.arange(60) < 56)

t = np.tile(np.arange(40), 2)
shops = pd.DataFrame({"day": pd.date_range("2020", periods=40, freq="MS")[t], "shop": np.repeat(["a", "b"], 40)})
y = np.repeat([5, 90], 40) * (2 + np.sin(t * np.pi / 6 + np.repeat([0, 2], 40))) * (1 + 0.02 * noise[:80])
write("panel", shops, y, t < 36)

x = np.r_[np.linspace(-5, 5, 60), -8, 0.3, 7, 40]
write("cubic", pd.DataFrame({"x": x}), 0.05 * x**3 + 0.05 * noise[:64], np.arange(64) < 60, trend="cubic")

fleet = pd.DataFrame({"x": [*np.tile(np.arange(8.0), 4), 2.5, 10, 10], "unit": [*np.repeat(list("abcd"), 8), *"aaz"]})
y = fleet["x"] * np.r_[np.repeat([0.8, 0.9, 1, 1.3], 8), 0, 0, 0] + 0.1 * noise[:35]
write("fleet", fleet, y, np.arange(35) < 32)

ovens = pd.DataFrame({"x": [*np.repeat(np.arange(10.0), 3), 30, 5], "heat": [*np.tile([1.0, 2, 3], 10), 0, 4]})
write("clock", ovens, np.sqrt(ovens["x"] * 3 ** ovens["heat"]) + 0.05 * noise[:32], np.arange(32) < 30)

plane = pd.DataFrame({"a": [*noise[:50].round(2), 4, -1], "b": [*noise[50:100].round(2), 1, 5]})
write("product", plane, plane["a"] * (1 + plane["b"]) + 0.05 * noise[100:152], np.arange(52) < 50)

x = pd.DataFrame({"x": np.arange(34.0)})
y = np.maximum(0.5 * x["x"] + 0.3 * noise[:34], 3)
write("formula", x, y, x["x"] < 30, trend=line, censored=(3, None))

# The files above have no `doubt` in their forms, and this one has.
y = fleet["x"] * np.r_[np.repeat([0.8, 0.9, 1, 1.3], 8), 0, 0, 0] + 0.02 * (1 + fleet["x"]) * noise[:35]
write("doubt", fleet, y, np.arange(35) < 32)

# Each month counts the holidays in the 31 days from its date on.
months, easters = pd.date_range("2012", periods=108, freq="ME"), pd.date_range("2012", "2023", freq=pd.offsets.Easter())
y = 100 + 20 * months.to_period("M").isin(easters.to_period("M")) + noise[:108]
write("months", pd.DataFrame({"day": months}), y, np.arange(108) < 96, holidays=list(easters))
