import numpy as np
import pandas as pd
import pytest

from inference.verdicts import known_verdict
from wc_bayes.analysis.verdict import Band, End, weigh_end
from wc_bayes.analysis.wording import number, time_span


@pytest.mark.parametrize("walk", [False, True])
def test_the_verdict_tells_intervals_that_hold_from_those_that_fail(walk):
    generator = np.random.default_rng(1)
    right, narrow = ([known_verdict(width, walk, generator) for _ in range(20)] for width in (1, 0.4))
    assert right.count("held") >= 15 and right.count("failed") <= 2
    assert narrow.count("failed") >= 19


def test_forecasts_that_overlap_count_as_fewer_checks():
    """Sixteen origins a step apart, each with one error shared by all its rows."""
    rows = pd.DataFrame([(at, far) for at in range(16) for far in range(1, 17 - at)], columns=["origin", "distance"])
    rows = rows.set_axis(rows.sum(axis=1)).assign(input="x", side="upper", pit=0.8, y=1, lower=0, crps=1, line_crps=2)
    end = weigh_end(rows, None, 0.9)
    assert [band.distance for band in end.bands] == [1, 2, 4, 8, 16]
    np.testing.assert_allclose([band.checks for band in end.bands], [16, 8, 4, 2, 1], atol=0.6)
    assert end.held[-1].distance == 2 and end.line_ratio == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("level", "rows", "missed", "finding"),
    [
        (0.9, 100, 19, "held"),
        (0.9, 100, 22, "failed"),
        (0.95, 100, 12, "failed"),
        (0.99, 100, 7, "failed"),
        (0.99, 100, 3, "fell short"),
        (0.99, 30, 0, "few checks"),
        (0.99, 300, 3, "held"),
        (0.5, 100, 65, "failed"),
    ],
)
def test_the_margins_scale_with_the_level(level, rows, missed, finding):
    pit = np.where(np.arange(rows) < missed, 0.998, 0.5)
    scored = pd.DataFrame({"origin": np.arange(rows), "distance": 1, "pit": pit, "input": "x", "side": "upper"})
    (band,) = weigh_end(scored.assign(y=1, lower=0, crps=1, line_crps=2), None, level).bands
    assert band.finding == finding


def test_a_nearer_failure_stands_farther_out():
    def findings(*found):
        end = End("x", None, "upper", [Band(2**at, 0.9, 0, 1, 9, one) for at, one in enumerate(found)], 9, 99, 1)
        return [end.finding(distance) for distance in (1, 1.5, 3, 5)]

    assert findings("held", "few checks", "held") == ["held", "few checks", "few checks", "unchecked"]
    assert findings("held", "failed", "held") == ["held", "failed", "failed", "failed"]


def test_spans_and_numbers_are_as_people_say_them():
    spans = {5138: "14 years", 365.25: "1 year", 430: "14 months", 7: "7 days", 0.5: "12 hours", 1 / 2880: "30 seconds"}
    assert {days: time_span(days) for days in spans} == spans
    numbers = {(2031.4, 1): "2031", (123456, 900): "123,500", (0.012345, 0.0005): "0.0123", (3.26e20, None): "3.26e20"}
    numbers |= {(2.5, None): "2.5", (1234, 5000): "1200", (-4e-9, None): "-4e-9", (1e20, None): "1e20"}
    numbers |= {(9990, 100): "10,000"}
    assert {given: number(*given) for given in numbers} == numbers
