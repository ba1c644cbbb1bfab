"""The default model for classes: a curve for each logit, or one for two classes, each fitted given the others."""

from dataclasses import replace
from functools import partial

import numpy as np

from wc_bayes.infer.modal.approximation import approximated, approximated_over_all
from wc_bayes.infer.modal.average import averaged
from wc_bayes.infer.modal.layout import first_forms
from wc_bayes.infer.modal.preliminary import PreliminaryFit, Sample, fit_sample
from wc_bayes.infer.modal.search.cycles import cycles, tuned
from wc_bayes.infer.modal.search.loop import grow
from wc_bayes.infer.svi import Run
from wc_bayes.model.likelihoods.categorical import Categorical
from wc_bayes.model.modal.priors import Traits, learned_table, prior_for
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.posterior import Posterior
from wc_bayes.model.rings import Points, Training

# Turns that each logit takes on the sample, the rounds in each, and the passes over all the rows if there are more.
TURNS, ROUNDS, PASSES = 3, 3, 2
# Logits take the priors of a curve with this share of noise.
NOISE = 0.3


def fit_classes(training: Training, spec: Specification, run: Run) -> Posterior:
    """Cycles are sought at even odds. There are no other links, bad readings or steps to search for."""
    rows, count = training.sample, training.sample.y.shape[1]
    spec = spec._replace(known_noise=0.0, likelihood=Categorical((_even,) * (count - 1)))
    keep = np.ones(len(rows.y), bool)
    samples = (Sample(spec.likelihood.for_search(rows.output(at)), spec, np.nan, keep) for at in range(count))
    fits = [grow(fit_sample(sample, first_forms(sample.rows, spec)[0]), [cycles]) for sample in samples]
    for turn in range(TURNS + (0 if training.complete else PASSES)):
        for at in range(count):
            fit = _given_the_others(fits, at)
            fits[at] = (
                approximated(tuned(fit), rows.output(at), keep, ROUNDS)
                if turn < TURNS
                else approximated_over_all(training, at, fit)
            )
    traits = Traits(float(spec.n_rows), NOISE, 0.5, 0.0, 0.0, 0.0, float(len(spec.anchors) > 1), 0.0, 1.0)
    prior = prior_for(learned_table(), traits)._replace(power=1.0)
    runs = (run._replace(seed=(run.seed + at) % 2**32) for at in range(count))
    outputs = (
        averaged([fit], prior, own, "svi", complete=training.complete) for fit, own in zip(fits, runs, strict=True)
    )
    return Posterior(tuple(outputs), np.eye(count))


def _given_the_others(fits: list[PreliminaryFit], at: int) -> PreliminaryFit:
    others = tuple(partial(one.form.curve, weights=one.weights()) for one in fits if one is not fits[at])
    return replace(
        fits[at], sample=fits[at].sample._replace(spec=fits[at].spec._replace(likelihood=Categorical(others)))
    )


def _even(points: Points) -> np.ndarray:
    return np.zeros(len(points.u))
