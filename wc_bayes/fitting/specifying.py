"""The user's settings and columns, as the plain numbers that a modal fit starts from."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.fitting.censoring import limits_of
from wc_bayes.fitting.directions import directions
from wc_bayes.fitting.holidays import holiday_dates
from wc_bayes.infer.modal.formula import Written
from wc_bayes.infer.modal.search.cycles import MOST_PERIODS
from wc_bayes.infer.modal.search.frequencies import MOST_CYCLES
from wc_bayes.model.formula import Formula
from wc_bayes.model.likelihoods import LIKELIHOODS
from wc_bayes.model.likelihoods.base import Likelihood
from wc_bayes.model.likelihoods.gauge import Gauge
from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.formula_rows import UNIT, FormulaInputs
from wc_bayes.model.modal.specification import LATEST, Specification
from wc_bayes.names import list_names, match_name
from wc_bayes.settings import Settings
from wc_bayes.tables.scaling import MOST_OFFSETS, Scaling
from wc_bayes.tables.training import ScaledRows

# An input's logarithm is offered where it spans at least this factor, and at most as much as u can resolve.
LEAST_FACTOR, MOST_FACTOR = 3.0, 1e14
# The rows on which a formula is checked.
EXAMPLE_ROWS = 7


def specify(settings: Settings, training: ScaledRows) -> Specification:
    scaling, link, survey = training.scaler.scaling, training.scaler.link, training.rows.survey
    n_inputs, n_outputs = len(scaling.axis_names), training.sample.y.shape[1]
    log_spans, zeros = np.zeros(n_inputs), np.full(n_outputs, np.nan)
    if link is not None and settings.trend is None:
        log_spans = (
            log_spans if scaling.radial else np.array([_log_span(training, at) for at in scaling.varying_columns])
        )
        # Noise of one known size would not have one size on another link.
        if not (link.logit or (settings.noise is not None and not training.rows.has_sigma)):
            zeros = link.standardise(np.zeros(1))
    # The error bars of empirical logits are known. Without that, the search would take a run of failures for a step.
    noise = 1.0 if link is not None and link.logit else settings.noise
    clock = scaling.clock(np.array([survey.low, survey.high]))
    # Radial rings have no input of their own, and a classifier has rings along each.
    in_time = survey.sequential and survey.lead in scaling.varying_columns and not scaling.radial and link is not None
    timed = in_time and scaling.unit is None and scaling.inputs.columns[survey.lead or 0].kind != "number"
    lead = scaling.varying_columns.index(survey.lead or 0) if timed else 0
    step = float(np.median(np.diff(np.unique(training.sample.points.u[:, lead])[-LATEST:])))
    spec = Specification(
        anchors=scaling.axis_anchors,
        log_spans=log_spans * (np.arange(n_inputs) == lead) if timed else log_spans,
        days=np.zeros((n_inputs, 2)) if clock is None else clock.T,
        n_tilts=scaling.n_slopes,
        n_offsets=len(scaling.feature_names) - scaling.n_slopes,
        n_rows=survey.n_rows,
        zeros=zeros,
        starts=np.zeros(1) if scaling.radial else np.array([_start(training, at) for at in scaling.varying_columns]),
        n_units=scaling.units.count if scaling.units else 0,
        lead=lead,
        timed=timed,
        step=step,
        step_days=step * scaling.axis_ranges[lead] * timed,
        n_rings=settings.n_rings and int(settings.n_rings),
        trend="level" if callable(settings.trend) else settings.trend,
        frequencies=None if settings.periods is None else _frequencies(settings.periods, scaling),
        likelihood=_likelihood(settings, training),
        noise=None if noise is None or link is None else noise / link.scale,
        censored=limits_of(settings, training),
        beta=float(settings.beta or 0),
    )
    if scaling.groups:
        spec = spec._replace(lead=scaling.varying_columns.index(survey.lead or 0))
    if (direction := directions(settings, scaling, scaling.likeliest_time)) is not None:
        spec = _monotone(settings, spec, direction != 0)
    if not spec.trends:
        needs = "a single set of rings: one numeric input, or radial rings"
        raise ValueError(f'trend="{settings.trend}" needs {needs if len(spec.with_rings) > 1 else "several inputs"}')
    return spec if settings.holidays is None else spec._replace(holidays=_holidays(settings.holidays, spec, training))


def _monotone(settings: Settings, spec: Specification, along: np.ndarray) -> Specification:
    """A curve that never turns back has no cycles. Only a date that is free keeps its seasons."""
    dated = np.ptp(spec.days, axis=1) > 0
    if any(along[at] for at, _ in spec.frequencies or ()) or (settings.holidays is not None and (along & dated).any()):
        raise ValueError(
            "a curve that is monotone along an input has no periods or holidays along it; drop one of them"
        )
    frequencies = spec.frequencies if (dated & ~along).any() else spec.frequencies or []
    return spec._replace(frequencies=frequencies, monotone=bool(along[spec.lead]))


def _likelihood(settings: Settings, training: ScaledRows) -> Likelihood:
    """The one that was named, or else the normal. A gauge's steps can be told only from all the rows."""
    link, named = training.scaler.link, f'likelihood="{settings.likelihood}"'
    if settings.likelihood == "normal" or link is None:
        return Gauge() if training.complete and link is not None and settings.noise is None else Likelihood()
    if len(link.scale) > 1:
        raise ValueError(f"{named} is for one target, and there are {len(link.scale)}; fit each by itself")
    try:
        rows, first = training.unscaled[0], len(training.scaler.scaling.inputs.columns)
        return LIKELIHOODS[settings.likelihood].of(rows[:, first], link, training.sample.points.trials)
    except ValueError as error:
        raise ValueError(f"{named} {error}") from None


def written(settings: Settings, training: ScaledRows) -> Written | None:
    """A formula gets each numeric input in the user's units, dates as days since the first, and categories as codes."""
    if not callable(settings.trend):
        return None
    scaling, link = training.scaler.scaling, training.scaler.link
    if link is None or scaling.radial or len(link.scale) > 1:
        raise ValueError(
            "a formula gives one curve, in the units of one target, from the inputs by name; it cannot go with "
            "classes, several targets or radial rings"
        )
    if scaling.combined and set(scaling.combined.columns) - set(scaling.offset_columns):
        raise ValueError(
            f"with a formula, each of several columns that name the units may have at most {MOST_OFFSETS} levels; "
            "join them in one column"
        )
    columns = [scaling.inputs.columns[at] for at in scaling.inputs.numeric]
    lowest = scaling.low * [column.kind != "date" for column in columns]
    levels = {column.name: len(column.levels) for column in scaling.inputs.columns if column.levels}
    # A category that is not the unit has a feature for each level, and one for any other.
    ends = np.cumsum([0, *(len(column.levels) + 1 for column in scaling.offset_columns.values())])
    first = dict(zip((column.name for column in scaling.offset_columns.values()), ends, strict=False))
    starts, counts = np.array([first.get(name, UNIT) for name in levels], int), np.array(list(levels.values()), int)
    inputs = FormulaInputs(lowest, np.diag(scaling.high - scaling.low)[scaling.varying], starts, counts)
    points = training.sample.points
    example = inputs.of(points.take(np.linspace(0, len(points.u) - 1, EXAMPLE_ROWS).astype(int)))
    return Written(Formula(settings.trend, tuple(column.name for column in columns), example, levels), inputs, link)


def _holidays(holidays: Any, spec: Specification, training: ScaledRows) -> Dates:
    dated = np.flatnonzero(np.ptp(spec.days, axis=1))
    if len(dated) != 1:
        raise ValueError(f"holidays needs one input of dates, with rings of its own, and there are {len(dated)}")
    return holiday_dates(holidays, int(dated[0]), spec.days[dated[0]], training.sample)


def _start(training: ScaledRows, at: int) -> float:
    survey, is_date = training.rows.survey, training.scaler.scaling.inputs.columns[at].kind == "date"
    return 0.0 if is_date else max(survey.low[at], 0) / (survey.high[at] - survey.low[at])


def _log_span(training: ScaledRows, at: int) -> float:
    """An input that starts at zero is first moved up by its next value."""
    survey = training.rows.survey
    low, high, values = survey.low[at], survey.high[at], np.unique(survey.rows[:, at])
    if low < 0 or len(values) < 3 or training.scaler.scaling.inputs.columns[at].kind == "date":
        return 0.0
    shift = 0 if low else values[values > 0][0]
    factor = (high + shift) / max(low + shift, high / MOST_FACTOR)
    return float(np.log(factor)) if factor >= LEAST_FACTOR else 0.0


def _frequencies(periods: Any, scaling: Scaling) -> list[tuple[int, float]]:
    names, found = scaling.axis_names, []
    if not isinstance(periods, dict):
        if len(names) > 1 and np.size(periods):
            raise ValueError(f"with several inputs, periods is a dict whose keys are among {list_names(names)}")
        periods = {names[0]: periods}
    for name, values in periods.items():
        at = names.index(match_name(str(name), names, what="input"))
        for period in (
            values if np.ndim(values) else [np.asarray(values)[()] if isinstance(values, np.ndarray) else values]
        ):
            span = scaling.axis_ranges[at]
            try:
                is_number = isinstance(period, numbers.Real) and not isinstance(period, np.timedelta64 | bool)
                length = float(period if is_number else pd.Timedelta(period) / pd.Timedelta(days=1))
            except (ValueError, TypeError):
                length = np.nan
            if not span / MOST_CYCLES <= length <= 10 * span:
                raise ValueError(
                    f"a period of {name!r} must be a length (days, for dates) from {span / MOST_CYCLES:.3g} to "
                    f"{10 * span:.3g}, not {period!r}"
                )
            found.append((at, span / length))
    if len(found) > MOST_PERIODS:
        raise ValueError(f"at most {MOST_PERIODS} periods can be given; their harmonics are found for you")
    return found
