"""ArviZ's own functions on our data, in whichever generation of it is installed."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from scipy import stats

from wc_bayes import WeightCaster
from wc_bayes.analysis.tracing import traces

arviz = pytest.importorskip("arviz")
OLD = arviz.__version__.startswith("0.")


def test_groups_and_dimensions(either_model, smooth):
    data = either_model.to_arviz(200)
    assert data.posterior["ring_weights"].dims == data.prior["ring_weights"].dims == ("chain", "draw", "ring", "weight")
    assert data.log_likelihood["y"].shape == data.posterior_predictive["y"].shape == (1, 200, 150)
    assert list(data.log_likelihood.data_vars) == ["y"]
    np.testing.assert_array_equal(data.observed_data["y"], smooth[1])
    assert data.posterior["dynamics"].dims[-1] == "parameter"


def test_summary_loo_pit_plots_and_netcdf(either_model, tmp_path):
    data = either_model.to_arviz(200)
    assert np.isfinite(arviz.summary(data, kind="stats")["mean"].astype(float)).all()
    loo = arviz.loo(data)
    assert np.isfinite(loo.elpd_loo if OLD else loo.elpd)
    pit = np.asarray(arviz.loo_pit(data, y="y") if OLD else arviz.loo_pit(data, var_names="y")["y"])
    assert pit.shape == (150,) and 0.4 < pit.mean() < 0.6
    if OLD:
        arviz.plot_ppc(data, num_pp_samples=10)
    else:
        arviz.plot_ppc_dist(data, num_samples=10)
    arviz.plot_forest(data, var_names=["ring_weights"], coords={"ring": [0, 10]})
    pyplot.close("all")
    data.to_netcdf(tmp_path / "fit.nc")
    again = arviz.from_netcdf(tmp_path / "fit.nc")
    assert again.posterior["ring_weights"].equals(data.posterior["ring_weights"])


def test_the_log_likelihood_is_in_the_users_units(smooth_model, smooth):
    density = np.log(np.exp(smooth_model.to_arviz(500).log_likelihood["y"].values).mean(axis=(0, 1)))
    # The predictive need not be Gaussian, so its density is read off its quantiles.
    levels = np.linspace(0.0005, 0.9995, 400)
    grids = smooth_model.predict_quantiles(smooth[0], levels)
    expected = np.log([np.interp(y, grid, np.gradient(levels, grid)) for y, grid in zip(smooth[1], grids, strict=True)])
    assert density.mean() == pytest.approx(expected.mean(), abs=0.02)


def test_compare_prefers_the_better_model(matrix_model, smooth):
    blind = WeightCaster(recurrence="matrix").fit(smooth[0][::-1], smooth[1])
    table = arviz.compare({"blind": blind.to_arviz(200), "seeing": matrix_model.to_arviz(200)})
    assert table.index[0] == "seeing"
    gain = 150 * np.log(smooth[1].std() / np.std(smooth[1] - 2 * np.sqrt(smooth[0][:, 0] + 1)))
    assert abs(table["elpd_diff"]["blind"]) == pytest.approx(gain, rel=0.05)


def test_nuts_keeps_its_chains(nuts_model):
    data = nuts_model.to_arviz()
    assert data.sample_stats["diverging"].shape == (4, 250)
    assert float(arviz.rhat(data, var_names=["dynamics"])["dynamics"].max()) < 1.05


def test_several_outputs_are_labelled(smooth):
    data = WeightCaster().fit(smooth[0], np.c_[smooth[1], -100 * smooth[1]]).to_arviz(50)
    assert data.log_likelihood["y"].dims == ("chain", "draw", "row", "output")
    assert data.posterior["weight"].values.tolist() == ["y0: trend(x)", "y1: trend(x)"]


def test_the_outputs_log_likelihoods_add_up_to_the_joint_one(smooth):
    noise = np.random.default_rng(1).multivariate_normal([0, 0], [[1, -16], [-16, 400]], 150)
    model = WeightCaster(recurrence="matrix").fit(smooth[0], smooth[0] + noise)
    fitted, found = model._fitted, model.to_arviz(5).log_likelihood["y"].values[0]
    curves, correlation = traces(fitted, fitted.x, 5)[0].at_points, fitted.posterior.correlation
    assert correlation[0, 1] == pytest.approx(np.corrcoef(noise.T)[0, 1], abs=0.02)
    for draw, row in np.ndindex(5, 20):
        mean, sd = fitted.link.restore(curves.mean[draw, row]), fitted.link.scale * np.sqrt(curves.noise[draw, row])
        joint = stats.multivariate_normal(mean, correlation * np.outer(sd, sd)).logpdf(fitted.y[row])
        assert found[draw, row].sum() == pytest.approx(joint)
        assert found[draw, row, 0] == pytest.approx(stats.norm(mean[0], sd[0]).logpdf(fitted.y[row, 0]))


@pytest.mark.parametrize("settings", [{}, {"trend": "linear"}, {"recurrence": "matrix"}])
def test_predictions_are_paired_with_the_posterior(settings):
    x = np.linspace(0, 10, 12)
    y = 1 + 0.5 * x + np.random.default_rng(0).normal(0, 0.5, 12)
    # So many readings at one place average the noise away.
    data = WeightCaster(**settings).fit(x[:, None], y).to_arviz(400, np.full((300, 1), 10.0))
    forecast, weights = data.predictions["y"].values[0].mean(axis=1), data.posterior["ring_weights"].values[0]
    columns = np.column_stack([np.ones(400), weights.reshape(400, -1)])
    left = forecast - columns @ np.linalg.lstsq(columns, forecast)[0]
    assert left.var() < 0.1 * forecast.var()


def test_a_forecast_goes_with_the_formulas_parameter():
    def line(x):
        return numpyro.sample("slope", dist.Normal(0, 10)) * x["x"]

    x = np.linspace(1, 10, 20)
    model = WeightCaster(trend=line).fit(x[:, None], 2 * x + np.random.default_rng(0).normal(0, 1, 20))
    data = model.to_arviz(400, np.full((200, 1), 15.0))
    slope, forecast = data.posterior["slope"].values.ravel(), data.predictions["y"].values[0].mean(axis=1)
    assert np.median(np.abs(forecast - 15 * slope)) < 0.25 * np.std(15 * slope)


def test_predictions_have_the_forecasts_quantiles(either_model):
    far = np.array([[np.nan], [12.0], [15.0]])
    drawn = either_model.to_arviz(1500, far).predictions["y"].values[0]
    expected = either_model.predict_quantiles(far[1:], [0.1, 0.5, 0.9])
    assert np.isnan(drawn[:, 0]).all()
    gaps = np.quantile(drawn[:, 1:], [0.1, 0.5, 0.9], axis=0).T - expected
    assert (np.abs(gaps) < 0.1 * np.ptp(expected, axis=1, keepdims=True)).all()
