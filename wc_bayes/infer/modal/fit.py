"""A regression by the default model. Its outputs are fitted one by one."""

from dataclasses import replace

import numpy as np

from wc_bayes.infer.diagnostics import check_scatter
from wc_bayes.infer.modal.average import averaged
from wc_bayes.infer.modal.formula import Written, fit_formula
from wc_bayes.infer.modal.output import Aside, search_output
from wc_bayes.infer.modal.preliminary import PreliminaryFit, best_of
from wc_bayes.infer.modal.search.units import along_best, with_treatments
from wc_bayes.infer.svi import Run
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.modal.windows import Window
from wc_bayes.model.posterior import OutputFit, Posterior, noise_correlation
from wc_bayes.model.rings import EDGE, Training


def fit_modal(
    training: Training, spec: Specification, run: Run, engine: str, written: Written | None = None
) -> tuple[Posterior, list[Aside]]:
    # A formula says for itself what each column does.
    spec = with_treatments(training.sample, spec) if written is None else spec
    spec, outputs, asides, scores = along_best(training.sample, spec), [], [], []
    for output in range(len(spec.zeros)):
        if written is None:
            searched, own = search_output(training, spec, output), run._replace(seed=(run.seed + output) % 2**32)
            fit = averaged(searched.fits, searched.prior, own, engine, complete=training.complete)
            fit = fit if spec.censored is None else replace(fit, values=_spanned(searched.found.faults.fit))
        else:
            fit, searched = fit_formula(training, spec, written, run, engine)
        outputs.append(_with_scatter(fit, best_of(searched.fits)))
        asides.append(searched.aside)
        scores.append(searched.scores)
    likelihood = best_of(searched.fits).spec.likelihood if spec.likelihood.name else None
    return Posterior(tuple(outputs), noise_correlation(np.array(scores).T, training.sample.weight), likelihood), asides


def _with_scatter(fit: OutputFit, found: PreliminaryFit) -> OutputFit:
    """With a check of the noise's size, if that was stated and not estimated."""
    if advice := found.spec.likelihood.wider:
        stated = f'likelihood="{found.spec.likelihood.name}"'
    elif found.spec.noise is not None:
        stated, advice = "the setting noise", "raise it, or leave it unset"
    else:
        return fit
    counted = found.weighted.weight / found.rows.weight
    scores = found.residuals.values * np.sqrt(found.residuals.precision * counted)
    scores /= np.sqrt(np.maximum(1 - counted * found.residuals.leverage, 1e-6))
    check = check_scatter(scores[found.keep], found.rows.weight[found.keep], stated, advice)
    return replace(fit, record=fit.record._replace(checks=(*fit.record.checks, check)))


def _spanned(fit: PreliminaryFit) -> Window:
    u = fit.rows.points.u
    low, span = u.min(axis=0), np.ptp(u, axis=0)
    return Window(np.where(span > 0, low, -EDGE), np.where(span > 0, span, 1))
