"""What is estimated anew once a fit's parts, rows or link have changed."""

from dataclasses import replace

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.autoregression import with_bursts
from wc_bayes.infer.modal.search.timetable import by_hour


def with_noise(fit: PreliminaryFit) -> PreliminaryFit:
    """With the noise's profile, its timetable and any autoregressive terms all fitted to these residuals."""
    return with_bursts(fit, replace(fit.form, noise=by_hour(fit, fit.profiled())))
