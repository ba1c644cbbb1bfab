"""Limits that the curve passed before the data start, as for a sample below the lowest standard."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.cli import main
from wc_bayes.report.answer import answer
from wc_bayes.report.question import Question

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")
STANDARDS = np.repeat([2.0, 4, 6, 8, 10], 3)


def calibration(sign):
    y = sign * (3 + 0.5 * STANDARDS) + np.random.default_rng(0).normal(0, 0.01, 15)
    return WeightCaster().fit(pd.DataFrame({"conc": STANDARDS}), y)


@pytest.fixture(scope="module")
def rising():
    return calibration(1)


def suggested(model, *arguments, **options):
    with pytest.warns(DataWarning, match="before the start.*give start") as caught:
        model.crossing(*arguments, **options)
    assert len(caught) == 1
    return str(caught[0].message).split("such as ")[1]


def sentences(model, limit, noise):
    question = Question.of(Axis.named(model._fitted, None), None, limit, 0.9, noise=noise)
    return answer(question, 0, Verdict("unclear", "", [], []))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_warning_has_a_start_that_gives_the_crossing(sign):
    model = calibration(sign)
    for noise in (False, True):
        start = suggested(model, sign * 3.5, noise=noise)
        assert model.crossing(sign * 3.5, start=start, noise=noise)["median"][0] == pytest.approx(1, abs=0.1)


def test_an_interval_that_the_start_cuts_off_is_pointed_out(rising):
    row = rising.crossing(4, start=suggested(rising, 4, noise=True), noise=True).iloc[0]
    assert row["lower"] < 2 < row["upper"] and row["upper"] - row["lower"] > 0.04


def test_a_start_that_is_still_too_high_is_pointed_out(rising):
    assert float(suggested(rising, 3.5, start=1.5)) < 1


def test_limits_in_or_past_the_data_get_no_warning(rising):
    rising.crossing([4.2, 7, 9, 1000, np.nan], noise=True)


def test_a_reading_that_the_curve_never_gives_is_pointed_out():
    x = np.linspace(1, 10, 30)
    model = WeightCaster(positive=True).fit(x[:, None], x + np.random.default_rng(0).normal(0, 0.02, 30))
    with pytest.warns(DataWarning, match="before the start, but the curve is not expected to reach it there either"):
        assert model.crossing(-1)["probability"][0] == 0


def test_when_warns_once_for_all_readings(rising, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    rising.save("m.npz")
    (tmp_path / "readings.csv").write_text("y\n3.5\n6\n3.75\n")
    assert main(["when", "m.npz", "readings.csv", "--noise"]) == 0
    (start,) = re.findall(r"leads away from 3.5, 3.75, .*--from.* such as (.*)", capfd.readouterr().err)
    assert main(["when", "m.npz", "readings.csv", "--noise", f"--from={start}", "--out", "out.csv"]) == 0
    assert "warning" not in capfd.readouterr().err
    np.testing.assert_allclose(pd.read_csv("out.csv")["median"], [1, 6, 1.5], atol=0.1)


@pytest.mark.parametrize(("noise", "lead"), [(True, "A reading of y = 3.5 was taken"), (False, "Followed back")])
def test_the_report_follows_the_curve_back(rising, noise, lead):
    found = sentences(rising, 3.5, noise)
    assert found.sentences[0].startswith(lead) and "past the lowest conc" in found.caution and not found.covered
    assert float(found.sentences[0].split("conc = ")[1].split()[0]) == pytest.approx(1, abs=0.1)


def test_each_instrument_of_a_fleet_has_its_own_crossing():
    x = pd.DataFrame({"meter": np.repeat(list("abc"), 15), "conc": np.tile(STANDARDS, 3)})
    y = np.repeat([3, 3.2, 2.8], 15) + 0.5 * x["conc"] + np.random.default_rng(0).normal(0, 0.01, 45)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        model = WeightCaster().fit(x, y)
    found = model.crossing(3.5, start=suggested(model, 3.5))
    np.testing.assert_allclose(found["median"], [1, 0.6, 1.4], atol=0.15)
    assert "For meter a, b and c, the curve leads away from 3.5" in " ".join(sentences(model, 3.5, False).sentences)
    np.testing.assert_allclose(sentences(model, 3.5, True).table.iloc[:, 1].astype(float), [1, 0.6, 1.4], atol=0.15)
    with pytest.warns(DataWarning, match="for 'b', the curve is already past"):
        table = sentences(model, 4.1, True).table
    np.testing.assert_allclose(table.iloc[:, 1].astype(float), [2.2, 1.8, 2.6], atol=0.1)
