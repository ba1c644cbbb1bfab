"""The paper's mu_t and sigma_t in the user's units: the level and the slope in each ring along the leading input."""

from dataclasses import fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.forecast import Forecaster
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.lasting import LastingForecaster
from wc_bayes.model.modal.positions import positions
from wc_bayes.model.modal.rings import ON_BORDER, Rings, at_positions
from wc_bayes.model.panel.forecast import LastingPanel, PanelForecaster
from wc_bayes.model.posterior import OutputFit
from wc_bayes.model.rings import EDGE
from wc_bayes.names import quote

WEIGHTS = ("level", "slope")
# With so many, the Monte Carlo error of mu_t is about 2% of sigma_t.
DRAWS = 2048
# Rings that are drawn at once, which bounds the memory; and the most that may lie past the data.
CHUNK_RINGS, MOST_RINGS = 256, 10_000


class RingWeights(NamedTuple):
    """`borders` are encoded values of the input, and `mu` and `sigma` are (rings, weights, outputs).

    `ring` is 0 for the lowest ring over the data. `rows` is NaN where the model has not kept the rows to count.
    """

    borders: np.ndarray
    ring: np.ndarray
    rows: np.ndarray
    mu: np.ndarray
    sigma: np.ndarray


def ring_weights(fitted: Fitted, to: Any = None) -> pd.DataFrame:
    """See `WeightCaster.ring_weights`."""
    lead, tables = Axis.named(fitted, None), []
    end = None if to is None else lead.encode(to, "to")
    for own in fitted.apart or [fitted]:
        found = weights_along(axis := Axis(own, lead.at), end)
        ring, weight = np.divmod(np.arange(len(found.ring) * len(WEIGHTS)), len(WEIGHTS))
        rows = pd.array(found.rows[ring], "Int64") if axis.sampled else found.rows[ring].astype(int)
        columns = {"ring": found.ring[ring], "weight": np.array(WEIGHTS)[weight]}
        columns |= {"start": axis.decode(found.borders[ring]), "stop": axis.decode(found.borders[ring + 1])}
        for at, name in enumerate(own.output_names):
            moments = {"rows": rows, "mu": found.mu[..., at].ravel(), "sigma": found.sigma[..., at].ravel()}
            tables.append(pd.DataFrame(({"output": name} if fitted.several_targets else {}) | columns | moments))
    return pd.concat(tables, ignore_index=True)


def weights_along(axis: Axis, end: float | None) -> RingWeights:
    """Over the data, and on to the encoded value `end` if that lies past them."""
    if axis.fitted.classes:
        raise ValueError("a classifier has no level or slope in the target's units; use plot_weights for its logits")
    inside = _borders_inside(axis)
    below, above = (_borders_past(axis, inside, side, end) for side in (-1, 1))
    borders = np.concatenate([below[::-1], inside, above])
    ring = np.arange(len(borders) - 1) - len(below)

    x = axis.fitted.x[:, axis.at] + ON_BORDER * np.diff(inside).min()
    counts = np.bincount(np.searchsorted(inside[1:-1], x, "right"), minlength=len(inside) - 1)
    rows = np.pad(counts * (np.nan if axis.sampled else 1.0), (len(below), len(above)))

    lasting = _lasting(axis.fitted)
    each = [_moments(axis, lasting, borders[at : at + CHUNK_RINGS + 1]) for at in range(0, len(ring), CHUNK_RINGS)]
    mu, sigma = (np.concatenate(part) for part in zip(*each, strict=True))
    if not np.isfinite(sigma).all():
        raise ValueError("the ring weights overflow that far from the data; give a nearer value for to")
    return RingWeights(borders, ring, rows, mu, sigma)


def _moments(axis: Axis, lasting: Fitted, borders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level is the curve at a ring's middle, and the slope is its rise across the ring over the ring's width."""
    others = axis.of_new_unit(axis.typical())
    # A learned recurrence jumps at each border, so its rings are read just inside theirs.
    inset = 0.0 if axis.continuous else ON_BORDER * np.diff(borders)
    places = np.stack([borders[:-1] + inset, (borders[:-1] + borders[1:]) / 2, borders[1:] - inset])
    values, back = np.unique(places.ravel(), return_inverse=True)
    drawn = lasting.sample(axis.rows(others, values), DRAWS, np.random.default_rng(lasting.seed), noise=False)
    start, middle, stop = (drawn[:, at] for at in back.reshape(places.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.stack([middle, (stop - start) / (places[2] - places[0])[:, None]], axis=2)
        return weights.mean(axis=0), weights.std(axis=0)


class _LastingFit(OutputFit):
    @cached_property
    def forecaster(self) -> Forecaster:
        whole = OutputFit(*(getattr(self, one.name) for one in fields(self))).forecaster
        if isinstance(whole, PanelForecaster):
            return LastingPanel(whole.forms, whole.guide, whole.panel)
        return LastingForecaster(whole) if isinstance(whole, ModalForecaster) else whole


def _lasting(fitted: Fitted) -> Fitted:
    """The same model, but that its paths are of the lasting curve."""
    outputs = tuple(
        _LastingFit(*(getattr(part, one.name) for one in fields(part))) for part in fitted.posterior.outputs
    )
    return replace(fitted, posterior=replace(fitted.posterior, outputs=outputs))


def _own_rings(axis: Axis) -> Rings:
    """Those of the heaviest form, in the output that has most. A clock's or a learned recurrence's are even."""
    scaling, found = axis.fitted.scaling, []
    at = 0 if scaling.radial else scaling.varying_columns.index(axis.at)
    for forecaster in (part.forecaster for part in axis.fitted.posterior.outputs):
        parts = (*forecaster.form.trends, *forecaster.form.drivers) if isinstance(forecaster, ModalForecaster) else ()
        own = [part.rings for part in parts if part.rings.input == at and not part.rings.clock]
        found += own or [Rings(at, np.linspace(-EDGE, EDGE, forecaster.n_rings[at] + 1))]
    return max(found, key=lambda rings: len(rings.borders))


def _borders_inside(axis: Axis) -> np.ndarray:
    """Of the rings that cover the training range."""
    scaling, rings = axis.fitted.scaling, _own_rings(axis)
    shares = at_positions(rings.borders, rings.log_span) + EDGE
    if scaling.radial is None:
        borders = axis.low + shares * (axis.high - axis.low)
    elif len(scaling.varying) > 1 or not isinstance(scaling.radial.metric, str):
        raise ValueError(
            "this model's rings are distances from an anchor, in several inputs or by a metric of your own, so they "
            f"are not intervals of {quote(axis.column.name)}; to_arviz() has its weights on the standardised scale"
        )
    else:
        anchor = scaling.anchor[scaling.varying[0]]
        reach = shares * max(axis.high - anchor, anchor - axis.low)
        borders = np.union1d(anchor - reach, anchor + reach)
    # A border that misses a row's value only by rounding is put on it.
    slack, after = ON_BORDER * np.diff(borders).min(), np.searchsorted(axis.seen, borders)
    for near in (axis.seen[np.maximum(after - 1, 0)], axis.seen[np.minimum(after, len(axis.seen) - 1)]):
        borders = np.where(np.abs(near - borders) <= slack, near, borders)
    first, last = np.searchsorted(borders, axis.low, "right") - 1, np.searchsorted(borders, axis.high)
    return borders[max(first, 0) : last + 1]


def _borders_past(axis: Axis, inside: np.ndarray, side: int, end: float | None) -> np.ndarray:
    """Outward from one edge until `end` is reached, each ring as wide as the outermost on the rings' own scale."""
    edge, before = inside[[-1, -2]] if side > 0 else inside[[0, 1]]
    if end is None or side * (end - edge) <= ON_BORDER * abs(edge - before):
        return np.zeros(0)
    span, log_span = axis.high - axis.low, 0.0 if axis.fitted.scaling.radial else _own_rings(axis).log_span
    previous, first, last = positions((np.array([before, edge, end]) - axis.low) / span - EDGE, log_span)
    if (count := np.ceil((last - first) / (first - previous) - ON_BORDER)) > MOST_RINGS:
        raise ValueError(
            f"to lies {count:,.0f} rings past the data, and the limit is {MOST_RINGS:,}; give a nearer one"
        )
    if axis.column.kind == "date" and before == axis.seen[-2 if side > 0 else 1]:
        # The rings are the data's own steps, so they keep to their calendar, as months and working days do.
        far = end + side * np.diff(axis.seen).max()
        steps = axis.steps(min(edge, far), max(edge, far), 2 * MOST_RINGS)
        if steps is not None and (side * (steps - end) >= 0).any():
            steps = steps[side * (steps - edge) > 0][::side]
            return steps[: 1 + np.argmax(side * (steps - end) >= 0)]
    places = first + (first - previous) * np.arange(1, max(count, 1) + 1)
    return axis.low + span * (at_positions(places, log_span) + EDGE)
