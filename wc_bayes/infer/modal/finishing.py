"""What a pilot's form gains once the search is over: the noise's shape, the steps' size, and doubt about its sizes."""

from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.noise import fit_shape, profile_covariance
from wc_bayes.infer.modal.pilot import Pilot
from wc_bayes.infer.modal.search.fleet import spread_covariance
from wc_bayes.infer.modal.search.swing_sizes import SwingPosterior
from wc_bayes.model.modal.noise import KNOTS
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.modal.parts.swings import Swings
from wc_bayes.model.modal.parts.units import Units

# A kind of noise with less than this share would be missed, or doubled, by the few draws that predictions mix.
RARE_KIND = 0.03
# The ways in which the noise's profile may be off, and those in which a local part's sizes may. Others are slight.
PROFILE_WAYS, LOCAL_WAYS = 3, 5
# The curve inside the data is that of the best sizes, so the noise beside it may be in no more doubt than this.
MOST_NOISE_DOUBT = 0.3


def finished(pilot: Pilot) -> Pilot:
    form, keep, (steps,) = pilot.form, pilot.keep, pilot.form.all(Steps)
    if form.noise.timetable is not None and form.noise.timetable.is_plain:
        form = replace(form, noise=form.noise._replace(timetable=None))
    form = form.swapping(pilot.chain, replace(pilot.chain, step_sd=float(np.linalg.norm(pilot.mean_of(steps)))))
    shape, doubt = fit_shape(pilot.scores[keep], pilot.rows.weight[keep]), _doubt(pilot)
    form = replace(form, noise=form.noise._replace(shape=shape, rare=bool(shape.share.min() < RARE_KIND)), doubt=doubt)
    dynamics = np.pad(pilot.dynamics, (0, doubt.shape[1]))
    return replace(pilot, regression=pilot.regression.foreseeing(form), dynamics=dynamics)


def _doubt(pilot: Pilot) -> np.ndarray:
    """As in `Form`, from the Laplace approximation to each group of sizes given the rest."""
    profile, local = _root(profile_covariance(*pilot.along_noise()), PROFILE_WAYS), np.zeros((1, 0))
    if pilot.form.all(Units):
        local = np.pad(_root(spread_covariance(pilot), LOCAL_WAYS), ((1, 0), (0, 0)))
    if pilot.form.all(Swings):
        # Their sizes are relative to the noise, which falls as they rise.
        found = SwingPosterior(pilot, pilot.form).start
        whole = np.eye(len(found.sizes) + 1, len(found.sizes), -1) + found.noise_slopes
        local = whole @ _root(np.linalg.inv(found.curvature), LOCAL_WAYS)
        local[0] /= max(np.linalg.norm(local[0]) / MOST_NOISE_DOUBT, 1)
    return np.block(
        [[profile, np.tile(local[0], (len(KNOTS), 1))], [np.zeros((len(local) - 1, PROFILE_WAYS)), local[1:]]]
    )


def _root(covariance: np.ndarray, most: int) -> np.ndarray:
    """Its principal axes, the longest first, with signs that neither LAPACK nor a symmetry leaves to chance."""
    sizes, axes = (part[..., : -most - 1 : -1] for part in np.linalg.eigh(covariance))
    return axes * np.sign(np.exp(np.arange(len(axes))) @ axes) * np.sqrt(np.maximum(sizes, 0))
