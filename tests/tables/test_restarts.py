"""The warning for an input that starts again."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from wc_bayes.fitting.steps import prepare
from wc_bayes.settings import Settings


def said(x, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepare(Settings(), x, y)
    return " ".join(str(one.message) for one in caught if "again" in str(one.message))


def loss(steps, sd=0.01):
    return 2 + 5 * np.asarray(steps, float) ** -0.4 + np.random.default_rng(0).normal(0, sd, len(steps))


@pytest.mark.parametrize("name", ["step", "hours"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_counter_that_is_reset_is_pointed_out(name, order):
    text = said(pd.DataFrame({name: np.r_[1:121, 1:81][::order]}), loss(np.r_[1:201], 0.1)[::order])
    assert text.startswith(f"column '{name}' starts again, at 1 after 120") and "--unit" in text


@pytest.mark.parametrize(
    ("steps", "fall"), [(np.r_[1:121, 100:181], "100 after 120"), (np.r_[1:61, 1:31], "1 after 60")]
)
def test_so_is_a_run_from_a_checkpoint_or_from_scratch(steps, fall):
    assert fall in said(pd.DataFrame({"train/globalStep": steps}), loss(steps))


def test_so_is_a_counter_of_steps_within_each_epoch():
    assert "at 1 after 20" in said(pd.DataFrame({"step": np.tile(np.r_[1:21], 10)}), loss(np.r_[1:201]))


def test_the_unit_whose_counter_starts_again_is_named():
    x = pd.DataFrame({"run": ["a"] * 60 + ["b"] * 60, "step": np.r_[1:61, 1:41, 1:21]})
    assert "for run 'b', at 1 after 40" in said(x, loss(np.r_[1:61, 1:61]))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_short_overlap_is_found_in_a_long_log(lazy):
    steps = np.r_[1:30_001, 29_950:50_000]
    table = pd.DataFrame({"step": steps, "loss": loss(steps)})
    table = dd.from_pandas(table, npartitions=3) if lazy else table
    assert "at 29950 after 30000" in said(table[["step"]], table["loss"])


@pytest.mark.parametrize(
    "steps",
    [
        np.repeat(np.r_[1:21], 3),
        np.tile(np.r_[1:21], 3),
        np.tile(np.r_[1:9], 20),
        np.random.default_rng(1).permutation(np.r_[1:121, 1:81]),
        np.r_[101:201, 1:101],
        np.r_[1:60:2, 2:61:2],
        np.r_[1:21, 20:0:-1],
    ],
)
def test_replicates_and_rows_in_another_order_are_not(steps):
    assert not said(pd.DataFrame({"step": steps}), loss(steps, 0.1))


@pytest.mark.parametrize("levels", [list("abc"), [0.1, 0.2, 0.4]])
def test_nor_are_units_or_sweeps_at_levels_of_another_input(levels):
    x = pd.DataFrame({"step": np.r_[1:41, 1:31, 1:21], "other": np.repeat(levels, [40, 30, 20])})
    assert not said(x, loss(x["step"]) * np.repeat([1, 2, 3], [40, 30, 20]))


def test_nor_are_the_months_of_many_years():
    assert not said(pd.DataFrame({"month": np.tile(np.r_[1:13], 8)}), np.arange(96.0))
