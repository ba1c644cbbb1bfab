"""Shrinkage in place of a search: all the parts on offer go in at once, and those that shrink away are dropped."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from wc_bayes.infer.modal.preliminary import TREND, PreliminaryFit, fit_sample
from wc_bayes.infer.modal.search.loop import FREE, Proposal
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import FLAT
from wc_bayes.model.modal.parts import kinds_of_part
from wc_bayes.model.modal.parts.base import FIXED, Part
from wc_bayes.model.modal.priors import FIXED_PRIORS

P = TypeVar("P", bound=Part)

# An effect is dropped, which makes the rest of the fit quicker, unless the likelihood is better for it.
IDLE = 0.0
# One with so many weights slows every later move, so it is judged as soon as it has been offered, as well as last.
COSTLY = 64


def offered_parts(fit: PreliminaryFit) -> Iterator[Proposal]:
    """Adds each that the form lacks. Parts with the same label and scope count as the same."""
    form = fit.form
    for kind in kinds_of_part():
        for part, scope in kind.offered(fit.form, fit.spec, fit.rows.points):
            more = form.adding(_checked(part), scope)
            form = form if _labels(more) == _labels(form) else more
    if form.per_unit is not fit.form.per_unit:
        # From the priors again: the units' random walks may have taken the noise's place too.
        yield Proposal(fit_sample(fit.sample, form, local=True), FREE)
    elif form is not fit.form:
        yield Proposal(fit.refit(form), FREE)


def idle_effects(fit: PreliminaryFit, least_size: int = 0) -> Iterator[Proposal]:
    """A holiday's stay, since a user has named it, and so do those that are expected to be too faint to show."""
    effects = [part for part in fit.form.effects if part.priors and not {"holiday", "faint"} & {*part.priors.values()}]
    effects = [part for part in effects if part not in fit.form.by_covariate and part.size >= least_size]
    if dropped := idle(fit, effects, IDLE):
        kept = tuple(part for part in fit.form.effects if part not in dropped)
        yield Proposal(fit.refit(replace(fit.form, effects=kept)), FREE)


def idle(fit: PreliminaryFit, parts: Sequence[P], nats: float) -> list[P]:
    """The parts whose scales can be put to zero at a loss of under so many `nats`."""
    if not parts:
        return []
    marginal, muted = fit.regression.marginal, np.tile(fit.values, (len(parts) + 1, 1))
    for values, part in zip(muted, parts, strict=False):
        values[list(fit.form.places_of(part).values())] = -np.inf
    named = marginal.unpack(muted)
    *without, whole = marginal.log_evidence(named, *marginal.terms(TREND, named))
    return [part for part, evidence in zip(parts, without, strict=True) if evidence > whole - nats]


def _checked(part: Part) -> Part:
    name, kernels = type(part).__name__, set(part.kernels(FLAT)) - {FIXED}
    if kernels != set(part.priors):
        raise ValueError(f"{name}.priors must name a prior for each of its kernels, which are {sorted(kernels)}")
    if missing := set(part.priors.values()) - set(FIXED_PRIORS):
        raise ValueError(f"{name} names the priors {sorted(missing)}; add them to FIXED_PRIORS in priors.py")
    return part


def _labels(form: Form) -> list[set[tuple]]:
    return [{part.label[:2] for part in parts} for parts in (form.parts, form.per_unit.parts if form.per_unit else ())]
