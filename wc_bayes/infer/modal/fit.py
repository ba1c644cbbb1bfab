"""A regression by the modal recurrence. Its outputs are fitted one by one."""

import numpy as np

from wc_bayes.infer.modal.formula import Written, fit_formula
from wc_bayes.infer.modal.output import Aside, averaged, search_output
from wc_bayes.infer.modal.panel import with_members
from wc_bayes.infer.modal.search.fleet import along_best
from wc_bayes.infer.modal.specification import Specification
from wc_bayes.infer.svi import Run
from wc_bayes.model.posterior import Posterior, noise_correlation
from wc_bayes.model.rings import Training


def fit_modal(
    training: Training, spec: Specification, run: Run, engine: str, written: Written | None = None
) -> tuple[Posterior, list[Aside]]:
    spec, outputs, asides, scores = along_best(training.sample, spec), [], [], []
    if written is not None:
        fit, searched = fit_formula(training, spec, written, run, engine)
        return Posterior((fit,), np.eye(1)), [searched.aside]
    for output in range(len(spec.zeros)):
        searched, own = search_output(training, spec, output), run._replace(seed=(run.seed + output) % 2**32)
        fit, aside = with_members(training, spec, output, averaged(searched, own, engine), searched.aside, own, engine)
        outputs.append(fit)
        asides.append(aside)
        scores.append(searched.scores)
    return Posterior(tuple(outputs), noise_correlation(np.array(scores).T, training.sample.weight)), asides
