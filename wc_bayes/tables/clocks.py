"""A model that saw one UTC offset cannot know when its clocks change. The rows to predict may show it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from wc_bayes.files.zones import COMMON_ZONES, DAY, Offsets, is_fixed, seconds_ahead
from wc_bayes.tables.cells import in_utc, typed, zone_of
from wc_bayes.tables.scaling import Scaling

# Instants at which a zone is compared with the training clock: about one a month, for a century of data.
PROBES = 1200


def on_clock_of(scaling: Scaling, frame: pd.DataFrame) -> Scaling:
    """The scaling with each fixed offset replaced by a zone that had it in training, and has the frame's offsets.

    Where there is no such zone, the frame's dates are the same instants on another clock, and nothing changes.
    """
    inputs = scaling.inputs
    columns = list(inputs.columns)
    for place, at in enumerate(inputs.numeric):
        own = columns[at].zone
        if own is None or not is_fixed(own):
            continue
        dates = typed(inputs.select(frame).iloc[:, at], "date").dropna()
        # Dates are often handed over in UTC, wherever they were taken.
        if (given := zone_of(dates)) is None or given in (own, "UTC") or not len(dates):
            continue
        trained = np.linspace(scaling.low[place], scaling.high[place], PROBES) * DAY
        shown = _offsets(own, trained).merge(_offsets(given, in_utc(dates).astype("datetime64[s]").astype(float)))
        if zone := next(filter(shown.fit, [given, *COMMON_ZONES]), None):
            columns[at] = replace(columns[at], zone=zone)
    return (
        scaling
        if tuple(columns) == inputs.columns
        else replace(scaling, inputs=replace(inputs, columns=tuple(columns)))
    )


def _offsets(zone: str, seconds: np.ndarray) -> Offsets:
    return Offsets.of(seconds.astype(np.int64), seconds_ahead(zone, seconds))
