"""The traits of a data set on which its learned priors depend, from its best preliminary fit."""

import numpy as np
from scipy import stats

from wc_bayes.infer.modal.layout import series_steps
from wc_bayes.infer.modal.noise import steadiness
from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.model.modal.positions import positions
from wc_bayes.model.modal.priors import Traits
from wc_bayes.model.rings import EDGE, share_left_by_cubic

# Values that lie this much nearer to even steps as logarithms, in ranges, are plainly spread by factors.
UNEVEN = 0.25
# A target begins to count as spanning decades at the first of these, and counts in full at the second.
DECADES = (1.0, 2.0)
# The same for having fallen toward zero: the factor from its peak to the LATE share of the range, at the upper end.
FALLS, LATE = (2.0, 4.0), 0.2
# A short series is irregular if a cubic leaves this share of its ranks' variance, and it has at least so many rows.
IRREGULAR, FEWEST_IRREGULAR = 0.3, 28


def traits_of(fit: PreliminaryFit) -> Traits:
    spec, alone = fit.spec, fit.trend.alone
    stepped, high_frequency = series_steps(fit.rows, spec) is not None, not fit.trend.walks
    # A series' priors are for a random walk. Even steps alone do not make one of a curve that never turns back.
    stepped = stepped and not (spec.monotone and not spec.years)
    return Traits(
        rows=float(spec.n_rows),
        noise=float(np.clip(fit.roughness, 1e-4, 1)),
        leverage=fit.leverage,
        stepped=float(stepped),
        dated=float(spec.years > 0),
        seasonal=float(bool(fit.form.cycles)),
        several=float(not alone),
        high_frequency=float(high_frequency),
        # Finer dates than weeks count as weeks.
        years=max(spec.years, spec.n_rows / 52) if spec.years else spec.n_rows / 4,
        factors=_by_factors(fit.sample.u, spec.log_spans[spec.lead]) * alone,
        decades=_decades(fit.rows.y[fit.keep, 0] - fit.sample.zero) * alone,
        steady=steady_errors(fit) if stepped or high_frequency else 0.0,
        fall=_fall(fit.rows.points.u[fit.keep, spec.lead], fit.rows.y[fit.keep, 0] - fit.sample.zero) * alone,
        fleet=float(fit.form.per_unit is not None),
    )


def is_irregular(fit: PreliminaryFit) -> bool:
    """Whether it is of sales or weather, say, and not of a smooth curve or of a cycle or step that was searched for."""
    spec, form = fit.spec, fit.form
    explained = spec.monotone or spec.formula or form.steps.at or any(not cycle.clock for cycle in form.cycles)
    if explained or not (spec.timed and spec.years) or fit.keep.sum() < FEWEST_IRREGULAR:
        return False
    y = fit.weighted.y - sum(fit.columns_of(driver) @ fit.mean_of(driver) for driver in form.drivers)
    return share_left_by_cubic(fit.sample.u[fit.keep], stats.rankdata(y[fit.keep])) > IRREGULAR


def steady_errors(fit: PreliminaryFit) -> float:
    return steadiness(fit.even_scores())


def _decades(above: np.ndarray) -> float:
    low, high = np.quantile(above[above > 0], [0.05, 0.95]) if (above > 0).any() else (1, 1)
    return float(np.interp(np.log10(high / low), DECADES, [0, 1]))


def _fall(u: np.ndarray, above: np.ndarray) -> float:
    """A curve that has not lost most of its height is more likely to be bound for a floor than for zero."""
    peak, late = np.quantile(above, 0.95), np.median(above[u >= u.max() - LATE])
    return float(np.interp(peak / late, FALLS, [0, 1])) if late > 0 else 0.0


def _by_factors(u: np.ndarray, log_span: float) -> float:
    """Whoever chose doses or sizes by factors expected the curve to be simple in their logarithm."""
    values = np.unique(u)
    even = np.linspace(-EDGE, EDGE, len(values))
    plain, logged = (np.abs(positions(values, span) - even).mean() for span in (0.0, log_span))
    return float(np.clip((plain - logged) / UNEVEN, 0, 1))
