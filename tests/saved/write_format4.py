"""Wrote the format 4 files here, from simulated data. They must keep their predictions, so never run it over them."""

from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from wc_bayes import WeightCaster

HERE = Path(__file__).parent
noise = np.random.default_rng(0).standard_normal(400)


def write(name, X, y, seen, trials=None, **settings):
    model, later = WeightCaster(**settings).fit(X[seen], y[seen], trials=trials), X[~seen].reset_index(drop=True)
    model.save(HERE / f"format4_{name}.npz")
    values = np.hstack([model.predict_frame(later, method=method) for method in ("svi", "linearised")])
    later.join(pd.DataFrame(values).add_prefix("result_")).to_csv(HERE / f"format4_{name}.csv", index=False)


# The input is written with its unit, and the last rows lie so far out that the shorter reach holds them.
x = np.r_[np.arange(1.0, 21), 25, 60, 200]
write("far", pd.DataFrame({"x": [f"{one} kg" for one in x]}), np.exp(0.1 * x + 0.1 * noise[:23]), x <= 20)

# Each month ends on its date, and has the named holidays of a country's table.
months, easters = pd.date_range("2012", periods=108, freq="ME"), pd.date_range("2012", "2023", freq=pd.offsets.Easter())
y = 100 + 20 * months.to_period("M").isin(easters.to_period("M")) + noise[:108]
write("months", pd.DataFrame({"day": months}), y, np.arange(108) < 96, holidays="DE")

x = pd.DataFrame({"x": np.linspace(0, 12, 120)})
settings = {"recurrence": "matrix", "matrix_init": "identity", "sd_transform": "abs", "n_rings": 20}
write("identity", x, np.sqrt(x["x"] + 1) + 0.1 * noise[:120], x["x"] < 11.5, **settings)

x = pd.DataFrame({"x": np.r_[np.arange(40.0), 30.5, 45, 60]})
write("censored", x, np.maximum(50 * np.exp(-x["x"] / 8 + 0.1 * noise[:43]), 2), x.index < 40, censored=(2, None))

y = pd.DataFrame({"long": x["x"] + noise[:43], "short": (np.sqrt(x["x"]) + 0.1 * noise[50:93]).where(x["x"] < 20)})
write("apart", x, y, x.index < 40)

x = pd.DataFrame({"x": np.r_[np.linspace(0, 10, 80), 9.1, 11, 15]})
write("corner", x, x["x"] / 5 + 3 * np.maximum(x["x"] - 9, 0) + 0.05 * noise[:83], x.index < 80)

# The files above hold the default model as format 3 did. Those below hold it as an ensemble.
x = pd.DataFrame({"x": np.arange(96) // 6, "unit": [*"abcdef"] * 16, "diet": [*"pppqqq"] * 16})
x.loc[95, "unit"] = "new"
y = x["x"] * (np.where(x["diet"] == "p", 1, -0.5) + 0.1 * np.tile(noise[:6], 16)) + 0.1 * noise[100:196]
write("fleet", x, y, x["x"] < 14, unit="unit")

x = pd.DataFrame({"day": pd.date_range("2024", periods=160)})
y = 10 + 3 * (x["day"].dt.day_of_week > 4) + np.convolve(noise[:164], np.ones(5) / 2, "valid")
write("daily", x, y, x.index < 150)

x = pd.DataFrame({"x": np.arange(64.0)})
write("counts", x, np.round(np.exp(x["x"] / 20 + 0.5 * noise[:64])), x.index < 60, likelihood="negative_binomial")

y = np.round(20 / (1 + np.exp(3 - x["x"] / 10 + 0.3 * noise[:64])))
write("shares", x, y, x.index < 60, trials=20, likelihood="binomial", monotone="increasing")


def by_unit(x):
    typical = numpyro.sample("typical", dist.Normal(0, 5))
    with x.plate("unit"):
        rate = numpyro.sample("rate", dist.Normal(typical, 0.2))
    return rate[x["unit"]] * x["x"]


x = pd.DataFrame({"x": np.arange(48) // 6, "unit": [*"abcdef"] * 7 + [*"abcde", "new"]})
y = x["x"] * (1 + 0.2 * np.tile(noise[:6], 8)) + 0.1 * noise[100:148]
write("plate", x, y, x["x"] < 7, trend=by_unit)
