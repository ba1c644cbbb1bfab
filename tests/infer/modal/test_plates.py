"""Formulas with categories and plates, and under likelihoods for counts."""

import dask.dataframe
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from wc_bayes import WeightCaster, load
from wc_bayes.infer.modal.least_squares import Precisions, Problem, descend, settle
from wc_bayes.model.formula import Formula

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")

# Enough to fit the guide, since it starts at the Laplace approximation.
STEPS = 100
NAMES = [f"s{at:02}" for at in range(12)]
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"subject": np.repeat(NAMES, 9), "hours": np.tile(np.arange(1.0, 10), 12)})
TABLE["y"] = np.repeat(RANDOM.normal(2, 0.5, 12), 9) * TABLE["hours"] + RANDOM.normal(0, 0.5, 108)
# Four are followed for a third of the time.
TABLE = TABLE[(TABLE.index >= 36) | (TABLE["hours"] <= 3)]
X = TABLE[["subject", "hours"]]


def growth(x):
    typical, spread = numpyro.sample("typical", dist.Normal(0, 10)), numpyro.sample("spread", dist.HalfNormal(1))
    with x.plate("subject"):
        rate = numpyro.sample("rate", dist.Normal(typical, spread))
    numpyro.deterministic("doubled", 2 * rate)
    return rate[x["subject"]] * x["hours"]


@pytest.fixture(scope="module")
def model():
    return WeightCaster(trend=growth, steps=STEPS).fit(X, TABLE["y"])


@pytest.fixture(scope="module")
def exact():
    """Draws of the same mixed model's posterior, from a grid over its mean, its spread and its noise."""
    random, groups = np.random.default_rng(1), TABLE.groupby("subject")
    xx = groups.apply(lambda own: own["hours"] @ own["hours"]).to_numpy()
    own = groups.apply(lambda own: own["hours"] @ own["y"]).to_numpy() / xx
    rest = TABLE["y"] @ TABLE["y"] - xx @ own**2
    axes = np.linspace(1, 3, 60), np.linspace(0.1, 1.3, 60), np.geomspace(0.3, 0.8, 30)
    typical, spread, noise = (one.reshape(-1, 1) for one in np.meshgrid(*axes))
    density = stats.norm.logpdf(own, typical, np.sqrt(spread**2 + noise**2 / xx)).sum(axis=1, keepdims=True)
    density -= (len(TABLE) - 12) * np.log(noise) + rest / noise**2 / 2 + spread**2 / 2 + typical**2 / 200
    chosen = random.choice(len(density), 20_000, p=special.softmax(density[:, 0]))
    typical, spread, noise = typical[chosen], spread[chosen], noise[chosen]
    precision = xx / noise**2 + spread**-2
    rate = random.normal((xx * own / noise**2 + typical / spread**2) / precision, precision**-0.5)
    found = {"typical": typical, "spread": spread, "rate[s00]": rate[:, 0], "rate[s11]": rate[:, 11]}
    return found | {"new": random.normal(typical, spread), "noise": noise}


def test_the_posterior_is_that_of_the_mixed_model(model, exact):
    found = model.summary()
    for name in ("typical", "spread", "rate[s00]", "rate[s11]"):
        expected = np.quantile(exact[name], [0.5, 0.05, 0.95])
        assert np.abs(found.loc[name, ["median", "lower", "upper"]] - expected).max() < 0.17 * np.ptp(expected), name
    assert found.loc["doubled[s03]", "median"] == pytest.approx(2 * found.loc["rate[s03]", "median"])
    assert model.to_arviz(20).posterior["rate"].coords["subject"].to_numpy().tolist() == NAMES


def non_centred(x):
    typical, spread = numpyro.sample("typical", dist.Normal(0, 10)), numpyro.sample("spread", dist.HalfNormal(1))
    with x.plate("subject"):
        return (typical + spread * numpyro.sample("z", dist.Normal()))[x["subject"]] * x["hours"]


@pytest.mark.parametrize("code", [growth, non_centred])
def test_the_engine_starts_at_the_mixed_models_mode_however_the_plate_is_written(code, exact):
    rows = np.c_[TABLE["hours"], pd.factorize(TABLE["subject"])[0]]
    formula, y = Formula(code, ("hours",), rows[:7], {"subject": 12}), TABLE["y"].to_numpy()
    problem = Problem(formula, rows, "identity", np.array, y, 1e-9, len(y), np.ones(14), Precisions.of(formula))
    typical, log_spread = settle(problem, descend(problem, np.ones((1, 14)))).parameters[0, :2]
    assert typical == pytest.approx(np.median(exact["typical"]), abs=0.02)
    assert np.exp(log_spread) == pytest.approx(np.median(exact["spread"]), rel=0.08)


def test_new_units_draw_their_own_from_the_plate(model, exact):
    rows = pd.DataFrame({"subject": ["new", "new", *(f"other {at}" for at in range(13))], "hours": [4.0] + [8.0] * 14})
    reading = np.random.default_rng(2).normal(8 * exact["new"], exact["noise"])
    for method in ("svi", "linearised"):
        found = model.predict_frame(rows, method=method)[["lower", "upper"]].iloc[[1, -1]]
        assert np.abs(found - np.quantile(reading, [0.05, 0.95])).max().max() < 0.3 * reading.std()
    drawn = model.sample(rows, 500, noise=False)
    assert np.std(drawn[:, 1] - 2 * drawn[:, 0]) < 0.1 * drawn[:, 1].std()
    assert np.corrcoef(drawn[:, 1:].T)[np.triu_indices(14, 1)].max() < 0.3


def test_what_the_rings_carry_for_a_new_level_is_that_of_the_mean_level(model):
    part = model._fitted.posterior.outputs[0].forecaster.form.formula
    columns = part.columns(model._fitted.points(np.column_stack([np.arange(13), np.full(13, 5.0)])))
    np.testing.assert_allclose(columns[-1], columns[:-1].mean(axis=0), atol=1e-9)


def test_forecasts_crossings_lives_and_saving(model, exact, tmp_path):
    ahead = model.forecast(1).set_index("subject")
    assert ahead.loc["s00", "hours"] == 4
    assert ahead.loc["s00", "mean"] == pytest.approx(4 * exact["rate[s00]"].mean(), 0.02)
    assert model.crossing(30).loc["s11", "median"] == pytest.approx(30 / np.median(exact["rate[s11]"]), rel=0.02)
    assert model.life(12, 0.5).loc[0.5, "median"] == pytest.approx(12 / np.median(exact["typical"]), rel=0.05)
    model.save(path := tmp_path / "model.npz")
    rows = pd.DataFrame({"subject": ["s02", "new"], "hours": 12.0})
    pd.testing.assert_frame_equal(load(path, trend=growth).predict_frame(rows), model.predict_frame(rows))


def test_the_likelihood_at_the_rows_is_the_dense_one(model):
    """Whatever the parameters, the pseudo-observations and the remainder hold the rows' whole sum of squares."""
    regression = model._fitted.posterior.outputs[0].process.regressions[0]
    marginal, part, form = regression.marginal, regression.form.formula, regression.form
    values = np.random.default_rng(0).normal(0, 3, (4, len(form.hyperparameters)))
    named, points = marginal.unpack(values), model._fitted.points(model._fitted.x)
    curves = part.formula.curves(part.centre + named.formula @ part.factor.T, part.inputs.of(points))
    errors = (model._fitted.y[:, 0] - curves) / part.unit * np.exp(-form.noise.log_size(points, 0.0))
    found = np.sum(marginal.observations(named) ** 2, axis=1) + marginal.remainder(named)
    np.testing.assert_allclose(found, np.sum(errors**2, axis=1), rtol=1e-5)


def test_a_level_that_has_no_plate_stands_for_a_random_one():
    def by_batch(x):
        with x.plate("lot"):
            offset = numpyro.sample("offset", dist.Normal())
        return jnp.array([10.0, 20, 30])[x["batch"]] + offset[x["lot"]] + 0 * x["t"]

    formula = Formula(by_batch, ("t",), np.zeros((7, 3)), {"batch": 3, "lot": 2})
    rows = np.array([[0, 1, 1], [0, 3, 1], [0, 1, 2.0]])
    seen, new_batch, new_lot = formula.curves(np.tile([0.25, 0.5], (600, 1)), rows, np.arange(600)).T
    assert (seen == 20.5).all() and set(new_batch) == {10.5, 20.5, 30.5}
    assert stats.kstest(new_lot - 20, "norm").pvalue > 0.01


def test_a_prior_predictive_needs_no_fit():
    data = WeightCaster(trend=growth, noise=3.0).to_arviz(4000, X)
    assert data.prior["rate"].coords["subject"].to_numpy().tolist() == NAMES
    first = data.prior_predictive["y"].isel(row=0) - data.prior["rate"].sel(subject="s00")
    assert float(data.prior["rate"].std()) == pytest.approx(np.sqrt(101), rel=0.05)
    assert float(first.std()) == pytest.approx(3, rel=0.05)
    with pytest.raises(ValueError, match="give the rows as X"):
        WeightCaster(trend=growth).to_arviz()


def test_numbered_subjects_are_a_category_in_memory_and_on_dask(model):
    table = TABLE.assign(subject=TABLE["subject"].str[1:].astype(int) + 101)
    for rows in (table, dask.dataframe.from_pandas(table, npartitions=2)):
        found = WeightCaster(trend=growth, steps=STEPS).fit(rows[["subject", "hours"]], rows["y"])
        np.testing.assert_allclose(found.predict(table), model.predict(TABLE), rtol=1e-6)


def test_faulty_plates_are_named():
    with pytest.raises(ValueError, match="asks for 'subject', and its inputs are 'hours'.*'rat'"):
        WeightCaster(trend=growth).fit(X.rename(columns={"subject": "rat"}).iloc[:, ::-1], TABLE["y"])
    many = pd.DataFrame({"subject": np.repeat(np.arange(1100), 2), "hours": np.tile([1.0, 2], 1100)})
    with pytest.raises(ValueError, match="1,102 parameters, and the limit is 1,000"):
        WeightCaster(trend=growth, unit="subject").fit(many, many["hours"] + np.sin(many.index))


def test_a_formula_that_loops_over_its_inputs_gets_only_the_numeric_ones():
    def total(x):
        return numpyro.sample("rate", dist.Normal(0, 10)) * sum(x.values())

    def picked(x):
        return total(x) * x.get("subject", 1.0) * ("subject" in x) * x.get("dose", 1.0)

    rows = np.array([[3.0, 0], [5.0, 2]])
    for function, expected in {total: [6, 10], picked: [0, 20]}.items():
        formula = Formula(function, ("hours",), rows, {"subject": 3})
        np.testing.assert_allclose(formula.curves(np.array([[2.0]]), rows)[0], expected)


def by_diet(x):
    with x.plate("diet"):
        start = numpyro.sample("start", dist.Normal(0, 30))
    return jnp.exp(start[x["diet"]] + numpyro.sample("rise", dist.Normal(0, 10)) * x["t"])


def test_counts_with_a_long_tail_of_zeros_are_those_of_poisson_regression():
    table = pd.DataFrame({"t": np.tile(np.linspace(0, 10, 30), 2), "diet": np.repeat(["a", "b"], 30)})
    y = np.random.default_rng(0).poisson(np.exp(np.repeat([3, 4], 30) - table["t"]))
    oracle = sm.GLM(y, np.c_[pd.get_dummies(table["diet"]), table["t"]].astype(float), sm.families.Poisson()).fit()
    found = WeightCaster(trend=by_diet, likelihood="poisson", steps=STEPS).fit(table, y).summary()
    found = found.loc[["start[a]", "start[b]", "rise"]]
    assert (np.abs(found["median"] - oracle.params) < 0.3 * oracle.bse).all()
    np.testing.assert_allclose(found["upper"] - found["lower"], 3.29 * oracle.bse, rtol=0.2)
