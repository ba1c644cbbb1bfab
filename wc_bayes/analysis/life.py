"""The life of a population: the age by which a share of all such units has reached a limit."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import limited, read_limit
from wc_bayes.analysis.held import Held, free_axis, held_rows
from wc_bayes.analysis.paths import Paths
from wc_bayes.analysis.units import safe_side
from wc_bayes.errors import warn_data
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics

# Draws of the population. Each has new units enough that their own scatter adds little to the doubt: so many for each
# unit that was seen, and so many in the rarest share, within these limits.
DRAWS, PER_UNIT, IN_SHARE, NEW_UNITS = 400, 10, 20, (200, 2000)
RAREST_SHARE = 0.001


class Life(NamedTuple):
    """`table` is the public answer. `quantiles`, which are its columns, and `stop` are encoded."""

    table: pd.DataFrame
    quantiles: np.ndarray
    stop: float


def life(fitted: Fitted, limit: Any, shares: Any, held: Held, level: float, stop: Any = None) -> Life:
    """See `WeightCaster.life`. Within one draw the new units share a curve, and their lives have its quantiles."""
    fitted, level, shares = limited(fitted, limit), checked_level(level), _checked_shares(shares)
    if fitted.unit is None:
        raise ValueError("life is that of a population, and this model has no units; name them with unit= or --unit")
    if fitted.unit in held:
        raise ValueError("life is that of all such units, so at (--at) cannot name one; ask for its crossing instead")
    axis, (output, value) = free_axis(fitted, held, Axis.named(fitted, None).at), read_limit(fitted, limit)
    seen, rarest = len(fitted.inputs.columns[fitted.unit].levels), min(shares.min(), 1 - shares.max())
    count = int(np.clip(max(PER_UNIT * seen, IN_SHARE / rarest), *NEW_UNITS))
    x = Axis(fitted, fitted.unit).rows(held_rows(axis, new_unit=True), seen + np.arange(count))
    paths = Paths(axis, output, value, False, np.random.default_rng(fitted.seed))
    with numerics():
        last = paths.default_stop(axis.low) if stop is None else axis.encode(stop, "stop")
        if last <= axis.low:
            raise ValueError("stop must lie above the smallest training value")
        side = safe_side(fitted, axis.at, output, value)
        lives = paths.on_steps(axis.low, last).together(x, side, axis.low, last, DRAWS)
    ages = np.quantile(lives, shares, axis=1, method="inverted_cdf")
    quantiles = np.quantile(ages, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1, method="inverted_cdf").T
    if (early := quantiles[:, 1] <= axis.low).any():
        warn_data(f"a share of {shares[early].max():g} of the units is already past the limit where the data begin")
    columns = {name: axis.decode(ages) for name, ages in zip(("lower", "median", "upper"), quantiles.T, strict=True)}
    return Life(pd.DataFrame(columns).set_axis(pd.Index(shares, name="share")), quantiles, last)


def _checked_shares(shares: Any) -> np.ndarray:
    values = np.atleast_1d(np.asarray(shares, dtype=float))
    if values.ndim > 1 or not values.size or not ((values >= RAREST_SHARE) & (values <= 1 - RAREST_SHARE)).all():
        raise ValueError(
            f"a share lies from {RAREST_SHARE} to {1 - RAREST_SHARE}, as 0.1 for the B10 life; got {values.tolist()}"
        )
    return values
