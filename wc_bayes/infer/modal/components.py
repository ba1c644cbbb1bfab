"""The few draws that predictions mix over, chosen so that the forecast does not hang on the seed.

Where the forms disagree, the mean forecast depends on just how many draws lie far out. More draws are then made, and
the components are a systematic sample of them in the order of their forecasts.
"""

import numpy as np

from wc_bayes.infer.modal.importance import quasi_normal
from wc_bayes.model.forecast import Moments
from wc_bayes.model.modal.ensemble import N_UNSEEN, Ensemble, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.priors import UNSEEN
from wc_bayes.model.modal.reins import REACH, centre_and_distance

# Forecasts are compared at this u, half a range past the data.
PROBE = 1.0
# The draws are multiplied by this times the squared variance of the forms' forecasts, in typical distances, up to a
# limit. Most fits have a small variance, and make no more draws.
PER_VARIANCE, MOST_MULTIPLE = 3.0, 8
# Of UNSEEN, only these first few change a draw's mean forecast.
N_HORIZONS = UNSEEN.index("surprise")

# A form's draws, and the share of each.
Pool = tuple[np.ndarray, np.ndarray]


def draws_multiple(ensemble: Ensemble, weight: np.ndarray, centre: np.ndarray) -> int:
    """How many times the usual number of draws these forms need, judged by their forecasts at their `centre`s."""
    if len(weight) == 1:
        return 1
    moments = _at_probe(ensemble, np.pad(centre, ((0, 0), (0, N_UNSEEN))), np.arange(len(weight)))
    middle, distance = centre_and_distance(moments, weight)
    forecasts = np.clip((moments.warp.restore(moments.mean) - middle) / distance, -REACH, REACH).ravel()
    variance = np.nan_to_num(weight @ (forecasts - weight @ forecasts) ** 2)
    return int(np.clip(PER_VARIANCE * variance**2, 1, MOST_MULTIPLE))


def choose_components(
    ensemble: Ensemble, pools: list[Pool], weight: np.ndarray, count: int, multiple: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the dynamics, each followed by the normals that the rows say nothing of; and the form of each."""
    total = np.cumsum(np.concatenate([own * shares for own, (_, shares) in zip(weight, pools, strict=True)]))
    chosen = np.searchsorted(total, (np.arange(count * multiple) + 0.5) / (count * multiple) * total[-1])
    owners = np.repeat(np.arange(len(pools)), [len(draws) for draws, _ in pools])[chosen]
    unseen = quasi_normal(len(chosen), N_UNSEEN, generator)
    components = np.hstack([np.concatenate([draws for draws, _ in pools])[chosen], unseen])
    if multiple == 1:
        return components, owners
    moments = _at_probe(ensemble, components, owners)
    kept = np.argsort(moments.warp.restore(moments.mean).ravel(), kind="stable")[multiple // 2 :: multiple]
    components, rest = components[kept], N_UNSEEN - N_HORIZONS
    components[:, -rest:] = quasi_normal(count, rest, generator)
    by_form = np.argsort(owners[kept], kind="stable")
    return components[by_form], owners[kept][by_form]


def _at_probe(ensemble: Ensemble, components: np.ndarray, owners: np.ndarray) -> Moments:
    form, even = ensemble.forms[0], np.ones(len(ensemble.forms))
    points = form.probe(np.full((1, len(form.days)), PROBE))._replace(unit=np.zeros(1, int))
    return ModalForecaster(ensemble, Mixture(even, even, even, components, owners)).components(points)
