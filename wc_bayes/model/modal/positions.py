"""Where a row lies along an input, on its own scale or its logarithm's, and a few smooth functions of that."""

import numpy as np

from wc_bayes.model.rings import EDGE

# A smooth function bends around these positions, each over about this width. Past them it goes on straight.
BENDS, BEND_WIDTH = np.array([-0.6, 0.0, 0.6]), 0.35
N_TERMS = 1 + len(BENDS)
# The log size of the noise is given at these positions, and is straight between them.
KNOTS = np.linspace(-EDGE, EDGE, 5)


def positions(u: np.ndarray, log_span: np.ndarray | float) -> np.ndarray:
    """A whole span below the data, a logarithm goes on as u does, so that zero and less have a place."""
    if not np.any(log_span):
        return u
    span = np.where(log_span > 0, log_span, 1)
    ratio = 1 + (u + EDGE) * np.expm1(span)
    bent = np.maximum(ratio, np.exp(-span))
    return np.where(log_span > 0, np.log(bent) / span + (ratio - bent) / np.expm1(span) - EDGE, u)


def smooth_terms(position: np.ndarray) -> np.ndarray:
    """(rows, N_TERMS): the position, and a corner at each of BENDS, which is level and zero at the middle."""
    at_middle = np.hypot(BENDS, BEND_WIDTH)
    corners = (
        np.sqrt((position - BENDS[:, None]) ** 2 + BEND_WIDTH**2).T - at_middle + np.outer(position, BENDS / at_middle)
    )
    return np.column_stack([position, corners])


def between_knots(position: np.ndarray) -> np.ndarray:
    """(rows, knots): the weights of linear interpolation between KNOTS."""
    return np.maximum(1 - np.abs(np.clip(position, -EDGE, EDGE)[:, None] - KNOTS) / (KNOTS[1] - KNOTS[0]), 0)
