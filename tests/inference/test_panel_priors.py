import numpy as np
import pandas as pd
import pytest

from inference import panel_priors


def test_the_pooled_prior_has_the_moments_of_the_mixture_with_each_data_set_counted_once():
    found = pd.DataFrame({"data": ["a", "a", "a", "b"], "mean": [-4.0, -3, -5, 1], "sd": [0.2, 0.5, 1, 0.3]})
    first, generator = panel_priors.FIRST, np.random.default_rng(0)
    counts = (10**5 * np.array([1, 1, 1, 3, 3 * panel_priors.FIRST_WORTH])).astype(int)
    draws = generator.normal(*np.repeat([[*found["mean"], first.mean], [*found["sd"], first.sd]], counts, axis=1))
    assert panel_priors.pooled(found) == pytest.approx((draws.mean(), draws.std()), abs=0.012)
