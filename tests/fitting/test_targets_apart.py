"""Several targets that were read on different rows."""

import io

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster, load
from wc_bayes.analysis import backtest, score_rows
from wc_bayes.cli import main
from wc_bayes.report import plot_forecast, write_report

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")

STEP = np.arange(1.0, 101)
X, LATER = pd.DataFrame({"step": STEP}), pd.DataFrame({"step": [20.0, 45, 100, 200]})
NOISE = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 100)
TRUTH = pd.DataFrame({"long": 5 - 0.05 * np.minimum(STEP, 50), "short": 4 - 0.03 * STEP})
RUNS = (TRUTH + 0.02 * NOISE).mask(np.column_stack([STEP < 0, STEP > 40]))
RUNS.loc[70, "long"] = 9


@pytest.fixture(scope="module")
def model():
    with pytest.warns(DataWarning, match="'short' in 60"):
        return WeightCaster().fit(X, RUNS)


@pytest.fixture(scope="module")
def alone():
    return {name: WeightCaster(random_state=at).fit(X, RUNS[name]) for at, name in enumerate(RUNS)}


def test_each_target_is_forecast_as_it_would_be_by_itself(model, alone):
    frame = model.predict_frame(LATER)
    assert frame["long", "mean"][2] == pytest.approx(2.5, abs=0.05)
    assert frame["short", "beyond"][2] == pytest.approx(60 / 39) and frame["long", "beyond"][2] == 0
    for name, own in alone.items():
        pd.testing.assert_frame_equal(frame[name], own.predict_frame(LATER), rtol=1e-6)
    pd.testing.assert_frame_equal(model.crossing({"short": 2}), alone["short"].crossing(2), rtol=0.02)


def test_the_noise_is_correlated_as_on_the_rows_that_have_both(model):
    noise = (model.sample(LATER[:1], 4000) - model.sample(LATER[:1], 4000, noise=False))[:, 0]
    assert np.corrcoef(noise.T)[0, 1] == pytest.approx(np.corrcoef(NOISE[:40].T)[0, 1], abs=0.15)


def test_a_bad_reading_keeps_its_row_and_the_model_its_predictions_in_a_file(model, tmp_path):
    model.save(tmp_path / "model.npz")
    again = load(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(again.predict_frame(LATER), model.predict_frame(LATER))
    assert again.set_aside_.index.tolist() == [70] and again.set_aside_["output"].tolist() == ["long"]
    assert again.set_aside_.iloc[0, :2].tolist() == [71, 9] and np.isnan(again.set_aside_["short"][70])


def test_scores_and_backtests_use_each_targets_own_rows(model, alone):
    rows = score_rows(model, X, RUNS)
    assert rows["output"].value_counts().to_dict() == {"long": 100, "short": 40}
    np.testing.assert_allclose(rows["crps"][100:], score_rows(alone["short"], X, RUNS["short"])["crps"], rtol=1e-6)
    assert model.score(X, RUNS) == pytest.approx(np.mean([own.score(X, RUNS[name]) for name, own in alone.items()]))
    held = backtest(model, cuts=[0.75], sides=["upper"]).rows.groupby("output")["distance"].max()
    assert held.to_dict() == {"long": 25, "short": 10}


def test_a_plot_shows_the_targets_own_rows(model):
    dots = [one for one in plot_forecast(model, output="short").get_children() if one.get_label() == "training rows"]
    np.testing.assert_array_equal(dots[0].get_xdata(), STEP[:40])


def test_cycles_and_steps_are_in_the_users_units():
    t = np.arange(240.0)
    wave = np.where(t < 120, 3 * np.sin(2 * np.pi * t / 12), np.nan)
    y = pd.DataFrame({"wave": wave, "stairs": np.where(t >= 140, 4.0 * (t >= 200), np.nan), "line": t / 50})
    model = WeightCaster().fit(t[:, None], y + np.random.default_rng(1).normal(0, 0.1, (240, 3)))
    assert model.chosen_["periods"]["wave"]["x"] == pytest.approx([12], rel=0.01)
    assert model.modes().query("kind == 'cycle'")["period"].iloc[0] == pytest.approx(12, rel=0.01)
    assert model.steps_[["output", "at"]].values.tolist() == [["stairs", pytest.approx(199.5)]]


def test_the_command_line_keeps_every_row(model, tmp_path, capsys):
    pd.concat([X, RUNS], axis=1).to_csv(data := tmp_path / "runs.csv", index=False)
    saved = str(tmp_path / "model.npz")
    assert not main(["fit", str(data), "--input", "step", "--target", "long", "--target", "short", "--out", saved])
    assert "100 have long, 40 have short" in capsys.readouterr().err
    assert not main(["when", saved, "--limit", "short=2"])
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["median"][0] == pytest.approx(2 / 0.03, abs=3)


def test_many_rows_on_dask():
    dask = pytest.importorskip("dask.dataframe")
    t = np.arange(12_000.0)
    table = pd.DataFrame({"t": t, "long": np.minimum(t, 6000) / 1000, "short": np.where(t < 300, t / 100, np.nan)})
    table[["long", "short"]] += np.random.default_rng(2).normal(0, 0.05, (len(t), 2))
    parts = dask.from_pandas(table, npartitions=3)
    found = WeightCaster().fit(parts[["t"]], parts[["long", "short"]]).predict(pd.DataFrame({"t": [330.0, 11_999]}))
    assert found[1, 0] == pytest.approx(6, abs=0.05) and found[0, 1] == pytest.approx(3.3, abs=0.1)


def test_the_report_judges_each_target_from_its_own_last_row(tmp_path):
    model = WeightCaster(trend="linear").fit(X[25:55], RUNS[25:55])
    text = write_report(model, tmp_path / "page.html", to=60, limit={"short": 2.5})
    assert "long: " in text and "short: " in text and "nan" not in text.lower()


def test_a_counter_that_starts_again_is_seen_in_any_target():
    step = np.r_[STEP[:30], STEP[:20]]
    y = pd.DataFrame({"first": np.where(np.arange(50) < 30, step, np.nan), "both": np.arange(50.0)})
    with pytest.warns(DataWarning, match="starts again"):
        WeightCaster(trend="linear").fit(pd.DataFrame({"step": step}), y + NOISE[:50] / 10)


def test_settings_that_need_every_target_in_a_row_say_so():
    with pytest.warns(DataWarning, match="dropped 60 of 100 rows.* radial rings"):
        model = WeightCaster(metric="euclidean", trend="linear").fit(X, RUNS)
    assert model.predict_frame(LATER)["long", "beyond"][2] > 1


def test_a_target_with_next_to_no_values_is_named():
    with pytest.raises(ValueError, match="'short' has a value in only 2"):
        WeightCaster().fit(X, RUNS.assign(short=RUNS["short"][:2]))
