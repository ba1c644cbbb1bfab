"""The life of a population: the age by which a share of all such units has reached a limit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.ahead import Held, free_axis, held_rows
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import limited, read_limit
from wc_bayes.analysis.paths import Paths
from wc_bayes.analysis.training_rows import fixed_in_units, is_destructive, safe_side
from wc_bayes.errors import warn_data
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics

# Draws of the population. Each has new units enough that their own scatter adds little to the doubt: so many for each
# unit that was seen, and so many in the rarest share, within these limits.
DRAWS, PER_UNIT, IN_SHARE, NEW_UNITS = 256, 10, 20, (200, 2000)
RAREST_SHARE = 0.001
# With more combinations of treatments than this, `at` must say which is meant.
MOST_TREATMENTS = 100


class Life(NamedTuple):
    """`table` is the public answer. `quantiles`, which are its columns, and `stop` are encoded."""

    table: pd.DataFrame
    quantiles: np.ndarray
    stop: float


def life(fitted: Fitted, limit: Any, shares: Any, held: Held, level: float, stop: Any = None) -> Life:
    """See `WeightCaster.life`. Within one draw the new units share a curve, and their lives have its quantiles."""
    fitted, level, shares = limited(fitted, limit), checked_level(level), _checked_shares(shares)
    lead = Axis.named(fitted, None) if fitted.units else free_axis(fitted, held)
    if fitted.units is None and not is_destructive(fitted, lead.at):
        raise ValueError("life is that of a population, and this model has no units; name them with unit= or --unit")
    if fitted.units and set(fitted.unit_columns) <= set(held):
        raise ValueError("life is that of all such units, so at (--at) cannot name one; ask for its crossing instead")
    output, value = read_limit(fitted, limit)
    free = [at for at in fixed_in_units(fitted) if at not in held and fitted.inputs.columns[at].levels]
    treatments, quantiles = np.unique(fitted.x[:, free], axis=0), []
    if len(treatments) > MOST_TREATMENTS:
        free, treatments = [], np.empty((1, 0))
    for treatment in treatments:
        axis = free_axis(fitted, {**held, **dict(zip(free, treatment, strict=True))}, lead.at)
        paths = Paths(axis, output, value, False, np.random.default_rng(fitted.seed))
        with numerics():
            last = paths.default_stop(axis.low) if stop is None else axis.encode(stop, "stop")
            if last <= axis.low:
                raise ValueError("stop must lie above the smallest training value")
            ages = _ages(paths.on_steps(axis.low, last), shares, last)
        quantiles.append(np.quantile(ages, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1, method="inverted_cdf").T)
    found, each = np.vstack(quantiles), np.tile(shares, len(treatments))
    if (early := found[:, 1] <= lead.low).any():
        warn_data(f"a share of {each[early].max():g} of the units is already past the limit where the data begin")
    columns = {name: lead.decode(ages) for name, ages in zip(("lower", "median", "upper"), found.T, strict=True)}
    labels = [
        pd.Index(np.asarray(column.decode(codes.repeat(len(shares)))), name=column.name)
        for column, codes in zip((fitted.inputs.columns[at] for at in free), treatments.T, strict=True)
    ]
    index = pd.Index(each, name="share")
    return Life(
        pd.DataFrame(columns).set_axis(pd.MultiIndex.from_arrays([*labels, index]) if free else index), found, last
    )


def _ages(paths: Paths, shares: np.ndarray, stop: float) -> np.ndarray:
    """(shares, draws). In a destructive test, the scatter of the readings is that of the specimens too."""
    axis, fitted = paths.axis, paths.axis.fitted
    specimens = is_destructive(fitted, axis.at)
    try:
        x = held_rows(axis, new_unit=True)
    except ValueError as error:
        raise ValueError(
            "with no units, each reading is of one specimen, and " * (not fitted.units) + str(error)
        ) from None
    seen, rarest = fitted.units.count if fitted.units else 0, min(shares.min(), 1 - shares.max())
    count = int(np.clip(max(PER_UNIT * seen * (not specimens), IN_SHARE / rarest), *NEW_UNITS))
    x = fitted.units.rows(x, seen + np.arange(count)) if fitted.units else x.repeat(count, axis=0)
    x[:, list(axis.held)] = list(axis.held.values())
    side = safe_side(fitted, axis.at, paths.output, paths.limit)
    lives = replace(paths, specimens=specimens).together(x, side, axis.low, stop, DRAWS)
    return np.quantile(lives, shares, axis=1, method="inverted_cdf")


def _checked_shares(shares: Any) -> np.ndarray:
    values = np.atleast_1d(np.asarray(shares, dtype=float))
    if values.ndim > 1 or not values.size or not ((values >= RAREST_SHARE) & (values <= 1 - RAREST_SHARE)).all():
        raise ValueError(
            f"a share lies from {RAREST_SHARE} to {1 - RAREST_SHARE}, as 0.1 for the B10 life; got {values.tolist()}"
        )
    return values
