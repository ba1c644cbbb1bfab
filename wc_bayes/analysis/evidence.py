"""What a rolling backtest shows at each end of the data, in bands of distance that double."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.scores import covered

# Coverage this far under its level is a shortfall that matters.
SHORTFALL = 0.1
# A shortfall is a failure if intervals that hold would show it this seldom. It is small, as there are several bands.
CHANCE = 0.005
# A band has failed outright if this share of its rows, and this many, lay outside even the 99.9% interval.
GROSS_LEVEL, GROSS_SHARE, GROSS_ROWS = 0.999, 0.08, 3
# The intervals have held only if the data rule out a coverage this far under their level, over this many stretches.
DOUBT, LEAST_STRETCHES = 0.25, 1.9
# Those two margins are for intervals that should miss this often, or more. They shrink in step with a rarer miss.
USUAL_MISS = 0.1
# The normal score of a 90% range.
SCORE = 1.645
# Steps that differ by less than this, as months do, count as equal.
SLACK = 1.12
# In doublings.
SLIVER = 0.3

HELD, FEW, SHORT, FAILED, UNCHECKED = "held", "few checks", "fell short", "failed", "unchecked"


class Band(NamedTuple):
    """Forecasts as far as `distance` past their origins, and farther than the band before."""

    distance: float
    coverage: float
    at_least: float
    at_most: float
    checks: float
    finding: str


class End(NamedTuple):
    """`axis` is None for the distance from an anchor. `line_ratio` is the model's CRPS over a straight line's."""

    name: str
    axis: Axis | None
    side: str
    bands: list[Band]
    cuts: int
    rows: int
    line_ratio: float

    @property
    def held(self) -> list[Band]:
        """The bands from the data outward, as long as the intervals held."""
        return self.bands[: next((at for at, band in enumerate(self.bands) if band.finding != HELD), None)]

    @property
    def failure(self) -> Band | None:
        return next((band for band in self.bands if band.finding == FAILED), None)

    def finding(self, distance: float) -> str:
        """What the backtests say of a forecast this far out. A nearer failure or doubt still stands."""
        reached = next((at + 1 for at, band in enumerate(self.bands) if distance <= 1.001 * band.distance), None)
        findings = [band.finding for band in self.bands[:reached]] + [UNCHECKED] * (reached is None)
        return next(finding for finding in (FAILED, UNCHECKED, SHORT, FEW, HELD) if finding in findings)


def weigh_end(rows: pd.DataFrame, axis: Axis | None, level: float, looks: int = 1) -> End:
    """From one output's rows at one end of one input. Among several `looks`, as at units, chance explains more."""
    name, side = rows["input"].iloc[0], rows["side"].iloc[0]
    origin, distance = rows["origin"].to_numpy(), rows["distance"].to_numpy()
    sign = 1 if side == "upper" else -1
    if axis is not None and axis.logarithmic:
        origin, distance = np.log(origin), axis.distance(origin, origin + sign * distance)
    rows = rows.assign(origin=sign * origin, distance=distance)
    origins = np.unique(origin)
    stride = np.median(np.diff(origins)) if len(origins) > 1 else distance.max()
    doublings = np.log2(distance / stride / SLACK)
    # A sliver at the far end joins the band before it.
    doublings = np.ceil(doublings).clip(0, max(np.ceil(doublings.max() - SLIVER), 0))
    # Two forecasts that are both right to within rounding are as good as each other.
    errors = rows.groupby("origin")[["crps", "line_crps"]].mean() + 1e-11 * rows["y"].abs().max() + 1e-100
    ratio = float(np.exp(np.log(errors["crps"] / errors["line_crps"]).mean()))
    bands = [_band(part, level, CHANCE / looks) for _, part in rows.groupby(doublings)]
    return End(name, axis, side, bands, len(origins), rows.index.nunique(), ratio)


def independent_rows(pit: np.ndarray) -> float:
    """How many independent rows these are worth, when they are in order of distance.

    The correlations of the normal scores are taken around zero, so that an error shared by all rows counts.
    """
    scores = special.ndtri(np.clip(pit, 1e-4, 1 - 1e-4))
    products = np.fft.irfft(np.abs(np.fft.rfft(scores, 2 * len(scores))) ** 2)[: len(scores)]
    correlations = products[1:] / max(products[0], 1e-12)
    positive = np.cumprod(correlations > 0).astype(bool)
    return float(max(len(scores) / (1 + 2 * correlations[positive].sum()), 1))


def _band(rows: pd.DataFrame, level: float, chance: float) -> Band:
    """Each origin counts equally. Right forecasts err independently only over stretches that do not overlap."""
    origins, which, sizes = np.unique(rows["origin"], return_inverse=True, return_counts=True)
    pit, distance, gross = rows["pit"].to_numpy(), rows["distance"].to_numpy(), ~covered(rows, GROSS_LEVEL)
    each = [(distance[which == at].max(), independent_rows(pit[which == at])) for at in range(len(origins))]
    far, worth = np.transpose(each)
    stretches = np.minimum(np.diff(origins, append=np.inf) / far, 1).sum()
    # The harmonic mean suits an average of the origins.
    count = float(min(stretches / np.mean(1 / worth), rows.index.nunique()))
    coverage, gross_share = (float(np.average(one, weights=1 / sizes[which])) for one in (covered(rows, level), gross))
    # Wilson's interval.
    centre = (count * coverage + SCORE**2 / 2) / (count + SCORE**2)
    half = SCORE * np.sqrt(count * coverage * (1 - coverage) + SCORE**2 / 4) / (count + SCORE**2)
    margin = min(round((1 - level) / USUAL_MISS, 9), 1)
    if gross_share > GROSS_SHARE and rows.index[gross].nunique() >= GROSS_ROWS:
        finding = FAILED
    elif coverage < level - margin * SHORTFALL:
        # The binomial's tail, for a count that need not be whole.
        finding = FAILED if special.betainc(count * (1 - coverage), count * coverage + 1, 1 - level) < chance else SHORT
    else:
        finding = HELD if centre - half > level - margin * DOUBT and stretches >= LEAST_STRETCHES else FEW
    return Band(float(far.max()), coverage, max(centre - half, 0), min(centre + half, 1), count, finding)
