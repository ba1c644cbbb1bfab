"""What a forecast promises, on clean and on awkward tables."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster, WeightCasterClassifier

GRID = np.linspace(-5, 15, 21)[:, None]


def test_the_median_is_the_last_column(either_model):
    frame = either_model.predict_frame(GRID)
    assert list(frame) == ["mean", "std", "lower", "upper", "beyond", "curve_std", "noise_std", "median"]
    below = np.mean(either_model.sample(GRID, 4000) < frame["median"].to_numpy(), axis=0)
    np.testing.assert_allclose(below, 0.5, atol=0.05)
    np.testing.assert_allclose(frame["median"], either_model.predict_quantiles(GRID, [0.5])[:, 0], atol=1e-5)


def test_bands_widen_both_ways_and_split_into_curve_and_noise(smooth_model, smooth):
    frame = smooth_model.predict_frame(GRID)
    assert frame["curve_std"][15:].is_monotonic_increasing and frame["curve_std"][:5].is_monotonic_decreasing
    np.testing.assert_allclose(np.hypot(frame["curve_std"], frame["noise_std"]), frame["std"])
    x, y = smooth[0][:, 0], smooth[1]
    assert frame["noise_std"][10] == pytest.approx(np.std((y - 2 * np.sqrt(x + 1))[np.abs(x - 5) < 2.5]), rel=0.15)
    assert frame["beyond"][10] == 0
    assert frame["beyond"][20] == pytest.approx((15 - smooth[0].max()) / np.ptp(smooth[0]))


@pytest.mark.parametrize("name", ["smooth_model", "cosine_model"])
def test_there_are_no_steps_and_far_rows_are_finite(name, request):
    model = request.getfixturevalue(name)
    low, high = model._fitted.scaling.low[0], model._fitted.scaling.high[0]
    borders = np.linspace(low, high, 33)[:, None]
    np.testing.assert_allclose(model.predict_frame(borders - 1e-9), model.predict_frame(borders + 1e-9), atol=1e-6)
    assert np.isfinite(model.predict_frame(np.array([[-1e6], [1e6]]) * (high - low))).all().all()


def test_a_row_does_not_depend_on_its_neighbours(either_model):
    many = np.vstack([np.random.default_rng(0).uniform(-5, 15, (9000, 1)), GRID])
    alone = pd.concat([either_model.predict_frame(row[None]) for row in GRID[::5]])
    np.testing.assert_allclose(either_model.predict_frame(many)[9000::5], alone, rtol=1e-8)
    assert either_model.predict_frame(GRID[:0]).empty


def test_samples_are_seeded_coherent_paths(smooth_model):
    paths = smooth_model.sample(GRID, 4000)
    np.testing.assert_array_equal(paths, smooth_model.sample(GRID, 4000))
    assert np.corrcoef(smooth_model.sample(GRID, 500, noise=False)[:, -2:].T)[0, 1] > 0.9
    mean, std = smooth_model.predict(GRID, return_std=True)
    np.testing.assert_allclose((paths.mean(axis=0) - mean) / std, 0, atol=0.08)
    np.testing.assert_allclose(paths.std(axis=0), std, rtol=0.1)


def test_noise_may_change_across_the_range(smooth):
    x = smooth[0]
    y = x[:, 0] + np.random.default_rng(0).normal(0, 0.1 * np.exp(0.2 * x[:, 0]))
    np.testing.assert_allclose(
        WeightCaster().fit(x, y).predict_frame([[1], [9]])["noise_std"], [0.122, 0.605], rtol=0.3
    )


def test_positive_accepts_zeros_and_neither_dips_nor_explodes(smooth):
    x = smooth[0]
    y = np.random.default_rng(0).poisson(20 * np.exp(-0.5 * x[:, 0]))
    model = WeightCaster(positive=True).fit(x, y)
    assert (y == 0).any() and model.sample(GRID, 500).min() >= 0
    frame = model.predict_frame(GRID)
    assert (frame["lower"] >= 0).all() and frame["upper"].max() < 3 * 20 * np.exp(-0.5 * GRID.min())
    with pytest.raises(ValueError, match="goes down to -1"):
        WeightCaster(positive=True).fit(x, y - 1)


def test_the_seed_decides_and_the_row_order_does_not(smooth, smooth_model):
    order = np.random.default_rng(0).permutation(150)
    again = WeightCaster().fit(smooth[0][order], smooth[1][order])
    pd.testing.assert_frame_equal(again.predict_frame(GRID), smooth_model.predict_frame(GRID), check_exact=True)
    assert (WeightCaster(random_state=1).fit(*smooth).predict(GRID) != smooth_model.predict(GRID)).all()


@pytest.mark.parametrize(("offset", "scale", "y_offset", "y_scale"), [(1.7e9, 60, 1e6, 1), (-1e-7, 1e-9, -1e-7, 1e-9)])
def test_offsets_change_nothing_where_no_logarithm_is_offered(smooth, offset, scale, y_offset, y_scale):
    plain = WeightCaster().fit(smooth[0] - 5, smooth[1] - 5).predict_quantiles(GRID - 5, [0.05, 0.95]) + 5
    model = WeightCaster().fit(offset + scale * smooth[0], y_offset + y_scale * smooth[1])
    found = (model.predict_quantiles(offset + scale * GRID, [0.05, 0.95]) - y_offset) / y_scale
    np.testing.assert_allclose(found, plain, atol=2e-3)


def test_units_change_nothing(smooth, smooth_model):
    found = WeightCaster().fit(1e-9 * smooth[0], 1e9 * smooth[1]).predict_quantiles(1e-9 * GRID, [0.05, 0.95])
    np.testing.assert_allclose(found / 1e9, smooth_model.predict_quantiles(GRID, [0.05, 0.95]), atol=2e-3)


def test_dates_give_one_answer_in_any_unit_zone_or_type(smooth):
    def dates(days):
        return pd.Timestamp("2024-03-25", tz="UTC") + pd.to_timedelta(pd.Series(days[:, 0], name="when"), "D")

    model, when = WeightCaster().fit(dates(smooth[0]).dt.tz_convert("Europe/Oslo"), smooth[1]), dates(GRID)
    expected, inside = model.predict(when), np.abs(GRID[:, 0] - 5) < 5
    np.testing.assert_allclose(expected[inside], 2 * np.sqrt(GRID[inside, 0] + 1), atol=0.3)
    # Another fit makes other draws, so it agrees only within their error.
    other, sd = WeightCaster().fit(dates(smooth[0]).dt.tz_localize(None), smooth[1]).predict(when, return_std=True)
    assert (np.abs(expected - other) < sd / 5).all()
    for form in (
        when.dt.as_unit("s"),
        when.dt.tz_convert("Asia/Tokyo"),
        when.dt.tz_localize(None),
        when.dt.date,
        when.astype(str),
    ):
        np.testing.assert_allclose(model.predict(form), expected, atol=2e-3)
    with pytest.raises(ValueError, match="holds numbers here, but held dates"):
        model.predict(pd.DataFrame({"when": [1.0]}))


def test_categories_are_offsets_and_columns_are_matched_by_name(smooth):
    table = pd.DataFrame({"site": np.resize(["a", "b", "c"], 150), "x": smooth[0][:, 0]})
    model = WeightCaster().fit(table, smooth[1] + table["site"].map({"a": 0, "b": 2, "c": -1}))
    new = pd.DataFrame({"X ": [11, 11, np.nan, 11], "other": 0, "site": ["b", "a", "a", "z"]}, index=[9, 3, 3, 1])
    with pytest.warns(DataWarning, match="'z' did not occur"):
        frame = model.predict_frame(new)
    assert frame.index.tolist() == [9, 3, 3, 1] and frame.iloc[2].isna().all()
    assert frame["mean"].iloc[0] - frame["mean"].iloc[1] == pytest.approx(2, abs=0.1)
    assert frame["std"].iloc[3] > 2 * frame["std"].iloc[0]
    with pytest.raises(ValueError, match="no column 'site'; the nearest names are 'sites'"):
        model.predict(new.rename(columns={"site": "sites"}))


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
@pytest.mark.parametrize("settings", [{}, {"positive": True}, {"recurrence": "matrix"}])
@pytest.mark.parametrize("constant", [0.0, 0.1, 7e9])
def test_a_constant_target_predicts_the_constant(smooth, settings, constant):
    frame = WeightCaster(**settings).fit(smooth[0], np.full(150, constant)).predict_frame(GRID)
    np.testing.assert_allclose(frame[["mean", "lower", "upper"]], constant, rtol=1e-9, atol=1e-30)


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning")
def test_noise_free_repeated_and_very_few_rows():
    assert WeightCaster().fit(GRID, 2 * GRID[:, 0]).predict([[25]]) == pytest.approx(50, rel=1e-3)
    repeated = WeightCaster().fit(
        np.repeat([[1.0], [2], [3]], 20, axis=0), np.repeat([1, 2, 3], 20) + np.resize([-0.1, 0.1], 60)
    )
    assert repeated.predict_frame([[2]])[["mean", "noise_std"]].iloc[0].tolist() == pytest.approx([2, 0.1], abs=0.02)
    few = WeightCaster().fit([[1], [2], [3]], [1.0, 2.1, 2.9]).predict_frame([[4]]).iloc[0]
    assert few["lower"] < 3.4 and few["upper"] > 4.3


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (np.nan, 1, "dropped 1 of 151 rows, for a missing"),
        (1, np.nan, "dropped 1 of 151"),
        (1e6, 3, "far from all the others"),
    ],
)
def test_unusable_rows_are_dropped_and_reported(smooth, smooth_model, x, y, message):
    with pytest.warns(DataWarning, match=message):
        model = WeightCaster().fit(np.vstack([smooth[0], [x]]), np.append(smooth[1], y))
    np.testing.assert_allclose(model.predict(GRID), smooth_model.predict(GRID))


def test_a_constant_input_is_ignored_and_a_missing_code_is_named(smooth, smooth_model):
    with pytest.warns(DataWarning, match="'x1' is constant"):
        model = WeightCaster().fit(np.c_[smooth[0], np.ones(150)], smooth[1])
    frame = model.predict_frame([[5, 1], [5, 2]])
    assert frame["mean"].tolist() == pytest.approx([smooth_model.predict([[5]])[0]] * 2)
    assert frame["beyond"].tolist() == [0, np.inf]
    with pytest.warns(DataWarning, match="-200 looks like a missing code"):
        WeightCaster(periods=[]).fit(smooth[0], np.r_[-200, -200, smooth[1][2:]])


ROWS = np.arange(600.0)
SHUFFLED = pd.Series(ROWS, ROWS)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[1], [2]], [1, 2], "at least 3 complete rows"),
        ([[1], [1], [1]], [1, 2, 3], "is constant"),
        ([[1], [2], [np.inf]], [1, 2, 3], "infinity in row 2"),
        ([[1], [2], [3]], [1, -np.inf, 3], "infinity in row 1"),
        ([[1], [2], [3]], [1e-200, 2e-200, 0], "use smaller units"),
        ([[1], [2], [3]], [1, 2], "X has 3 rows, but y has 2"),
        ([[1], [2], [3]], list("abc"), "WeightCasterClassifier"),
        (pd.DataFrame({"x": ["1", "2", "oops", "4"]}), [1, 2, 3, 4], "'oops'.* is not a number"),
        (pd.DataFrame({"x": list("abc")}), [1, 2, 3], "must hold numbers or dates"),
        (np.ones((3, 51)), [1, 2, 3], "from 1 to 50"),
        (SHUFFLED, SHUFFLED[::-1], "different orders"),
    ],
)
def test_bad_data_is_refused_by_its_cause(x, y, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster().fit(x, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_rings": 10**9}, "from 1 to 1,000"),
        ({"n_rings": 2.5}, "whole number"),
        ({"beta": -1}, "beta must be"),
        ({"recurrence": "lstm"}, "one of 'modal'"),
        ({"recurrence": object()}, "roll_out"),
        ({"base_model": "mlp"}, "linear base model"),
        ({"recurrence": "matrix", "base_model": len}, "is a pair"),
        ({"recurrence": "gru", "inference": "nuts"}, "point estimate"),
        ({"batch_size": 8}, "no effect"),
        ({"positive": "yes"}, "positive must be"),
    ],
)
def test_bad_settings_are_refused_with_the_reason(smooth, settings, message):
    with pytest.raises(ValueError, match=message):
        WeightCaster(**settings).fit(*smooth)


def test_bad_arguments_are_refused(smooth_model):
    with pytest.raises(ValueError, match="between 0 and 1"):
        smooth_model.predict_frame(GRID, level=90)
    with pytest.raises(ValueError, match="method must be"):
        smooth_model.predict_quantiles(GRID, [0.5], method="exact")
    with pytest.raises(ValueError, match="over the limit"):
        smooth_model.sample(GRID, 10**9)


def test_global_state_is_left_alone(tmp_path):
    script = f"""
import jax, matplotlib, numpy as np
matplotlib.use("svg")
np.random.seed(1)
def state():
    return dict(jax.config.values), str(np.random.get_state()), dict(matplotlib.rcParams)
x = np.linspace(0, 1, 12)[:, None]
before = state()
import wc_bayes, wc_bayes.report
model = wc_bayes.WeightCaster().fit(x, np.sqrt(x[:, 0]) + 0.1 * np.sin(1e3 * x[:, 0] ** 2))
model.sample(x, 2)
wc_bayes.report.write_report(model, {str(tmp_path / "page.html")!r})
assert state() == before and jax.jit(lambda: jax.numpy.sin(x))().dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_score_leaves_out_rows_with_a_missing_value(smooth, smooth_model):
    x, y = np.vstack([smooth[0], [[np.nan], [1]]]), np.append(smooth[1], [3, np.nan])
    expected = 1 - np.mean((smooth_model.predict(smooth[0]) - smooth[1]) ** 2) / smooth[1].var()
    assert smooth_model.score(x, y) == pytest.approx(expected)
    assert smooth_model.score(x, y, sample_weight=np.r_[np.ones(150), 9, 9]) == pytest.approx(expected)
    classifier = WeightCasterClassifier().fit(smooth[0], smooth[1] > 5)
    accuracy = np.mean(classifier.predict(smooth[0]) == (smooth[1] > 5))
    assert classifier.score(x[:-1], np.append(smooth[1] > 5, True)) == pytest.approx(accuracy)
