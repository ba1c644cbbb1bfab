"""From a user's table and settings to a `Fitted` model: table, scaled rows, ring statistics, posterior."""

import secrets
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.errors import FitWarning
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.infer.classes import LOGIT_UNIT, fit_classes
from wc_bayes.infer.cycles import MOST_CYCLES
from wc_bayes.infer.learned import default_anchor, fit_learned
from wc_bayes.infer.modal import fit_modal
from wc_bayes.infer.search import SLOTS, Brief
from wc_bayes.infer.svi import Run
from wc_bayes.model.link import Link
from wc_bayes.model.modal.priors import Priors
from wc_bayes.names import list_names, match_name
from wc_bayes.settings import Settings, check_settings, is_modal
from wc_bayes.tables.rows import survey_rows
from wc_bayes.tables.scaling import Scaling, choose_scaling
from wc_bayes.tables.sources import source_of
from wc_bayes.tables.survey import SAMPLE_ROWS
from wc_bayes.tables.training import scale_rows

# A given period may be off by this many radians over the data: 365 days for a year, over twenty years.
GIVEN_PERIOD_SD = 0.1


def fit(settings: Settings, x: Any, y: Any, *, classes: bool) -> Fitted:
    check_settings(settings)
    if classes and (settings.positive or settings.noise is not None or settings.inference != "svi"):
        raise ValueError(
            "classes have no noise or sign, and are fitted by an approximation that NUTS could not referee; "
            "leave positive, noise and inference unset"
        )
    seed = secrets.randbits(31) if settings.random_state is None else int(settings.random_state)
    run = Run(
        seed,
        settings.steps and int(settings.steps),
        settings.learning_rate,
        wants_progress(settings.progress),
    )
    modal = is_modal(settings)
    with numerics():
        rows = survey_rows(source_of(x, y, classes=classes), classes=classes)
        anchor = settings.anchor
        if anchor is None and not modal:
            anchor = default_anchor(settings, len(rows.encoder.inputs.numeric))
        scaling = choose_scaling(rows, anchor, settings.metric, modal=modal)
        training = scale_rows(rows, scaling, positive=settings.positive)
        link = training.scaler.link
        if modal:
            brief = _brief(settings, scaling)
            posterior = (
                fit_classes(training, brief, run) if classes else fit_modal(training, brief, run, settings.inference)
            )
        else:
            noise = None if link is None or settings.noise is None else settings.noise / link.scale
            posterior = fit_learned(training, settings, run, scaling.standardised_anchor, noise, classes=classes)
    for problem in dict.fromkeys(c.problem for part in posterior.parts for c in part.record.checks if c.problem):
        warnings.warn(problem, FitWarning, stacklevel=3)
    count, survey = len(posterior.correlation), rows.survey
    link = link or Link(np.zeros(count), np.full(count, LOGIT_UNIT if modal else 1.0))
    kept = survey.ordered if survey.ordered is not None else _kept_rows(*survey.sample())
    return Fitted(scaling, rows.encoder.targets, link, posterior, kept, survey.n_rows, survey.dropped, seed)


def wants_progress(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _kept_rows(rows: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A systematic resample, so that rows which repeat keep their share."""
    total = np.cumsum(weight)
    return rows[np.searchsorted(total, (np.arange(SAMPLE_ROWS) + 0.5) / SAMPLE_ROWS * total[-1])]


def _brief(settings: Settings, scaling: Scaling) -> Brief:
    if settings.trend == "logistic" and len(scaling.chain_names) > 1:
        raise ValueError('trend="logistic" needs a single chain of rings: one numeric input, or radial rings')
    frequencies = None if settings.periods is None else _frequencies(settings.periods, scaling)
    n_rings, beta = settings.n_rings and int(settings.n_rings), float(settings.beta or 0)
    priors = Priors(shift_sd=GIVEN_PERIOD_SD) if frequencies else Priors()
    return Brief(scaling.chain_anchors, scaling.n_slopes, n_rings, settings.trend, frequencies, beta, priors)


def _frequencies(periods: Any, scaling: Scaling) -> list[tuple[int, float]]:
    names, found = scaling.chain_names, []
    if not isinstance(periods, dict):
        if len(names) > 1 and np.size(periods):
            raise ValueError(f"with several inputs, periods is a dict whose keys are among {list_names(names)}")
        periods = {names[0]: periods}
    for name, values in periods.items():
        chain = names.index(match_name(str(name), names, what="input"))
        for period in values if np.ndim(values) else [values]:
            span = scaling.chain_ranges[chain]
            try:
                is_number = isinstance(period, int | float | np.floating) or type(period) is np.int64
                length = float(period if is_number else pd.Timedelta(period) / pd.Timedelta(days=1))
            except (ValueError, TypeError):
                length = np.nan
            if not span / MOST_CYCLES <= length <= 10 * span:
                raise ValueError(
                    f"a period of {name!r} must be a length (days, for dates) from {span / MOST_CYCLES:.3g} to "
                    f"{10 * span:.3g}, not {period!r}"
                )
            found.append((chain, span / length))
    if len(found) > SLOTS[-1][1]:
        raise ValueError(f"at most {SLOTS[-1][1]} periods can be given; their harmonics are found for you")
    return found
