from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from inference import cache, cases, results, suite, tasks
from inference.simulated import CASES
from inference.suite_peers import formulas

X = pd.DataFrame({"x": np.arange(1.0, 41)})
Y = 2 + 10 * X["x"].to_numpy() ** -0.5 + np.random.default_rng(0).normal(0, 0.001, 40)
TASK = tasks.Task("power", "curve", X[:30], Y[:30], X[30:], Y[30:])


def test_a_result_is_reused_only_for_the_same_code_and_data(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path)
    source, calls = tmp_path / "model.py", iter(range(9))

    def result(text, task):
        source.write_text(text)
        return cache.cached("ours", cache.fingerprint([source]), task, lambda: {"call": next(calls)})["call"]

    other = replace(TASK, y_train=TASK.y_train + 1)
    assert [result("a", TASK), result("a", TASK), result("b", TASK), result("b", other)] == [0, 0, 1, 2]


def test_a_task_that_fails_is_not_left_out_of_the_mean():
    scores = pd.DataFrame([suite.attempt(tasks.baseline, TASK), suite.attempt(lambda task: 1 / 0, TASK)])
    assert scores["ratio"][0] == 1 and "ZeroDivisionError" in scores["error"][1]
    assert np.isnan(tasks.summarise(scores)["ratio"])


def test_the_mean_is_scored_against_the_median():
    quantiles = np.tile(TASK.y_test[:, None] + 0.1, len(tasks.LEVELS))
    forecasts = [(quantiles, TASK.y_test + error) for error in (0.05, -0.2 / 3, 0.3)]
    scores = pd.DataFrame([suite.attempt(lambda _, found=found: found, TASK) for found in forecasts])
    np.testing.assert_allclose(tasks.summarise(scores)[["mean ratio", "mean over 2", "worst mean"]], [1, 1 / 3, 3])


@pytest.mark.parametrize("group", ["more_curves", "records", "panels", "surfaces"])
def test_a_group_has_the_recorded_tasks_or_says_why_not(group, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "DATA", tmp_path)
        assert not list(tasks.GROUPS[group]()) and "WC_BAYES_SHARED" in capsys.readouterr().err
    if not (found := [task.name for task in tasks.GROUPS[group]()]):
        pytest.skip(capsys.readouterr().err)
    assert sorted(found) == sorted(set(pd.read_csv(suite.RECORDED).query("group == @group")["task"]))


def test_an_hourly_panel_has_a_line_for_each_unit():
    x = pd.DataFrame({"date": pd.date_range("2024", periods=12, freq="h").repeat(2), "unit": ["a", "b"] * 12})
    y = np.outer(np.arange(12.0), [1, -2]).ravel()
    task = tasks.Task("two", "panel", x[:16], y[:16], x[16:], y[16:])
    np.testing.assert_allclose(tasks.baseline(task)[:, 9], y[16:], atol=1e-6)


def test_a_case_that_needs_an_unknown_setting_is_not_met():
    case = CASES["bad_reading"]._replace(settings={"moon": "full"})
    assert cases.run("lunar", case, range(1))["Met"] == "**no**: there is no setting `moon`"


def test_the_formulas_find_a_power_law():
    np.testing.assert_allclose(formulas(TASK)[:, 9], TASK.y_test, atol=0.005)


@pytest.mark.parametrize("name", CASES)
def test_a_simulated_case_tests_on_its_stated_curve_and_noise(name):
    frame = pd.concat(CASES[name].make(np.random.default_rng(seed)) for seed in range(5)).query("train == 0")
    assert stats.kstest((frame["y"] - frame["truth"]) / frame["sd"], "norm").pvalue > 1e-4


def test_a_table_goes_to_the_page_that_has_its_marker(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "DOCS", tmp_path)
    for name in ("results.md", "when.md"):
        (tmp_path / name).write_text("<!-- speed -->\nold\n<!-- end -->")
    results.publish("speed", pd.DataFrame({"a": [0.5]}))
    assert "| 0.5 |" in (tmp_path / "when.md").read_text() and "old" in (tmp_path / "results.md").read_text()
