"""Forms in which each unit has its own start and pace along the shared curve, and their odds against the others."""

import numpy as np

from wc_bayes.infer.modal.layout import has_room
from wc_bayes.infer.modal.preliminary import PreliminaryFit, best_of
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.pacing import origin_of, readings_of_a_unit, stepped, tuned_timing, with_timing
from wc_bayes.infer.modal.search.repairs import setbacks
from wc_bayes.model.modal.covariates import Repairs
from wc_bayes.model.modal.parts.unit_lines import KINDS, MULTIPLE, PACE, RATE, START
from wc_bayes.model.modal.priors import TIMING_CAPS, TIMING_COST, TIMING_ODDS
from wc_bayes.model.modal.timing import TIMING, Shift, Timing

# So many of the best fits are given a timing, in so many first steps.
TRIED, FIRST_STEPS = 2, 4
# A timing is followed up unless it is then so many nats behind.
BEHIND = 5.0
# A unit with fewer readings than weights in its lines cannot show a timing.
FEWEST_READINGS = len(KINDS)
# The scales from which the optimiser starts. In the first steps, the rates' and the multiples' are this share of that.
FIRST_SCALES, MUTED = {RATE: 0.1, MULTIPLE: 0.1, START: 0.1, PACE: 0.3}, 0.1


def with_own_timing(fits: list[PreliminaryFit]) -> list[PreliminaryFit]:
    """These fits, and the best of them again with a timing, where that raises the evidence."""
    found = list(fits)
    for fit in sorted(fits, key=lambda one: -one.evidence)[:TRIED]:
        if (trial := _aligned(fit)) and trial.evidence > fit.evidence - BEHIND:
            found.append(with_noise(tuned_timing(trial)))
    return found


def timing_odds(fits: list[PreliminaryFit]) -> float:
    """The posterior log odds of all the fits that have a timing, against all those that have none.

    A timing that leaves the units nothing but noise is a law, and its evidence counts. Where they still wander far
    beyond their noise, it is one description among others, and may fit better and yet extrapolate worse.
    """
    if len({bool(one.form.timing) for one in fits}) == 1:
        return 0.0
    timed, others = (best_of([one for one in fits if bool(one.form.timing) == has]) for has in (True, False))
    assert timed.form.per_unit is not None
    walk, slope = timed.form.per_unit.scales[len(KINDS) :][:2]
    # Over the data, a damped slope adds about a quarter as much variance as a walk of the same sd.
    cap = np.interp(1 / (1 + walk**2 + slope**2 / 4), [0, 1], TIMING_CAPS)
    gain = max(timed.evidence - others.evidence - TIMING_COST * timed.spec.n_units, 0)
    return float(TIMING_ODDS + cap * np.log1p(gain / cap))


def _aligned(fit: PreliminaryFit) -> PreliminaryFit | None:
    """After steps in which only the timing may part the units. A free multiple would stand in for a pace, and stay."""
    if not fit.form.lines or fit.form.formula or readings_of_a_unit(fit) < FEWEST_READINGS:
        return None
    shifts = [Shift(one.covariates, np.zeros((one.covariates.size, len(TIMING)))) for one in fit.form.by_covariate]
    for shift in (one for one in shifts if isinstance(one.covariates, Repairs)):
        shift.effects[:, 0] = setbacks(fit)
    timing = Timing(origin_of(fit.form), np.zeros((fit.spec.n_units, len(TIMING))), tuple(shifts))
    form = with_timing(fit, fit.form, timing, np.zeros((1, 2)))
    if not (form.per_unit and has_room(form, fit.spec)):
        return None
    free = form.per_unit.scales.copy()
    free[list(FIRST_SCALES)] = np.array(list(FIRST_SCALES.values())) / fit.noise_sd
    free = free.clip(*np.exp(form.per_unit.limits))
    fit = fit.refit(form.with_local_scales(free * np.where(np.isin(range(len(free)), [RATE, MULTIPLE]), MUTED, 1)))
    for _ in range(FIRST_STEPS):
        fit = fit.refit(stepped(fit, 1.0))
    return fit.refit(fit.form.with_local_scales(free), local=True)
