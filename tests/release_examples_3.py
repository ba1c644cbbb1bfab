"""The Python examples of the third release's README and docs, unchanged. .ci/run runs them."""

from wc_bayes import WeightCaster, load_co2
from wc_bayes.report import write_report

record = load_co2()
past, future = record[record.date < "1992"], record[record.date >= "1992"]
model = WeightCaster().fit(past[["date"]], past["co2"])

print(model.predict_frame(future))  # the forecast: mean, std, lower, upper, ...
print(model.crossing(370))  # when it first reaches 370 ppm, with an interval
print(write_report(model, "report.html", limit=370))  # how far ahead its intervals held in backtests

from wc_bayes import WeightCaster, load, load_co2

record = load_co2()
past, future = record[record.date < "1992"], record[record.date >= "1992"]

model = WeightCaster().fit(past[["date"]], past["co2"])
model.predict_frame(future)  # columns are matched by name
model.predict_quantiles(future, [0.1, 0.5, 0.9])
model.sample(future, draws=100)  # coherent paths, (100, rows)
model.summary()  # the noise, the level and the slope, with intervals
model.forms()  # the trends that it averages over, in words, with their weights
model.save("co2.npz")
model = load("co2.npz")

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
log = pd.DataFrame({"day": pd.date_range("2023-01-01", periods=514), "air": rng.normal(12, 5, 514)})
closed = log["day"].dt.strftime("%m-%d").isin(["01-01", "12-25"])
log["load"] = 80 - 1.5 * log["air"] - 20 * (log["day"].dt.day_of_week > 4) - 30 * closed + rng.normal(0, 2, 514)

plant = WeightCaster(holidays="US").fit(log[:500][["day", "air"]], log[:500]["load"])
plant.predict_frame(log[500:])  # given the coming days' temperatures
np.quantile(plant.sample(log[500:], 1000).sum(axis=1), [0.05, 0.95])  # the fortnight's total

months = pd.date_range("2021-01-01", periods=36, freq="MS")
sales = pd.DataFrame({"store": np.repeat([101, 102, 103], 36), "month": np.tile(months, 3)})
sales["price"] = rng.uniform(4, 6, 108)
sales["sold"] = np.repeat([90, 60, 75], 36) - 5 * sales["price"] + rng.normal(0, 1, 108)

stores = WeightCaster(unit="store").fit(sales[["store", "month", "price"]], sales["sold"])
stores.forecast(12, at={"price": 4.5})  # the next twelve months of every store
stores.forecast(to="2024-06-01", at={"price": 4.5, "store": 102})

pumps = pd.DataFrame({"pump": np.repeat(list("ABCDEF"), 15), "hours": np.tile(np.arange(0, 1500, 100), 6)})
pumps["wear"] = np.repeat(rng.lognormal(0, 0.2, 6), 15) * pumps["hours"] / 1000 + rng.normal(0, 0.02, 90)

fleet = WeightCaster().fit(pumps[["pump", "hours"]], pumps["wear"])
fleet.crossing(2)  # when each pump reaches the limit: lower, median, upper, and the probability that it ever does
fleet.life(2)  # the B10 and median life of all such pumps

ovens = pd.DataFrame({"celsius": np.repeat([40, 50, 60], 14), "months": np.tile(np.arange(7), 6)})
pace = np.exp(9000 * (1 / 333.15 - 1 / (ovens["celsius"] + 273.15)))
ovens["potency"] = 100 * np.exp(-0.05 * pace * ovens["months"]) + rng.normal(0, 0.3, 42)

shelf = WeightCaster().fit(ovens[["celsius", "months"]], ovens["potency"])
shelf.forms()  # "... in months, at a rate set by celsius"
shelf.crossing(95, pd.DataFrame({"celsius": [25]}), along="months")

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def ageing(x):
    rate = numpyro.sample("rate", dist.LogNormal(-5, 2))
    energy = numpyro.sample("energy", dist.Normal(8000, 4000))
    return 100 * jnp.exp(-rate * jnp.exp(energy * (1 / 298.15 - 1 / (x["celsius"] + 273.15))) * x["months"])


law = WeightCaster(trend=ageing).fit(ovens[["celsius", "months"]], ovens["potency"])
law.summary()  # with rate and energy
law.save("law.npz")
load("law.npz", trend=ageing)  # a file cannot hold code

rng = np.random.default_rng(0)
hours = np.arange(120.0)[:, None]
full = 30 + 0.4 * hours[:, 0] - 25 * (hours[:, 0] > 90) + rng.normal(0, 0.5, 120)  # a disk, cleaned once
full[40] = 0  # and one failed reading

disk = WeightCaster(bounds=(0, 100)).fit(hours, full)  # a DataWarning names both
disk.set_aside_
disk.steps_
WeightCaster().fit(hours, full, sigma=np.where(hours[:, 0] < 20, 2.0, 0.5))  # each row's error bar
WeightCaster(censored=(None, 60)).fit(hours, full.clip(max=60))  # 60 means "60 or more"

from wc_bayes.analysis import backtest, compare_methods, score_rows, summarise_scores
from wc_bayes.report import plot_forecast, plot_parts, write_report

summarise_scores(score_rows(model, future, future["co2"]))  # with rows beyond the data
backtest(model).summary()  # without any
print(write_report(model, "report.html"))  # the same, as a page with a verdict
compare_methods(model, future, future["co2"])  # SVI against linearised; nuts=True adds NUTS
plot_forecast(model, future, future["co2"])
plot_parts(model)  # the trend, each season, the holidays and each driver apart

model.modes()  # periods, growth, half-lives and amplitudes, with intervals
model.diagnostics()  # a failed check also raises a FitWarning at the fit
data = model.to_arviz(200, future)  # with the prior, and predictions for these rows

import jax
import numpyro.infer
import optax

ring_model, guide, process = model.to_numpyro()
with jax.enable_x64(True):
    svi = numpyro.infer.SVI(ring_model, guide, optax.adabelief(0.01), numpyro.infer.Trace_ELBO())
    result = svi.run(jax.random.key(0), 10, process, progress_bar=False)

from wc_bayes import WeightCasterClassifier

x = rng.uniform(0, 10, (400, 1))
y = np.hstack([np.sin(2.5 * x), 100 * np.cos(4 * x)]) + rng.normal(0, [0.05, 5], (400, 2))

both = WeightCaster().fit(x, y)
both.predict([[12.0]])  # (rows, outputs)
both.predict_covariance([[12.0]])  # the paper's Sigma_y, (rows, outputs, outputs)

stripes = WeightCasterClassifier().fit(x, np.where(y[:, 0] + rng.normal(0, 0.4, 400) > 0, "up", "down"))
stripes.predict_proba([[12.0], [500.0]])  # less sure farther out

plane = rng.uniform(-2, 2, (800, 2))
ripples = np.cos(6 * np.linalg.norm(plane, axis=1)) + rng.normal(0, 0.05, 800)
WeightCaster(anchor=[0, 0]).fit(plane, ripples).predict([[3.0, 0.0]])

WeightCaster(recurrence="matrix", base_model="polynomial", degree=2).fit(x, y[:, 0])
WeightCaster(recurrence="matrix", base_model="mlp").fit(x, y[:, 0])
WeightCaster(recurrence="gru").fit(x, y[:, 0])


def bent_line(weights, row):  # one row of standardised inputs, to a standardised target
    return weights["level"] + weights["size"] * jnp.tanh(row[0])


class Drift:  # a sequence model: each ring's state is the last one's plus a step
    def init(self, key, first_state):
        return {"first": first_state, "step": jnp.zeros_like(first_state)}

    def roll_out(self, parameters, n_rings):
        return parameters["first"] + jnp.arange(n_rings)[:, None] / 50 * parameters["step"]


own = {"base_model": (bent_line, {"level": 0.0, "size": 0.5}), "recurrence": Drift()}
WeightCaster(**own).fit(x, y[:, 0]).save("own.npz")
load("own.npz", **own)  # a file cannot hold code, so loading asks for it again

import numpy as np
import pandas as pd
from wc_bayes import WeightCaster

rng = np.random.default_rng(0)
log = pd.DataFrame({"pump": np.repeat(list("ABCDE"), 12), "hours": np.tile(np.arange(12) * 100.0, 5)})
log["wear"] = np.repeat(rng.uniform(0.8, 1.3, 5), 12) * log["hours"] / 1000 + rng.normal(0, 0.02, 60)

model = WeightCaster().fit(log[["pump", "hours"]], log["wear"])
found = model.crossing(2.0)  # a row for each pump
life_left = found["median"] - log.groupby("pump")["hours"].max()

model.life(2.0)  # the B10 and the median life
