"""The setting `monotone`, as a direction for each input; and a check that the rows do not go against it."""

from dataclasses import replace

import numpy as np

from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.monotone import MOST_INPUTS
from wc_bayes.model.posterior import Check
from wc_bayes.names import list_names, match_name
from wc_bayes.settings import DIRECTIONS, Settings
from wc_bayes.tables.scaling import Scaling

# So many rows judge it, and the projection may move the curve there by this many sds of a reading, in root mean square.
JUDGING, MOST_MOVED = 48, 1.0


def directions(settings: Settings, scaling: Scaling, leading: int) -> np.ndarray | None:
    """1, -1 or 0 for each input that varies. `leading` is a position among all the inputs."""
    if settings.monotone is None:
        return None
    if scaling.radial:
        raise ValueError("monotone is along an input, so it cannot go with radial rings; leave anchor and metric unset")
    given, names = settings.monotone, scaling.axis_names
    found = np.zeros(len(names), int)
    for key, word in given.items() if isinstance(given, dict) else [(scaling.inputs.names[leading], given)]:
        name = dict[object, str](enumerate(scaling.inputs.names)).get(key, str(key))
        found[names.index(match_name(name, names, what="numeric input"))] = DIRECTIONS[word]
    if np.count_nonzero(found) > MOST_INPUTS:
        raise ValueError(f"monotone takes at most {MOST_INPUTS} inputs, and names {np.count_nonzero(found)}")
    return found


def checked_against_rows(fitted: Fitted) -> Fitted:
    """The noise was estimated around the free curve, so it is too small around one that had to move far."""
    if fitted.direction is None:
        return fitted
    x = np.unique(fitted.x, axis=0)
    x = x[np.unique(np.linspace(0, len(x) - 1, JUDGING).astype(int))]
    held, free = (one.predictive(x).summary() for one in (fitted, replace(fitted, direction=None)))
    moved = np.sqrt(np.mean((held - free)[..., 0] ** 2 / np.maximum(free[..., 1:].sum(axis=-1), 1e-300), axis=0))
    names, parts = list_names(np.array(fitted.scaling.axis_names)[fitted.direction != 0].tolist()), []
    for part, value, target in zip(fitted.posterior.outputs, moved, fitted.output_names, strict=True):
        problem = (
            f"the readings of {target} go against monotone along {names}, by {value:.2g} sds of their noise, so the "
            "intervals miss them; check the direction, or leave it unset, as for a series with seasons"
        )
        check = Check("sds moved to be monotone", float(value), MOST_MOVED, problem if value > MOST_MOVED else "")
        parts.append(replace(part, record=part.record._replace(checks=(*part.record.checks, check))))
    return replace(fitted, posterior=replace(fitted.posterior, outputs=tuple(parts)))
