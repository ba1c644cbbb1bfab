"""Forms in which each unit has its own start and pace along the shared curve. The evidence weighs them against none."""

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.pacing import line_estimates, origin_of, tuned_timing, unit_means, with_timing
from wc_bayes.model.modal.timing import Shift, Timing

# So many scales are tried. To first order, a timing must gain these nats on its own scale to be followed up.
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
    return fit.refit(with_timing(fit, fit.form, timing, line_estimates(fit, own, effects)), local=True)
