"""Rows that are copies of each other, as when a table was merged with another, and are no further evidence."""

import numpy as np

from wc_bayes.model.rings import Observed

# Rows may be copies where each occurs this many times on average, and an input has fewer values of y than this.
COPIES = 1.5
FEWEST_PLACES = 10


def without_copies(rows: Observed) -> Observed:
    """Real replicates would differ from each other, unless y has so few values that they agree by chance.

    Neighbouring inputs show that chance: a rare event, a count or a coarse gauge repeats from one to the next too.
    The rows are copies if they differ at one input far less often than they do between neighbours.
    """
    points = rows.points
    if rows.weight.mean() < COPIES:
        return rows
    inputs = np.column_stack([*([] if points.unit is None else [points.unit]), points.features, points.u])
    places, place = np.unique(inputs, axis=0, return_inverse=True)
    if len(places) <= max(len(inputs) / COPIES, FEWEST_PLACES):
        return rows
    place, weight = place.ravel(), rows.weight
    total = np.bincount(place, weight)
    within = np.sum(weight * (weight - 1)) / np.sum(total * (total - 1))
    value = np.unique(rows.y[:, 0], return_inverse=True)[1]
    shares = dict(zip(zip(place.tolist(), value.tolist(), strict=True), weight / total[place], strict=True))
    between = sum(share * shares.get((at + 1, y), 0) for (at, y), share in shares.items()) / (len(places) - 1)
    return rows._replace(weight=np.ones(len(inputs))) if 1 - within < (1 - between) / 4 else rows
