"""The forms that are offered, their priors, and each one's mode."""

import itertools

import numpy as np
from scipy.linalg import lapack

from wc_bayes.infer.modal.brief import Brief
from wc_bayes.infer.modal.climb import Peaks, climb, forms_of
from wc_bayes.infer.modal.pilot import CALMER
from wc_bayes.model.modal.ensemble import Ensemble
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.kernels import MIDPOINT, NOISE, PASSING, RATE, SIZE, WALK, of_chain
from wc_bayes.model.modal.priors import UNSEEN, Prior, dynamics_names, ruled_out
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.modal.sites import cholesky
from wc_bayes.model.modal.trends import TRENDS

# Rates and midpoints, in prior sds, from which a form may start its climb.
RATE_STARTS, MIDPOINT_STARTS = np.linspace(-2.4, 2.4, 9), np.linspace(-1.6, 1.6, 7)


def offer(frames: list[Frame], prior: Prior, brief: Brief) -> Ensemble:
    several = frames[0].layout.n_chains > 1
    kinds = [
        name
        for name, kind in TRENDS.items()
        if (kind.several if several else kind.one) and brief.trend in (None, kind.setting)
    ]
    scales = [(bool(frame.layout.log_span.any()), bool(frame.lens.warp.logged)) for frame in frames]
    forms = [(at, name) for at, logs in enumerate(scales) for name in kinds if TRENDS[name].logged or not any(logs)]
    names = [[*dynamics_names(frames[at].layout, trend), *UNSEEN] for at, trend in forms]
    mean, sd = (np.array([[part[name] for name in own] for own in names]) for part in (prior.median, prior.spread))
    if brief.known_scale:
        mean[:, NOISE], sd[:, NOISE] = 0, 1e-6
    odds = np.array([prior.form_odds(trend, *scales[at]) for at, trend in forms], float)
    frame_of, trends = zip(*forms, strict=True)
    return Ensemble(
        tuple(frames), np.array(frame_of), trends, odds, mean, sd, float(prior.power), prior.law, brief.beta
    )


def find_peaks(ensemble: Ensemble, pilots: list[np.ndarray], trust: float) -> Peaks:
    """`pilots` has the dynamics of each frame's pilot."""
    found = [
        climb(process, _start(process, dynamics), ruled_out(trust))
        for (_, process), dynamics in zip(ensemble.by_frame(np.arange(len(ensemble.trends))), pilots, strict=True)
    ]
    return Peaks(*map(np.concatenate, zip(*found, strict=True)))


def _start(process: ModalProcess, pilot: np.ndarray) -> np.ndarray:
    """A law with calm rings is a narrow peak beside the broad one where the rings wander, so both are tried."""
    count, chains = len(process.mean), np.arange(len(process.sites.anchor))
    starts = np.tile(pilot, (2, count, 1))
    unknown = [MIDPOINT, *of_chain(chains, RATE)]
    starts[..., unknown] = process.mean[:, unknown]
    for which in (WALK, PASSING):
        starts[1][:, of_chain(chains, which)] -= CALMER
    if len(chains) == 1:
        starts[..., unknown] = _best_shapes(process, starts[1, 0])
    standard = np.concatenate([(starts - process.mean) / process.sd, np.zeros_like(starts[:1])])
    standard[2][:, unknown] = standard[1][:, unknown]
    heights = process.log_predictive(standard, None) - np.sum(standard**2, axis=-1) / 2
    return standard[np.argmax(heights, axis=0), np.arange(count)]


def _best_shapes(process: ModalProcess, calm: np.ndarray) -> np.ndarray:
    """(forms, 2): the midpoint and rate on a grid. The trend is two columns, so one factorisation serves them all."""
    sites, places = process.sites, [MIDPOINT, of_chain(0, RATE)]
    grid = [
        (form, midpoint, rate)
        for form, (sign, middle) in enumerate(zip(process.trend.sign, process.trend.middle, strict=True))
        for midpoint, rate in itertools.product(MIDPOINT_STARTS if middle else [0], RATE_STARTS if sign else [0])
    ]
    owners, standard = np.array(grid)[:, 0].astype(int), np.array(grid)[:, 1:]
    values, tried = np.tile(calm, (len(grid), 1)), forms_of(process, owners)
    values[:, places] = tried.mean[:, places] + tried.sd[:, places] * standard
    values[:, of_chain(0, SIZE)] = np.maximum(calm[of_chain(0, SIZE)], 0)
    root = cholesky(sites.covariance(calm, np.zeros((len(sites.z), 1)))[0])
    white = lapack.dtrtrs(root, np.column_stack([sites.z, *sites.trend_columns(tried.trend, values)]), lower=1)[0]
    z, columns = white[:, 0], white[:, 1:].T.reshape(len(grid), 2, -1)
    gram, seen = np.eye(2) + columns @ columns.mT, columns @ z
    quadratic = np.maximum(z @ z - np.sum(seen * np.linalg.solve(gram, seen[..., None])[..., 0], axis=1), 0)
    evidence = sites.log_evidence(values, quadratic, np.linalg.slogdet(gram)[1])
    heights = process.power * evidence - np.sum(standard**2, axis=1) / 2
    best = [np.flatnonzero(owners == form)[np.argmax(heights[owners == form])] for form in range(len(process.mean))]
    return values[best][:, places]
