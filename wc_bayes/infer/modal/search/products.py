"""The move that lets two inputs multiply."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from wc_bayes.infer.modal.preliminary import PreliminaryFit
from wc_bayes.infer.modal.search.loop import Proposal, always
from wc_bayes.infer.modal.search.noise import with_noise
from wc_bayes.infer.modal.search.residuals import Leftover, left_by
from wc_bayes.model.modal.bases import Ramps, Smooth
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.positions import BENDS, N_TERMS, smooth_terms
from wc_bayes.model.modal.priors import FIXED_PRIORS
from wc_bayes.model.rings import EDGE, Points

MOST_PRODUCTS, TRIED = 3, 3
# Among more rows than this, the plain product alone must promise that share of the cost.
FEW_ROWS, LEAST_SHARE = 200, 0.1
# Nats that a product must gain, beyond the cost of having looked at every pair; and for each row, since among many rows
# even a product that hardly matters is plain to see, and seldom lasts beyond them.
PRODUCT_GAIN, GAIN_PER_ROW = 2.0, 0.12
# The sd of a straight line over the data is 1, and a corner's coefficient is this share of that line's.
CORNER = 0.7
MIXES = np.diag([1, *[CORNER] * len(BENDS)]) * 12**0.5
# How far past the data, in ranges, a product goes on.
HORIZON = 2.0
# Its random walk has so many rings along each input.
RAMPS = 6


def products(fit: PreliminaryFit, left: int = MOST_PRODUCTS) -> Iterator[Proposal]:
    """For the pair that the residuals favour most: its own two effects multiplied, and departures from that."""
    if not left or len(fit.form.trends) == 1:
        return
    trends, known = fit.form.trends, {part.label for part in fit.form.parts}
    shapes = [_shape(fit, trend) for trend in trends]
    places = list(itertools.combinations(range(len(trends)), 2))
    cost = PRODUCT_GAIN + np.log(len(places)) + GAIN_PER_ROW * fit.keep.sum()
    # Only the pairs whose plain product goes most with the residuals are looked at closely.
    columns, errors = np.hstack([one.columns(fit.rows.points) for one in shapes]), left_by(fit)
    columns -= columns.mean(axis=0)
    seen = (columns.T * errors.precision * errors.values @ columns) ** 2
    scores = seen / (columns.T**2 * errors.precision @ columns**2 + 1e-300) / 2
    places = sorted(places, key=lambda pair: -scores[pair])[:TRIED]
    places = [pair for pair in places if len(columns) <= FEW_ROWS or scores[pair] > LEAST_SHARE * cost]
    pairs = [
        pair for first, second in places if (pair := _product(shapes[first], shapes[second]))[0].label not in known
    ]
    if not pairs:
        return
    gains = [_promise(errors, fit.rows.points, pair) for pair in pairs]
    if max(gains) > cost / 2:
        trial = fit.refit(replace(fit.form, effects=(*fit.form.effects, *pairs[np.argmax(gains)])))
        yield Proposal(trial, cost, (always(with_noise), partial(products, left=left - 1)))


def _shape(fit: PreliminaryFit, trend: LocalTrend) -> Smooth:
    """What the local trend adds, as a smooth function with the sd 1."""
    terms, levels = smooth_terms(trend.rings.borders) @ MIXES, fit.mean_of(trend)[trend.levels]
    centred = terms - terms.mean(axis=0)
    mix = np.linalg.solve(centred.T @ centred / len(levels) + 1e-2 * np.eye(N_TERMS), levels @ centred)
    return Smooth(
        trend.rings.input, trend.rings.log_span, MIXES @ mix[:, None] / (np.std(terms @ mix) + 1e-300), HORIZON
    )


def _product(*shapes: Smooth) -> list[Effect]:
    """The random walk takes what is too sharp for the bends, which would otherwise grow large and cancel."""
    return [
        Effect(shapes, "product", "product", ""),
        Effect(tuple(shape._replace(mixes=MIXES) for shape in shapes), "bends of the product", "product_bends", ""),
        Effect(tuple(map(_ramps, shapes)), "wander of the product", "product_wander", ""),
    ]


def _ramps(shape: Smooth) -> Ramps:
    even, span = np.linspace(0, 1, RAMPS + 1), shape.log_span
    return Ramps(shape.input, (np.expm1(span * even) / np.expm1(span) if span else even) - EDGE)


def _promise(left: Leftover, points: Points, pair: list[Effect]) -> float:
    """About the nats that the pair would gain, at the best of a few sizes."""
    columns = np.hstack([np.exp(FIXED_PRIORS[part.prior].mean) * part.columns(points) for part in pair])
    weighted = columns.T * left.precision
    projected = weighted @ left.matrix
    sizes, axes = np.linalg.eigh(weighted @ columns - projected @ left.covariance @ projected.T)
    factors = np.geomspace(1e-4, 10, 6)[:, None]
    known = factors * np.maximum(sizes, 0)
    return float(
        np.sum(factors * (weighted @ left.values @ axes) ** 2 / (1 + known) - np.log1p(known), axis=1).max() / 2
    )
