"""A program to start from: potency in three ovens, by Arrhenius's law, and each batch's shelf life at 25 degrees.

Run it with `python models/accelerated_test.py`. The data are simulated, so that the answer can be checked.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from wc_bayes import WeightCaster

STARTS = {"first": 100.5, "second": 99.0, "third": 101.0}


def speed(celsius: Any, energy: Any) -> Any:
    """Relative to that in the middle oven, where the data fix the rate best. `energy` is in kJ/mol."""
    return jnp.exp(energy / 8.314e-3 * (1 / 323.15 - 1 / (celsius + 273.15)))


def potency(x: Any) -> Any:
    rate = numpyro.sample("rate", dist.LogNormal(-4, 2))
    energy = numpyro.sample("energy", dist.Normal(80, 30))
    with x.plate("batch"):
        start = numpyro.sample("start", dist.Normal(100, 3))
    return start[x["batch"]] * jnp.exp(-rate * speed(x["celsius"], energy) * x["months"])


def main() -> None:
    rows = pd.MultiIndex.from_product([STARTS, [40.0, 50, 60], [0.0, 1, 2, 3, 4.5, 6]])
    table = rows.to_frame(index=False, name=["batch", "celsius", "months"])
    truth = table["batch"].map(STARTS) * np.exp(
        -0.02 * speed(table["celsius"].to_numpy(), 85) * table["months"].to_numpy()
    )
    assay = np.random.default_rng(0).normal(truth, 0.4)

    # The assay's sd is known from its validation, and potency cannot rise.
    model = WeightCaster(trend=potency, noise=0.4, monotone={"months": "decreasing"}).fit(table, assay)
    print(model.summary().loc[["rate", "energy"], ["lower", "median", "upper"]], "\n")
    stored = pd.DataFrame({"batch": list(STARTS), "celsius": 25.0}, index=list(STARTS))
    life = model.crossing(95, stored, along="months", stop=240)[["lower", "median", "upper"]]
    print("Months until the potency is 95 at 25 degrees:")
    print(life.assign(truth=np.log(pd.Series(STARTS) / 95) / (0.02 * float(speed(25.0, 85)))).round(1))


if __name__ == "__main__":
    main()
