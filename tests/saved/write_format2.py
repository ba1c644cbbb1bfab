"""Wrote the format 2 files here, from simulated data. They must keep their predictions, so never run it over them."""

from pathlib import Path

import numpy as np
import pandas as pd

from wc_bayes import WeightCaster

HERE = Path(__file__).parent
noise = np.random.default_rng(0).standard_normal(200)


def write(name, X, y, later, sigma=None, **settings):
    model = WeightCaster(**settings).fit(X, y, sigma=sigma)
    model.save(HERE / f"format2_{name}.npz")
    frames = [model.predict_frame(later, method=method).add_prefix(f"{method}_") for method in ("svi", "linearised")]
    pd.concat([later, *frames], axis=1).to_csv(HERE / f"format2_{name}.csv", index=False)


days = pd.date_range("2024-02-01", periods=110, tz="Europe/Oslo")
y = 30 + 0.2 * np.arange(80) + 6 * (days.day_of_week[:80] == 5) + 12 * (np.arange(80) > 60) + 0.4 * noise[:80]
y[20] = 99
write("series", pd.DataFrame({"day": days[:80]}), y, pd.DataFrame({"day": days[2::15]}), bounds=(0, 100))

x = np.geomspace(1, 1e3, 15)
y = 2 * x**0.4 * np.exp(0.1 * noise[:15])
write("power", pd.DataFrame({"x": x}), y, pd.DataFrame({"x": [-1, 0.3, 50, 3e3, 1e6]}), sigma=np.linspace(1, 3, 15))

x = np.linspace(-5, 5, 90)
write(
    "cycle",
    pd.DataFrame({"x": x}),
    np.sin(4 * x) * np.exp(x / 8) + 0.1 * noise[:90],
    pd.DataFrame({"x": [-9, 0.4, 6, 60]}),
)

wear = 2 - 2 * np.exp(-x - 5) + 0.2 * np.exp(0.45 * x) + 0.02 * noise[:90]
write("bathtub", pd.DataFrame({"x": x}), wear, pd.DataFrame({"x": [-9, 0.4, 6, 20]}))

fleet = pd.DataFrame({"x": np.tile(np.arange(-4.0, 4), 5), "unit": np.repeat(list("abcde"), 8)})
y = (fleet["x"] + 4) ** 1.5 * np.repeat([0.8, 0.9, 1, 1.1, 1.3], 8) + 0.1 * noise[:40]
write("fleet", fleet, y, pd.DataFrame({"x": [1.5, 6, 9, 6], "unit": list("aaez")}))

write(
    "matrix",
    pd.DataFrame({"x": x}),
    np.tanh(x) + 0.1 * noise[:90],
    pd.DataFrame({"x": [-7, 0.4, 6, 20]}),
    recurrence="matrix",
    n_rings=16,
)
