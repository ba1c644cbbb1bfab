"""Curves that begin past a limit, or have been through it before."""

import warnings

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.verdict import Verdict
from wc_bayes.report.answer import answer as answer_to
from wc_bayes.report.question import Question


def answer(model, limit):
    return answer_to(Question.of(Axis.named(model._fitted, None), None, limit, 0.9), 0, Verdict("unclear", "", [], []))


@pytest.mark.parametrize("sign", [1, -1])
def test_units_that_begin_past_the_limit_are_named_even_if_they_are_most(sign):
    log = pd.DataFrame({"unit": np.repeat(["north", "south", "west"], 15), "t": np.tile(np.arange(15.0), 3)})
    y = sign * (np.repeat([1, 2, 3], 15) + 0.02 * log["t"] + np.random.default_rng(0).normal(0, 0.01, 45))
    model = WeightCaster().fit(log, y)
    for limit, past, names in [(2.5, "west has", "'west'"), (1.5, "south and west have", "'south', 'west'")]:
        with pytest.warns(DataWarning, match=f"for {names}, the curve is already past"):
            found = answer(model, sign * limit)
        assert found.sentences[-1] == f"unit {past} already reached {sign * limit}."
        assert float(found.table.iloc[0, 1]) == pytest.approx(0.5 / 0.02 - 14, abs=2)
        assert found.reached.set_index("unit").loc["west"].iloc[0] == "before its first row"
    with pytest.warns(DataWarning, match="already past"):
        model.crossing(sign * 2.5, pd.DataFrame({"unit": ["west"]}))
    assert answer(model, sign * 0.1).sentences[1].startswith(f"Each is {'above' if sign > 0 else 'below'}")


@pytest.fixture(scope="module")
def disk():
    """It fills from 30 at 0.5 an hour, and is cleaned of 40 after hour 90, so that it ends at 49.5."""
    hours = np.arange(120.0)
    full = 30 + 0.5 * hours - 40 * (hours > 90) + np.random.default_rng(0).normal(0, 0.3, 120)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return WeightCaster().fit(pd.DataFrame({"hours": hours}), pd.Series(full, name="full"))


@pytest.mark.parametrize(
    ("limit", "first", "latest", "verb"), [(60, 60, 140, "next reaches"), (45, 30, 110, "last reached")]
)
def test_the_passage_of_an_old_cycle_comes_with_a_start_for_the_latest(disk, limit, first, latest, verb):
    with pytest.warns(DataWarning, match="earlier cycle.*give start") as caught:
        assert disk.crossing(limit)["median"][0] == pytest.approx(first, abs=1)
    with warnings.catch_warnings(action="error", category=DataWarning):
        found = disk.crossing(limit, start=str(caught[0].message).split("such as ")[1])
        sentences = answer(disk, limit).sentences
    assert found["median"][0] == pytest.approx(latest, abs=2)
    assert sentences[0].startswith(f"full {verb} {limit}") and f"had reached {limit} before" in sentences[1]
    assert float(sentences[0].split("about ")[1].split()[0]) == pytest.approx(latest, abs=2)


def test_a_unit_that_was_recharged_has_life_left():
    log = pd.DataFrame({"unit": np.repeat(["a", "b", "c"], 60), "t": np.tile(np.arange(60.0), 3)})
    charge = (
        np.repeat([70, 100, 110], 60) - log["t"] + 40 * (log["t"] > 45) + np.random.default_rng(0).normal(0, 0.2, 180)
    )
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        model = WeightCaster().fit(log, charge)
    with pytest.warns(DataWarning, match="for 'a', the answer is the passage of an earlier cycle"):
        assert model.crossing(35)["median"]["a"] == pytest.approx(35, abs=1)
    found = answer(model, 35)
    assert found.sentences[0].startswith("unit a has the least life left") and "35 before" in found.sentences[1]
    assert float(found.table["life left"].iloc[0]) == pytest.approx(75 - 59, abs=2)


def test_a_limit_that_was_never_reached_or_never_left_has_no_warning(disk):
    with warnings.catch_warnings(action="error", category=DataWarning):
        assert disk.crossing(80)["median"][0] == pytest.approx(180, abs=8)
        assert disk.crossing(32)["median"][0] == pytest.approx(4, abs=1)
