"""Forms in which each unit has its own start and pace along the shared curve. The evidence weighs them against none."""

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit, fit_sample
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.pacing import stepped, origin_of, tuned_timing, with_timing
from wc_bayes.infer.modal.search.units import line_estimates, unit_means
from wc_bayes.model.modal.parts.unit_lines import *
from wc_bayes.model.modal.timing import Shift, Timing

# So many scales are tried. To first order, a timing must gain these nats on its own scale to be followed up.
ALIGNINGS, START_SD, PACE_SD, MUTED, WANDER = 4, 0.1, 0.3, 0.1, 1
TRIED, PROMISING = 4, 0.0


def with_own_timing(fits: list[PreliminaryFit]) -> list[PreliminaryFit]:
    """These fits, and any with a timing that shows promise."""
    if not fits[0].form.lines or fits[0].form.formula:
        return fits
    found = []
    for fit in sorted(fits, key=lambda one: -one.evidence)[:TRIED]:
        trial = _first_order(fit)
        if trial.evidence - fit.evidence > PROMISING:
            found.append(with_noise(tuned_timing(trial)))
    return [*fits, *found]


def _first_order(fit: PreliminaryFit) -> PreliminaryFit:
    own, effects = unit_means(fit)
    shifts = tuple(Shift(part.covariates, np.zeros((part.covariates.size, 2))) for part in fit.form.by_covariate)
    timing = Timing(origin_of(fit.form), np.zeros((len(own), 2)), shifts)
    form = with_timing(fit, fit.form, timing, np.zeros((1, 2)))
    free = form.per_unit.scales.copy()
    free[[RATE, MULTIPLE, START, PACE]] = np.array([0.1, 0.1, START_SD, PACE_SD]) / fit.noise_sd
    held = free * np.where(np.isin(np.arange(len(free)), [RATE, MULTIPLE]), MUTED, 1)
    held[PACE + 1:] *= WANDER
    fit = fit.refit(form.with_local_scales(held))
    for _ in range(ALIGNINGS):
        fit = fit.refit(stepped(fit, 1.0))
    return fit.refit(fit.form.with_local_scales(free), local=True)
