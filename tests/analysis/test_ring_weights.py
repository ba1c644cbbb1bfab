from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from wc_bayes import load
from wc_bayes.analysis.ring_weights import ring_weights
from wc_bayes.model.modal import lasting
from wc_bayes.model.modal.positions import positions
from wc_bayes.model.modal.rings import at_positions
from wc_bayes.report import plot_ring_weights

SAVED = Path(__file__).parents[1] / "saved"


def weights(name, to=None):
    """A saved model, and its levels and its slopes."""
    model = load(SAVED / f"{name}.npz")
    table = ring_weights(model._fitted, to)
    return model, *(table[table["weight"] == weight].reset_index(drop=True) for weight in ("level", "slope"))


def middles(table):
    return pd.DataFrame({"x": (table["start"] + table["stop"]) / 2})


@pytest.mark.parametrize(("name", "to"), [("format3_cubic", 9), ("format3_cubic", -9), ("format2_matrix", None)])
def test_the_level_is_the_forecast_at_each_rings_middle(name, to):
    model, level, _ = weights(name, to)
    expected = model.predict_frame(middles(level).to_numpy() if to is None else middles(level))
    np.testing.assert_array_less(np.abs(level["mu"] - expected["mean"]), 0.1 * expected["curve_std"])
    np.testing.assert_allclose(level["sigma"], expected["curve_std"], rtol=0.1)
    assert (level["start"][1:].to_numpy() == level["stop"][:-1].to_numpy()).all()
    assert level["rows"].sum() == model._fitted.n_rows and (np.diff(level["ring"]) == 1).all()


def test_the_slope_is_in_the_users_units_and_the_rings_end_at_to():
    # The rows are 0.05 x^3 from -5 to 5.
    _, _, slope = weights("format3_cubic", -7)
    inside = slope[slope["ring"] >= 0]
    truth = 0.05 * (inside["stop"] ** 3 - inside["start"] ** 3) / (inside["stop"] - inside["start"])
    np.testing.assert_allclose(inside["mu"], truth, atol=0.1)
    assert list(slope) == ["ring", "weight", "start", "stop", "rows", "mu", "sigma"]
    assert slope["start"][0] <= -7 < slope["stop"][0] and inside["start"].iloc[0] == -5 and slope["stop"].max() == 5
    assert not slope["rows"][slope["ring"] < 0].any()
    assert len(weights("format3_cubic", 1)[1]) == len(inside)


@pytest.mark.parametrize(("name", "to"), [("format3_cubic", 12), ("format4_far", 60)])
def test_the_lasting_paths_have_the_forecasts_innovations_and_winsorising(name, to, monkeypatch):
    monkeypatch.setattr(lasting, "_all_lasts", lambda form: False)
    model, level, _ = weights(name, to)
    expected = model.predict_frame(middles(level))
    np.testing.assert_array_less(np.abs(level["mu"] - expected["mean"]), 0.1 * expected["curve_std"])
    np.testing.assert_allclose(level["sigma"], expected["curve_std"], rtol=0.1)


def test_a_daily_series_has_no_week_and_its_walk_goes_on(monkeypatch):
    # The two curves that are compared below would be winsorised by different amounts.
    monkeypatch.setattr(lasting.ModalForecaster, "_tightness", lambda _, points: np.zeros(len(points.u)))
    # The walk among the autoregressive terms is slight here, so it is made large enough to be missed.
    own = lasting.AutoregressiveRows._innovations
    monkeypatch.setattr(
        lasting.AutoregressiveRows,
        "_innovations",
        lambda *arguments: [one if one.rate else one._replace(sd=0 * one.sd + 0.1) for one in own(*arguments)],
    )
    # Weekends are 3 higher.
    model, level, _ = weights("format4_daily", "2025-06-01")
    assert (
        level["mu"].diff().abs().max() < 0.5
        and level["start"].iloc[-1] < pd.Timestamp("2025-06-01") <= level["stop"].iloc[-1]
    )
    edge, summary = level[level["rows"] > 0].iloc[-1], model.summary().loc["level"]
    assert abs(edge["mu"] - summary["median"]) < 0.3 * edge["sigma"]
    # So far out, the whole curve's variance, averaged over a week, grows only by what lasts.
    far = level.iloc[[-20, -1]]
    days = [start + pd.to_timedelta(np.arange(7), "D") for start in far["start"].dt.floor("D")]
    variance = model.predict_frame(pd.DataFrame({"day": np.concatenate(days)}))["curve_std"].to_numpy() ** 2
    np.testing.assert_allclose(np.diff(far["sigma"] ** 2), np.diff(variance.reshape(2, 7).mean(axis=1)), rtol=0.25)


def test_months_keep_to_their_calendar():
    _, level, _ = weights("format4_months", "2021-02-10")
    assert level["stop"].tolist() == pd.date_range("2012-02", "2021-03", freq="ME").tolist()


def test_a_fleet_gives_its_shared_curve():
    # Four units rise at 0.8, 0.9, 1 and 1.3.
    model, level, slope = weights("format3_fleet")
    with pytest.warns(UserWarning, match="new"):
        new = model.predict_frame(middles(level).assign(unit="new"))
    np.testing.assert_array_less(np.abs(level["mu"] - new["mean"]), 0.1 * new["curve_std"])
    assert level["sigma"].iloc[-1] < 0.7 * new["curve_std"].iloc[-1]
    np.testing.assert_allclose(slope["mu"], 1, atol=0.15)


def test_targets_that_were_read_apart_have_their_own_rings():
    model, level, _ = weights("format4_apart", 45)
    assert level.groupby("output")["rows"].sum().to_dict() == {"long": 40, "short": 20}
    short = level[level["output"] == "short"]
    expected = model.predict_frame(middles(short))["short"]
    np.testing.assert_array_less(np.abs(short["mu"] - expected["mean"]), 0.1 * expected["curve_std"])


def test_rows_are_not_counted_from_a_sample():
    fitted = load(SAVED / "format3_cubic.npz")._fitted
    table = ring_weights(replace(fitted, n_rows=10**6), 6)
    assert (table["rows"].isna() == (table["start"] < 5)).all()


def test_logarithmic_positions_are_inverted_even_below_zero():
    u = np.array([-3, -0.52, -0.5, 0, 0.5, 40])
    np.testing.assert_allclose(at_positions(positions(u, 3.0), 3.0), u, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "to", "words"),
    [
        ("format3_cubic", 1e9, "the limit is 10,000"),
        ("format3_cubic", "soon", "to"),
        ("format4_months", 5, "takes a date"),
        ("format1_radial", None, "distances from an anchor"),
        ("format1_classes", None, "classifier"),
    ],
)
def test_refusals_give_their_reason(name, to, words):
    with pytest.raises(ValueError, match=words):
        weights(name, to)


def test_the_plot_draws_the_table():
    model, *tables = weights("format3_cubic", 8)
    for panel, table in zip(plot_ring_weights(model, 8, ax=Figure().subplots()), tables, strict=True):
        x, mu = panel.lines[0].get_data()
        np.testing.assert_allclose([x[::2], x[1::2], mu[::2]], table[["start", "stop", "mu"]].T)
        assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == (table["mu"] + table["sigma"]).max()
