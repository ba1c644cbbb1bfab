"""Nothing jumps where the number of rows changes how the work is done."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wc_bayes import WeightCaster
from wc_bayes.model.modal.priors import MANY_ROWS
from wc_bayes.tables.survey import SAMPLE_ROWS

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")


def power_law_with_a_bad_reading(count, generator):
    x = generator.uniform(1, 50, count)
    y = 3 * x**1.3 * generator.lognormal(0, 0.15, count)
    y[5] = -999
    return x, y, [1, 25, 80]


def series(count, generator):
    x = np.arange(-count, 0.0)[::-1]
    return x, 40 + 8 * x / count + generator.normal(0, 1, count), [-count / 2, 1, count / 5]


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (power_law_with_a_bad_reading, MANY_ROWS),
        (power_law_with_a_bad_reading, SAMPLE_ROWS),
        *((series, count) for count in (32, 64, 127, 128, 1024, SAMPLE_ROWS)),
    ],
)
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000))
def test_one_more_row_hardly_moves_a_quantile(make, count, seed):
    x, y, asked = make(count + 1, np.random.default_rng(seed))
    fewer, more = (
        WeightCaster().fit(x[:rows, None], y[:rows]).predict_quantiles(np.c_[asked], [0.05, 0.5, 0.95])
        for rows in (count, count + 1)
    )
    assert (np.abs(more - fewer) < 0.2 * np.ptp(fewer, axis=1, keepdims=True)).all()


@pytest.mark.parametrize("count", [3000, 60_000])
def test_a_step_in_the_last_rows_is_kept(count):
    x = np.arange(count, dtype=float)
    y = 5 + np.random.default_rng(0).normal(0, 0.3, count) - 4 * (x >= count - 25)
    assert WeightCaster(periods=[]).fit(x[:, None], y).predict([[count + 5.0]]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("rate", [0.005, 0.1])
def test_rows_with_few_values_are_not_taken_for_copies(rate):
    x = np.repeat(np.arange(40.0), 150)[:, None]
    y = 1.0 * (np.random.default_rng(0).random(len(x)) < rate)
    assert WeightCaster().fit(x, y).predict([[20.0]]) == pytest.approx(rate, abs=0.015)


def test_a_rare_unit_among_many_rows_has_its_own_level():
    generator = np.random.default_rng(1)
    x = pd.DataFrame({"age": generator.uniform(0, 4, 60_000), "unit": generator.choice(list("pqr"), 60_000)})
    x.loc[:7, "unit"] = "rare"
    y = x["age"] - 3 * (x["unit"] == "rare") + generator.normal(0, 0.1, len(x))
    found = WeightCaster(periods=[]).fit(x, y).predict(x[:8])
    np.testing.assert_allclose(found, x["age"][:8] - 3, atol=0.2)
