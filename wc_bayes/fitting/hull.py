"""How far a row lies from the combinations of inputs that were seen, though each of its values is familiar."""

import itertools

import numpy as np
from scipy import spatial

# Nearer than this, in ranges, is rounding.
ON_HULL = 1e-9


def faces(u: np.ndarray) -> np.ndarray:
    """(faces, inputs + 1): the outward normal and offset of each side of the rows' convex hull in each pair of inputs.

    Hulls in all the inputs at once would have nearly every new row outside them.
    """
    found = [np.empty((0, u.shape[1] + 1))]
    for pair in itertools.combinations(range(u.shape[1]), 2):
        seen = u[:, pair]
        # Two inputs that move as one lie on a line, which is given a little width.
        across = ON_HULL / 10 * np.linalg.eigh(np.cov(seen.T))[1][:, 0]
        sides = spatial.ConvexHull(np.vstack([seen - across, seen + across])).equations
        found.append(sides @ np.eye(u.shape[1] + 1)[[*pair, -1]])
    return np.vstack(found)


def outside(u: np.ndarray, sides: np.ndarray) -> np.ndarray:
    blocks = np.array_split(u, 1 + len(u) * len(sides) // 2**22)
    distance = np.concatenate([(block @ sides[:, :-1].T + sides[:, -1]).max(axis=1, initial=0) for block in blocks])
    return distance * (distance > ON_HULL)
