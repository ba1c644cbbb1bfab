"""A program to start from: a drug's concentration after one dose, with its own rates for each subject.

Run it with `python models/dose_for_each_subject.py`. The data are simulated, so that the forecast can be checked.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from wc_bayes import WeightCaster


def concentration(x: Any) -> Any:
    typical = numpyro.sample("typical", dist.Normal(-2.3, 0.7))
    spread = numpyro.sample("spread", dist.HalfNormal(0.5))
    uptake = numpyro.sample("uptake", dist.LogNormal(0, 1))
    peak = numpyro.sample("peak", dist.LogNormal(2, 1))
    with x.plate("subject"):
        fall = numpyro.sample("fall", dist.LogNormal(typical, spread))
        numpyro.deterministic("half_life", jnp.log(2) / fall)
    # A category comes as integer codes, which pick each row's value from the plate.
    return peak * (jnp.exp(-fall[x["subject"]] * x["hours"]) - jnp.exp(-uptake * x["hours"]))


def main() -> None:
    random, hours = np.random.default_rng(0), [0.5, 1, 2, 4, 6, 8, 12, 16, 24]
    table = pd.DataFrame({"subject": np.repeat(list("ABCDEFGHIJKL"), len(hours)), "hours": hours * 12})
    fall = np.repeat(random.lognormal(-2.3, 0.4, 12), len(hours))
    table["level"] = random.normal(10 * (np.exp(-fall * table["hours"]) - np.exp(-1.5 * table["hours"])), 0.3)
    # Four subjects have been followed for only eight hours.
    later = table["subject"].isin(list("ABCD")) & (table["hours"] > 8)

    model = WeightCaster(trend=concentration).fit(table.loc[~later, ["subject", "hours"]], table.loc[~later, "level"])
    print(model.summary().loc[["typical", "spread", "uptake", "half_life[A]"], ["lower", "median", "upper"]], "\n")
    print(table[later].join(model.predict_frame(table[later])[["lower", "median", "upper"]]).round(2), "\n")
    print("The hour at which each subject falls below 2:")
    print(model.crossing(2, start=3)[["lower", "median", "upper"]].head(4).round(1))


if __name__ == "__main__":
    main()
