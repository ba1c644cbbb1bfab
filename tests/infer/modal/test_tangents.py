"""The statistics of a design matrix whose columns have been mixed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

from wc_bayes import WeightCaster
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.fitting.numerics import numerics
from wc_bayes.infer.modal.tangents import _changed


@pytest.mark.parametrize("units", [1, 6])
def test_columns_that_all_but_cancel_keep_the_rank_and_the_residuals(units):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"t": np.tile(np.linspace(0, 1, 60), units), "unit": np.repeat(list("abcdef")[:units], 60)})
    y = table["t"] * np.repeat(random.normal(2, 0.3, units), 60) + random.normal(0, 0.1, len(table))
    model = WeightCaster(trend="linear").fit(table[["t", "unit"][: 1 + (units > 1)]], y)
    with numerics():
        before = fitted_state(model).posterior.outputs[0].process.regression(0)
        assert bool(before.form.local) == (units > 1)
        # Adding combinations that the rows cannot see leaves the columns as they were, but for a factor.
        unseen = scipy.linalg.null_space(before.statistics.xx, 1e-13)
        change = 1e-6 * np.eye(len(unseen)) + unseen @ random.normal(size=unseen.T.shape)
        after = replace(before, statistics=_changed(before, change))
        assert len(after.reduced.z) == len(before.reduced.z)
        assert after.marginal.rest == pytest.approx(before.marginal.rest, rel=1e-6)
        xx, xy = before.statistics.xx, before.statistics.xy
        np.testing.assert_allclose(1e12 * after.statistics.xx, xx, atol=1e-6 * xx.max())
        np.testing.assert_allclose(1e6 * after.statistics.xy, xy, atol=1e-6 * np.abs(xy).max())
