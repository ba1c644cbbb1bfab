"""Joint paths under the linearised predictive.

That predictive is one Gaussian for each row, and says nothing of how two rows go together. Its paths are those of the
Gaussian process that has these marginals, and between rows the correlations of the posterior's own paths.
"""

import numpy as np

from wc_bayes.model.forecast import Moments

# The correlations come from as many of the posterior's paths as there are draws, within these limits.
LIKE_DRAWS = (64, 1024)


def gaussian_paths(marginal: Moments, like: Moments, normals: np.ndarray) -> Moments:
    """Draws of the curve with the one Gaussian of `marginal` at each row, and the correlations of the paths `like`.

    Each is a sum of those paths' deviations, weighted by one row of the standard `normals`, (draws, paths).
    """
    deviations = like.warp.restore(like.mean)
    deviations = deviations - deviations.mean(axis=0)
    sizes = np.linalg.norm(deviations, axis=0)
    curve = marginal.mean + np.tensordot(normals, deviations * np.sqrt(marginal.curve) / np.maximum(sizes, 1e-300), 1)
    return Moments(curve, np.zeros(1), np.broadcast_to(marginal.noise, curve.shape))
