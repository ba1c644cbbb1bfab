"""A program to start from: deaths out of those treated at each dose, for two compounds, and the dose that kills half.

Run it with `python models/dose_response.py`. The data are simulated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from wc_bayes import WeightCaster


def response(x: Any) -> Any:
    steepness = numpyro.sample("steepness", dist.LogNormal(0.5, 1))
    with x.plate("compound"):
        half = numpyro.sample("half", dist.LogNormal(2, 2))
    numpyro.deterministic("potency_ratio", half[1] / half[0])
    # Under the binomial likelihood, a formula returns the share.
    return jax.nn.sigmoid(steepness * jnp.log(x["dose"] / half[x["compound"]]))


def main() -> None:
    table = pd.DataFrame({"compound": np.repeat(["A", "B"], 7), "dose": np.tile(2.0 ** np.arange(-2, 5), 2)})
    share = 1 / (1 + (np.repeat([3, 12], 7) / table["dose"]) ** 2)
    table["treated"], table["dead"] = 40, np.random.default_rng(0).binomial(40, share)

    model = WeightCaster(trend=response, likelihood="binomial")
    before = model.to_arviz(X=table[["compound", "dose"]]).prior_predictive["y"].isel(row=0)
    print(f"Before the data, the lowest dose kills up to {float(before.quantile(0.95)):.0%}.\n")

    model.fit(table[["compound", "dose"]], table["dead"], trials=table["treated"])
    print(model.summary().loc[["steepness", "half[A]", "half[B]", "potency_ratio"], ["lower", "median", "upper"]])
    print("\nThe dose that kills nine in ten, which for B lies beyond those that were tried:")
    print(model.crossing(0.9)[["lower", "median", "upper"]].round(1))


if __name__ == "__main__":
    main()
