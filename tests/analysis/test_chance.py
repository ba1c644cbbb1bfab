import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

from wc_bayes.analysis.chance import Chance, Replicates

LEVELS = np.array([0.5, 0.9])


def scores(kept, shape, generator):
    """Standard normals that are an autoregression along the last axis."""
    shocks = generator.normal(0, np.sqrt(1 - kept**2), (*shape[:-1], shape[-1] + 300))
    return signal.lfilter([1], [1, -kept], shocks)[..., 300:]


def scored(normals, beyond=None):
    beyond = np.arange(len(normals)) if beyond is None else beyond
    return pd.DataFrame({"y": normals, "pit": special.ndtr(normals), "beyond": beyond})


def test_independent_draws_give_the_binomials_range():
    drawn = np.random.default_rng(0).standard_normal((2000, 200))
    chance = Chance(scored(drawn[0]), Replicates.of(drawn, np.inf, np.inf))
    np.testing.assert_allclose(
        chance.coverage(LEVELS).T, stats.binom.interval(0.9, 200, LEVELS) / np.array(200), atol=0.006
    )
    np.testing.assert_allclose(
        chance.histogram(np.array([0, 0.1])), [stats.binom.interval(0.9, 200, 0.1)] / np.array(200), atol=0.006
    )


@pytest.mark.parametrize(("kept", "units"), [(0, 1), (0.95, 1), (0.95, 10)])
def test_the_range_from_the_rows_alone_holds_their_coverage(kept, units):
    """With several units, the rows are sorted by date, so that neighbours are independent."""
    generator, held, widths = np.random.default_rng(0), [], []
    for _ in range(100):
        normals = scores(kept, (units, 300 // units), generator).T.ravel()
        ranges = Chance(scored(normals, np.arange(300) // units)).coverage(LEVELS)
        coverage = np.mean(np.abs(special.ndtr(normals) - 0.5)[:, None] <= LEVELS / 2, axis=0)
        held.append((ranges[:, 0] <= coverage) & (coverage <= ranges[:, 1]))
        widths.append(np.ptp(ranges[0]))
    assert np.mean(held) > 0.87
    assert np.median(widths) > 0.3 if kept else np.median(widths) < 0.12
