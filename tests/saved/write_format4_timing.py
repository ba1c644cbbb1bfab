"""Wrote the format 4 fleet with a timing, from simulated data. It must keep its predictions, so never rerun this."""

from pathlib import Path

import numpy as np
import pandas as pd

from wc_bayes import WeightCaster

HERE = Path(__file__).parent
generator = np.random.default_rng(0)

# It has a stress, a supplier and a repair. Its last rows are of a unit that was not seen.
unit, t = np.divmod(np.arange(10 * 14), 14)
x = pd.DataFrame({"t": 1.0 * t, "unit": np.take([*"abcdefghij"], unit), "load": 1.0 + unit % 3})
x["supplier"] = np.take([*"pq"], unit % 2)
age = np.where((unit == 2) & (t > 6), t - 6.5, t) * x["load"] ** 0.5 * generator.lognormal(0, 0.15, 10)[unit]
y = 10 / (1 + np.exp(3 - age * (1 + unit % 2 / 4) / 3)) + generator.normal(0, 0.05, len(x))

seen = (t < 12) & (unit < 9)
model, later = WeightCaster().fit(x[seen], y[seen]), x[t >= 12].reset_index(drop=True)
model.save(HERE / "format4_timing.npz")
values = np.hstack([model.predict_frame(later, method=method) for method in ("svi", "linearised")])
later.join(pd.DataFrame(values).add_prefix("result_")).to_csv(HERE / "format4_timing.csv", index=False)
