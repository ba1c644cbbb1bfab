"""A program to start from: daily counts, with a weekly pattern and a drift of unknown shape, forecast for a month.

Run it with `python models/counts_on_rings.py`. The data are simulated, so that the forecast can be checked.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive

from wc_bayes import rings

DAYS, AHEAD = 100, 30


def model(day: np.ndarray, count: np.ndarray | None = None) -> None:
    level = numpyro.sample("level", dist.Normal(3, 2))
    weekend = numpyro.sample("weekend", dist.Normal(0, 1))
    # `seen` is the training range, and stays the same when the model is given later days.
    drift = rings("drift", day, seen=(0, DAYS - 1), scale=0.5)
    rate = jnp.exp(level + weekend * (day % 7 >= 5) + drift)
    numpyro.sample("count", dist.Poisson(rate), obs=count)


def main() -> None:
    day = np.arange(DAYS + AHEAD)
    count = np.random.default_rng(0).poisson((80 - 60 * np.exp(-day / 40)) * np.where(day % 7 >= 5, 0.6, 1))

    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=800, progress_bar=False)
    mcmc.run(jax.random.key(0), day[:DAYS], count[:DAYS])
    samples = mcmc.get_samples()
    low, high = np.quantile(np.exp(samples["weekend"]), [0.05, 0.95])
    print(f"A day at the weekend has {low:.2f} to {high:.2f} times the count of another. The truth is 0.60.\n")

    drawn = Predictive(model, samples)(jax.random.key(1), day[DAYS:])["count"]
    lower, median, upper = np.quantile(drawn, [0.05, 0.5, 0.95], axis=0)
    print("  day  lower median  upper  count")
    for row in np.column_stack([day[DAYS:], lower, median, upper, count[DAYS:]])[::7]:
        print("  ".join(f"{value:5.0f}" for value in row))
    held = np.sum((lower <= count[DAYS:]) & (count[DAYS:] <= upper))
    print(f"\nThe 90% band held {held} of the next {AHEAD} counts.")


if __name__ == "__main__":
    main()
