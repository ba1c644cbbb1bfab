"""From a user's table and settings to a `Fitted` model: table, scaled rows, ring statistics, posterior."""

import secrets
import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.errors import FitWarning
from wc_bayes.fitting.bounds import SMALL_COUNT, Bounds, are_counts, declared, floored, pair
from wc_bayes.fitting.censoring import warn_of_piles
from wc_bayes.fitting.directions import checked_against_rows, directions
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.joining import joined
from wc_bayes.fitting.numerics import numerics
from wc_bayes.fitting.panels import may_be_panel, panel_posterior, whole_series
from wc_bayes.fitting.set_aside import SetAside, list_set_aside
from wc_bayes.fitting.specifying import specify, written
from wc_bayes.infer.diagnostics import WENT_ON
from wc_bayes.infer.learned import default_anchor, fit_learned
from wc_bayes.infer.modal.classes import fit_classes
from wc_bayes.infer.modal.fit import fit_modal
from wc_bayes.infer.modal.output import Aside
from wc_bayes.infer.svi import Run
from wc_bayes.model.likelihoods.categorical import LOGIT_UNIT
from wc_bayes.model.likelihoods.censored import sides
from wc_bayes.model.link import Link
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.posterior import Posterior
from wc_bayes.settings import Settings, check_settings, is_modal
from wc_bayes.tables.columns import Schema
from wc_bayes.tables.labels import warn_of_serial_numbers
from wc_bayes.tables.plates import with_plates_as_labels
from wc_bayes.tables.restarts import warn_of_restarts
from wc_bayes.tables.rows import Rows, survey_rows
from wc_bayes.tables.scaling import Scaling, anchor_is_point, choose_scaling, narrowed
from wc_bayes.tables.sources import Source, source_of
from wc_bayes.tables.survey import SAMPLE_ROWS
from wc_bayes.tables.training import ScaledRows, scale_rows

USED_NUTS = (
    "a Gaussian guide does not fit this formula's posterior, as with a curved ridge or a plate, so the fit went on "
    'with NUTS; inference="nuts" asks for that at once'
)


def fit(settings: Settings, x: Any, y: Any, *, classes: bool, sigma: Any = None, trials: Any = None) -> Fitted:
    seed = secrets.randbits(31) if settings.random_state is None else settings.random_state
    with numerics():
        rows, scaling = _surveyed(settings, x, y, classes, sigma, trials)
        run = Run(
            int(seed), settings.steps and int(settings.steps), settings.learning_rate, wants_progress(settings.progress)
        )
        if rows.apart:
            fitted = _fit_apart(settings, rows, scaling, run)
        else:
            fitted = _fit_rows(settings, scale_rows(rows, scaling, robust=is_modal(settings)), run, classes=classes)
        leading = leading_input(scaling, (fitted.apart or [fitted])[0].posterior)
        fitted = checked_against_rows(replace(fitted, direction=directions(settings, scaling, leading)))
    checks = [check for part in fitted.posterior.outputs for check in part.record.checks]
    if any(check.name.endswith(WENT_ON) for check in checks):
        warnings.warn(USED_NUTS, FitWarning, stacklevel=3)
    for problem in dict.fromkeys(check.problem for check in checks if check.problem):
        warnings.warn(problem, FitWarning, stacklevel=3)
    return fitted


def _fit_apart(settings: Settings, rows: Rows, scaling: Scaling, run: Run) -> Fitted:
    """Each target has rings over its own rows, so that past those it is extrapolated as it would be by itself."""
    each = []
    for at, own in enumerate(rows.apart):
        training = scale_rows(own, narrowed(scaling, own, settings.anchor), robust=True)
        each.append(_fit_rows(settings, training, run._replace(seed=(run.seed + at) % 2**32), classes=False))
    return joined(each, rows, scaling, _kept_rows(rows, scaling, leading_input(scaling, each[0].posterior)))


def _fit_rows(settings: Settings, training: ScaledRows, run: Run, *, classes: bool) -> Fitted:
    rows, scaling, link = training.rows, training.scaler.scaling, training.scaler.link
    ends = declared(settings, rows)
    limits = None if settings.censored is None else np.array(pair(settings.censored, "censored"))
    if limits is None and is_modal(settings) and not classes and settings.likelihood == "normal":
        warn_of_piles(training, ends)
    asides: list[Aside] = []
    table = training.everything() if scaling.groups else None
    if not is_modal(settings):
        noise = None if link is None or settings.noise is None else settings.noise / link.scale
        posterior = fit_learned(training, settings, run, scaling.standardised_anchor, noise, classes=classes)
    elif table is not None:
        posterior, asides = panel_posterior(training, table, specify(settings, training), run, settings.inference)
    elif (formula := written(settings, training)) is None and classes:
        posterior = fit_classes(training, specify(settings, training), run)
    else:
        posterior, asides = fit_modal(training, specify(settings, training), run, settings.inference, formula)
    count, survey, set_aside = len(posterior.correlation), rows.survey, list_set_aside(training, asides)
    kept = _kept_rows(rows, scaling, leading_input(scaling, posterior), table)
    bounds = bounds_of(training, ends, limits, asides, set_aside)
    if likelihood := posterior.likelihood:
        bounds = Bounds.closed(np.full(1, likelihood.low), np.full(1, likelihood.high), len(scaling.axis_names))
        bounds = bounds._replace(whole=likelihood.whole)
    return Fitted(
        scaling=scaling,
        targets=rows.encoder.targets,
        link=link or Link(np.zeros(count), np.full(count, LOGIT_UNIT if is_modal(settings) else 1.0)),
        posterior=posterior,
        rows=kept[:, : kept.shape[1] - rows.has_sigma],
        n_rows=survey.n_rows,
        n_dropped=survey.dropped,
        seed=run.seed,
        bounds=bounds,
        sigma=kept[:, -1] if rows.has_sigma and not rows.encoder.trials else None,
        trials=kept[:, -1] if rows.encoder.trials else None,
        set_aside=set_aside,
    )


def prepare(settings: Settings, x: Any, y: Any, *, classes: bool = False, sigma: Any = None) -> ScaledRows:
    """Check the settings, and survey and scale the rows that have every target."""
    rows, scaling = _surveyed(settings, x, y, classes, sigma, None, "they are scaled as one table")
    return scale_rows(rows, scaling, robust=is_modal(settings))


def _surveyed(
    settings: Settings, x: Any, y: Any, classes: bool, sigma: Any, trials: Any, together: str = ""
) -> tuple[Rows, Scaling]:
    check_settings(settings)
    binomial, modal = settings.likelihood == "binomial", is_modal(settings)
    if trials is not None and not binomial:
        raise ValueError('trials are for likelihood="binomial"; set that, or leave them out')
    name, column = ("trials", trials) if binomial else ("sigma", sigma)
    source = source_of(
        with_plates_as_labels(settings.trend, x), y, classes=classes, sigma=column, unit=settings.unit, name=name
    )
    for_amounts = settings.positive or settings.bounds is not None or settings.noise is not None or source.has_sigma
    if classes and (for_amounts or settings.censored is not None or settings.inference != "svi"):
        raise ValueError(
            "classes have no noise or sign, and are fitted by an approximation that NUTS could not referee; "
            "leave positive, bounds, censored, noise, sigma and inference unset"
        )
    if settings.likelihood != "normal" and (classes or (sigma is not None if binomial else source.has_sigma)):
        raise ValueError(
            f'likelihood="{settings.likelihood}" says how the readings scatter, so it cannot go with classes or sigma'
        )
    if binomial and not source.has_sigma:
        raise ValueError(
            'likelihood="binomial" needs the number of trials in each row: give fit trials=, or --trials on the '
            "command line. For outcomes of 0 or 1, trials=1"
        )
    if binomial and (count := source.head()[1].shape[1] - 1) > 1:
        raise ValueError(f'likelihood="binomial" is for one target, and there are {count}; fit each by itself')
    if classes and settings.monotone is not None:
        raise ValueError('monotone is for a regression; for two classes, use likelihood="binomial" with trials=1')
    if classes and settings.unit is not None:
        raise ValueError("a classifier has no curve for each unit; leave unit unset, and give the column as a category")
    if source.has_sigma and not modal:
        raise ValueError('sigma needs recurrence="modal": the other recurrences have one size of noise for all rows')
    together = together or _why_together(settings, source)
    rows, anchor = survey_rows(source, classes=classes, together=together, trials=binomial), settings.anchor
    if anchor is None and not modal:
        anchor = default_anchor(settings, rows.survey.rows[:, rows.encoder.inputs.numeric])
    scaling = choose_scaling(rows, anchor, settings.metric, modal=modal, panel=may_be_panel(settings, rows))
    if settings.monotone is not None:
        # With a driver's lags, two rows that differ in one input would differ in their histories too.
        scaling = replace(scaling, history=None)
    if settings.unit is None and not classes and scaling.radial is None:
        warn_of_serial_numbers(scaling.inputs, rows.survey.rows)
    if not classes:
        warn_of_restarts(rows)
    return rows, scaling


def _why_together(settings: Settings, source: Source) -> str:
    """Why the settings need every target on the same rows, or else ""."""
    if not is_modal(settings):
        return 'a learned recurrence fits them as one; recurrence="modal" fits each on its own rows'
    if callable(settings.trend):
        return "a formula gives one curve"
    if settings.likelihood != "normal":
        return f'likelihood="{settings.likelihood}" is for one target'
    if settings.metric is not None or (
        anchor_is_point(settings.anchor) and len(Schema.of(source.head()[0], "x").numeric) > 1
    ):
        return "they share their radial rings; without anchor and metric, each is fitted on its own rows"
    return ""


def leading_input(scaling: Scaling, posterior: Posterior) -> int:
    """The position of the input along which units differ or a clock runs; else of a date, a duration, or the first."""
    forecaster = posterior.outputs[0].forecaster
    if isinstance(forecaster, ModalForecaster) and (units := forecaster.form.per_unit):
        return scaling.varying_columns[units.input]
    if isinstance(forecaster, ModalForecaster) and scaling.unit is not None:
        return scaling.varying_columns[forecaster.form.steps.input]
    if isinstance(forecaster, ModalForecaster) and (clock := forecaster.form.noise.clock):
        return scaling.varying_columns[clock.input]
    return scaling.likeliest_time


def bounds_of(
    training: ScaledRows,
    ends: tuple[float | None, float],
    limits: np.ndarray | None,
    asides: list[Aside],
    set_aside: SetAside | None,
) -> Bounds:
    """Where no low end was declared, each output that was searched for bad readings is judged by its honest ones.

    A lower censoring limit at or under zero says that the target may be negative. One above zero hides the sign.
    """
    (low, high), sample, survey = ends, training.sample, training.rows.survey
    count, first = sample.y.shape[1], len(training.scaler.scaling.inputs.columns)
    bounds = Bounds.closed(
        np.full(count, -np.inf if low is None else low), np.full(count, high), sample.points.u.shape[1]
    )
    (rows, weight), read = training.unscaled, np.array([-np.inf, np.inf]) if limits is None else limits
    for at, aside in enumerate(asides if low is None and high > 0 and not -np.inf < read[0] <= 0 else ()):
        bad = np.zeros(0) if set_aside is None else set_aside.rows[set_aside.output == at, first + at]
        if read[0] > 0 or survey.negative[first + at] <= np.sum(bad < 0):
            floored(bounds, at, sample.take(~aside.in_sample), sides(rows[~aside.in_sample, first + at], read))
    honest = ~np.any([aside.in_sample for aside in asides], axis=0)
    stays = bool(asides) and (bounds.low == 0).all() and not bounds.open.any() and high == np.round(high)
    whole = bool(stays) and are_counts(rows[honest, first : first + count], weight[honest])
    if stays and (units := training.scaler.scaling.units) and training.scaler.scaling.groups:
        # In a panel, the small series are counts even if most are large.
        y, codes = rows[honest, first : first + count], units.codes(rows[honest])
        small = (np.bincount(codes, y.min(axis=1)) <= SMALL_COUNT * np.bincount(codes))[codes]
        whole = bool((y == np.round(y)).all()) and are_counts(y[small], weight[honest][small])
    return bounds._replace(whole=whole, censored=limits)


def wants_progress(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _kept_rows(rows: Rows, scaling: Scaling, along: int, table: np.ndarray | None = None) -> np.ndarray:
    """All, or a systematic resample, so that rows which repeat keep their share; and after it, each unit's last.

    Of a panel, whose whole `table` is at hand, they are whole series.
    """
    if rows.survey.ordered is not None:
        return rows.survey.ordered
    if (units := scaling.units) and table is not None:
        return whole_series(table, units, along)
    sample, weight = rows.survey.sample()
    last = rows.last_of_each(units.columns, along) if units else sample[:0]
    if not rows.survey.complete and len(last):
        others = ~pd.DataFrame(np.vstack([last, sample])).duplicated().to_numpy()[len(last) :]
        sample, weight = (sample[others], weight[others]) if others.any() else (sample, weight)
    total, count = np.cumsum(weight), SAMPLE_ROWS - len(last)
    return np.vstack([sample[np.searchsorted(total, (np.arange(count) + 0.5) / max(count, 1) * total[-1])], last])
