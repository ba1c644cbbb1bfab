"""Wrote the format 4 panel here, from simulated data. It must keep its predictions, so never run this over it."""

from pathlib import Path

import numpy as np
import pandas as pd

from wc_bayes import WeightCaster

HERE = Path(__file__).parent
noise = np.random.default_rng(0).standard_normal(400)

# It has groups, a driver, a launch and a step. Its last row is of a store that was not seen.
unit, t = np.divmod(np.arange(6 * 33), 33)
x = pd.DataFrame({"day": pd.date_range("2020", periods=33, freq="MS")[t], "store": np.take([*"abc"], unit // 2)})
x["item"], x["price"] = np.take(["tea", "jam"], unit % 2), np.round(5 + noise[200:398] / 2, 2)
x.loc[197, "store"] = "new"
y = 50 * (1 + unit) * np.exp(0.2 * np.cos(np.pi * t / 6 + unit % 2) - x["price"] / 5 + 0.03 * noise[:198])
y = y * ((unit > 0) | (t > 9)) * np.where((unit == 3) & (t > 20), 2, 1)

model, later = WeightCaster().fit(x[t < 30], y[t < 30]), x[t >= 30].reset_index(drop=True)
model.save(HERE / "format4_panel.npz")
values = np.hstack([model.predict_frame(later, method=method) for method in ("svi", "linearised")])
later.join(pd.DataFrame(values).add_prefix("result_")).to_csv(HERE / "format4_panel.csv", index=False)
