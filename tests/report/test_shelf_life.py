"""A stability study's page leads with the batch that reaches the limit first, and with the cautious end."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from wc_bayes import DataWarning, WeightCaster
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.straight_lines import line_limit
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.report import write_report

ENDS = {"A": 24, "B": 24, "C": 12}
X = pd.DataFrame([(b, t) for b in ENDS for t in (0, 3, 6, 9, 12, 18, 24) if t <= ENDS[b]], columns=["batch", "months"])
Y = 101 - X["batch"].map({"A": 0.22, "B": 0.15, "C": 0.3}) * X["months"] + np.random.default_rng(0).normal(0, 0.3, 19)


@pytest.fixture(scope="module")
def model():
    return WeightCaster().fit(X, Y.rename("assay"))


def regulators(batch, assay=Y):
    x, y = X["months"][X["batch"] == batch], assay[X["batch"] == batch]
    line = stats.linregress(x, y)
    sd, t = np.sqrt(np.sum((y - line.intercept - line.slope * x) ** 2) / (len(x) - 2)), stats.t.ppf(0.95, len(x) - 2)

    def lower(at):
        return line.intercept + line.slope * at - t * np.hypot(sd / np.sqrt(len(x)), line.stderr * (at - x.mean()))

    return optimize.brentq(lambda at: lower(at) - 95, 0, 100)


def test_the_straight_lines_limit_is_that_of_ich_q1e(model):
    axis = Axis.named(fitted_state(model), None)
    found = [line_limit(axis, 0, code, 95, 1, 0.9) for code in range(3)]
    np.testing.assert_allclose(found, [regulators(batch) for batch in ENDS])


def test_the_page_leads_with_the_first_batch_and_not_the_one_with_least_life_left(model, tmp_path):
    text = write_report(model, tmp_path / "page.html", limit=95)
    assert text.startswith("batch C may be the first to reach 95: as early as ")
    assert float(re.search(r"as early as ([\d.]+)", text)[1]) == pytest.approx(
        model.crossing(95)["lower"]["C"], abs=0.6
    )
    assert "batch A has the least life left" in text
    figures = re.findall(r"as early as (\d+\.?\d*)", text)
    assert min(map(float, figures)) <= regulators("C") + 0.5


def test_the_page_leads_with_the_regulators_figure_where_the_model_is_more_hopeful(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.5, 19)
    y = 101 - X["batch"].map({"A": 1.0, "B": 0.8, "C": 1.2}) * np.sqrt(X["months"] + 2) + noise
    model = WeightCaster().fit(X, y.rename("assay"))
    ends, ours = {batch: regulators(batch, y) for batch in ENDS}, model.crossing(95)["lower"].min()
    text, first = write_report(model, tmp_path / "page.html", limit=95), min(ends, key=ends.get)
    assert text.startswith(f"batch {first} may be the first to reach 95: as early as ") and ends[first] < ours - 1
    figures = [float(one) for one in re.findall(r"as early as (\d+\.?\d*)", text)]
    assert figures == pytest.approx([ends[first], ours], abs=0.6) and "ICH Q1E" in text.split(". ")[0]


def test_a_unit_that_starts_past_the_limit_is_not_said_to_have_had_an_earlier_cycle():
    x = pd.DataFrame({"unit": np.repeat([*"abcde"], 10), "t": np.tile(np.arange(10.0), 5)})
    y = np.repeat([3, 0, 0, 0, 0], 10) + np.repeat([-0.5, 1, 1, 1, 1], 10) * x["t"]
    model = WeightCaster().fit(x, y + np.random.default_rng(0).normal(0, 0.05, 50))
    with pytest.warns(DataWarning) as caught:
        assert model.crossing(2)["median"]["a"] == pytest.approx(2, abs=0.2)
    assert [str(one.message)[:44] for one in caught] == ["for 'a', the curve is already past the limit"]
