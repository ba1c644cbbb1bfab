"""The Python examples of the first release's README and guide, unchanged. They must go on running; .ci/run runs them."""

from wc_bayes import WeightCaster, load_co2

record = load_co2()
past, future = record[record.date < "1992"], record[record.date >= "1992"]
model = WeightCaster().fit(past[["date"]], past["co2"])
print(model.predict_frame(future))  # mean, std, lower, upper, beyond, ...
from wc_bayes import WeightCaster, load, load_co2

record = load_co2()
past, future = record[record.date < "1992"], record[record.date >= "1992"]

model = WeightCaster().fit(past[["date"]], past["co2"])
model.predict_frame(future)  # columns are matched by name
model.predict_quantiles(future, [0.1, 0.5, 0.9])
model.sample(future, draws=100)  # coherent paths, (100, rows)
model.chosen_  # the anchor, rings, trend and periods that it chose
model.save("co2.npz")
model = load("co2.npz")
from wc_bayes.analysis import backtest, compare_methods, score_rows, summarise_scores
from wc_bayes.report import plot_forecast, write_report

summarise_scores(score_rows(model, future, future["co2"]))  # with rows beyond the data
backtest(model).summary()  # without any
print(write_report(model, "report.html"))  # the same, as a page with a verdict
compare_methods(model, future, future["co2"])  # SVI against linearised; nuts=True adds NUTS
plot_forecast(model, future, future["co2"])
model.modes()  # periods, growth, half-lives and amplitudes, with intervals
model.diagnostics()  # a failed check also raises a FitWarning at the fit
data = model.to_arviz(draws=200)
import jax
import numpyro.infer
import optax

ring_model, guide, process = model.to_numpyro()
with jax.enable_x64(True):
    svi = numpyro.infer.SVI(ring_model, guide, optax.adabelief(0.01), numpyro.infer.Trace_ELBO())
    result = svi.run(jax.random.key(0), 10, process, progress_bar=False)
import numpy as np
from wc_bayes import WeightCasterClassifier

rng = np.random.default_rng(0)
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
import jax.numpy as jnp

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
