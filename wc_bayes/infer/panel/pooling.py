"""The series' own scales, whose logs are drawn around the panel's: one Newton step for all of them together."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.priors import Normal

# The most that one pass may change the log of a scale, and the limits of those logs.
LONGEST_STEP, LIMITS = 1.3, (-9.0, 4.0)
# The belief in the usual spread between series is worth so many of them.
SPREAD_SERIES = 4.0


class Pooled(NamedTuple):
    """The `logs` of each series' scales, their `centre` and `spread`, and the nats that the last step was to `gain`."""

    logs: np.ndarray
    centre: np.ndarray
    centre_sd: np.ndarray
    spread: np.ndarray
    gain: float = np.inf


def curvature(gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
    """A scale that the data do not want has no average information, though it costs more as it grows."""
    unwanted = np.maximum(-gradient, 0)
    return information + np.minimum(2 * unwanted, 1 + unwanted / 2)[..., None] * np.eye(gradient.shape[-1])


def pooled(last: Pooled, gradient: np.ndarray, information: np.ndarray, prior: Normal, usual: float) -> Pooled:
    """`prior` is the centre's, and `usual` a typical spread. A series' likelihood is taken as Gaussian in its logs."""
    held, information = np.diag(last.spread**-2.0), curvature(gradient, information)
    covariances = np.linalg.inv(information + held)
    # Each series' step if the centre stayed, and how it follows the centre's.
    steps, following = (
        (covariances @ (gradient - (last.logs - last.centre) @ held)[..., None])[..., 0],
        covariances @ held,
    )
    precision = np.sum(held - held @ following, axis=0) + np.diag(prior.sd**-2.0)
    pull = np.sum(last.logs + steps - last.centre, axis=0) @ held - (last.centre - prior.mean) / prior.sd**2
    moved = np.linalg.solve(precision, pull).clip(-LONGEST_STEP, LONGEST_STEP)
    steps = (steps + following @ moved).clip(-LONGEST_STEP, LONGEST_STEP)
    logs, centre = (last.logs + steps).clip(*LIMITS), (last.centre + moved).clip(*LIMITS)
    squares = np.sum((logs - centre) ** 2 + np.einsum("sii->si", covariances), axis=0)
    spread = np.sqrt((squares + SPREAD_SERIES * usual**2) / (len(logs) + SPREAD_SERIES))
    steps = logs - last.logs
    gain = float(np.einsum("si,sij,sj->", steps, information, steps) / 2)
    return Pooled(logs, centre, np.sqrt(np.diagonal(np.linalg.inv(precision))), spread, gain)
