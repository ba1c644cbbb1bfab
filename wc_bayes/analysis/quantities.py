"""Quantities that mean the same in every form, in the user's units: the noise, the level and the slopes."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.effects import MEANINGS, POINTS, Comparison, comparisons, effects, rows_compared
from wc_bayes.analysis.panels import grouping_names, panel_of
from wc_bayes.analysis.tracing import labelled, traces
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.forecast import Moments, Trace
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.posterior import join
from wc_bayes.tables.columns import Schema

# The leading input's slope is taken just past its edge, over this share of its range. Another's is taken over at most
# that share on each side, which evens out the random walk.
JUST_PAST, AROUND = 1e-4, 0.1
# The draws of a summary: for a small model, and for one of more than so many weights or with units on a clock.
DRAWS, FEWER_DRAWS, MANY_WEIGHTS = 1000, 200, 200
FEW_UNITS = 12
# Names that ArviZ's data have already. A formula's site of such a name is given a prefix.
TAKEN = {
    *("noise", "level", "slope", "unit_slope", "form", "ring_weights", "dynamics", "offsets"),
    *(*MEANINGS, "treatment", "chain", "draw", "ring", "weight", "parameter", "feature", "input", "unit", "output"),
}


class Quantity(NamedTuple):
    """`values` have an axis of draws, and then one for each of the `coords`. `words` may name those in braces."""

    values: np.ndarray
    coords: dict[str, list]
    words: str


class Probes(NamedTuple):
    """Pairs of encoded rows: for each varying input, and then for each unit, or for a few if no `units` are named.

    Those for the treatments that are `compared` come last.
    """

    axis: Axis
    x: np.ndarray
    units: list
    compared: list[Comparison]

    @classmethod
    def of(cls, axis: Axis, *, units: bool = True) -> "Probes":
        fitted, known = axis.fitted, axis.fitted.units
        # A learned recurrence has a model for each ring, and the last one ends at the edge.
        shares = np.array([0.01, 1]) if axis.continuous else np.array([-0.01, -1])
        ahead = axis.rows(axis.typical(), axis.high + JUST_PAST * (axis.high - axis.low) * shares)
        levels, ahead = known.labels if known else [], axis.of_new_unit(ahead)
        pairs = []
        for other in (Axis(fitted, at) for at in fitted.scaling.varying_columns):
            middle = ahead[0, other.at]
            reach = min(AROUND * (other.high - other.low), abs(middle - other.low) / 2 or np.inf)
            ends = np.clip([middle - reach, middle + reach], min(other.low, middle), max(other.high, middle))
            pairs.append(ahead if other.at == axis.at else other.rows(ahead[:1], ends))
        codes = range(0, len(levels), 1 if units else 1 + len(levels) // FEW_UNITS)
        if known:
            each = axis.at_usual_values(known.rows(ahead, codes)).reshape(2, len(codes), -1)
            pairs.append(each.swapaxes(0, 1).reshape(2 * len(codes), -1))
        compared = comparisons(axis)
        return cls(
            axis, np.vstack([ahead[:1], *pairs, rows_compared(axis, compared)]), levels if units else [], compared
        )

    def quantities(self, found: list[Trace]) -> dict[str, Quantity]:
        fitted, moving = self.axis.fitted, self.axis.fitted.scaling.varying_columns
        moments: Moments = join([trace.at_probes for trace in found if trace.at_probes is not None])
        z = moments.warp.restore(moments.mean)
        y = fitted.link.restore(z)
        noise = fitted.likelihood.noise_sd(y, np.sqrt(moments.noise) * moments.warp.slope(z) * fitted.link.slope(y))
        count = len(self.x) - 2 * POINTS * len(self.compared)
        x, noise, (y, treated) = self.x[:count], noise[:, :count], np.split(y, [count], axis=1)
        slopes = (y[:, 2::2] - y[:, 1::2]) / np.sum(x[2::2] - x[1::2], axis=1)[:, None]
        # In a panel each unit has its own.
        noise = noise[:, :1] if fitted.units is None else noise[:, 1 + 2 * len(moving) :]
        inputs, edge = {"input": [fitted.inputs.names[at] for at in moving]}, "where {lead} ends"
        forecaster = fitted.posterior.outputs[0].forecaster
        if isinstance(forecaster, ModalForecaster) and (part := forecaster.form.formula) and part.has_unit_plate:
            edge += ", for a new unit"
        edge += ", for a typical series" * bool(fitted.scaling.groups)
        named = {
            "noise": Quantity(
                np.median(noise, axis=1), {}, f"the sd of a reading of {{output}} around its curve, {edge}"
            ),
            "level": Quantity(y[:, 0], {}, f"{{output}} {edge}, without seasons or short-lived departures"),
            "slope": Quantity(slopes[:, : len(moving)], inputs, "the change in {output} for each {per}, there"),
        }
        if self.units:
            words = "the change in {output} for each {per}, there, for {unit}"
            named["unit_slope"] = Quantity(slopes[:, len(moving) :], {"unit": self.units}, words)
        for name, values in effects(self.axis, self.compared, treated).items() if self.compared else ():
            named[name] = Quantity(values, {"treatment": [one.label for one in self.compared]}, MEANINGS[name])
        outputs = {"output": fitted.output_names} if fitted.several_targets else {}
        named = {
            name: Quantity(one.values if outputs else one.values[..., 0], one.coords | outputs, one.words)
            for name, one in named.items()
        }
        return named | _shares(fitted, found) | formula_quantities(found[0].sites, found[0].site_axes, fitted.inputs)


def _shares(fitted: Fitted, found: list[Trace]) -> dict[str, Quantity]:
    """For a panel. With several targets, a part is labelled by its own."""
    each = [(at, part, draws) for at, trace in enumerate(found) for part, draws in trace.shares.items()]
    if not each or (panel := panel_of(fitted)) is None:
        return {}
    parts, values = {"part": [labelled(fitted, *one[:2]) for one in each]}, np.stack([one[2] for one in each], axis=1)
    named = {
        "shared": Quantity(
            values[..., 0], parts, "the share of the variance of the {part} that all series have in common"
        )
    }
    if panel.groupings:
        words = "the further share of it that the series of one {grouping} have in common"
        named["shared_within"] = Quantity(values[..., 1:], parts | {"grouping": grouping_names(fitted, panel)}, words)
    return named


def formula_quantities(
    sites: dict[str, np.ndarray], axes: dict[str, tuple[str, ...]], inputs: Schema
) -> dict[str, Quantity]:
    """A formula's sites. An axis along a category has that column's name, and its levels as labels."""
    named, levels = {}, {column.name: list(column.levels) for column in inputs.columns}
    for site, values in sites.items():
        name, coords = f"formula_{site}" if site in TAKEN else site, {}
        for at, (column, size) in enumerate(zip(axes[site], values.shape[1:], strict=True)):
            dimension = f"{column}_level" if column in TAKEN or column in sites else column or f"{name}_dim_{at}"
            coords[dimension] = levels[column] if column else list(range(size))
        named[name] = Quantity(values, coords, "from your formula")
    return named


def summary(axis: Axis, level: float, *, units: bool = True) -> pd.DataFrame:
    """See `WeightCaster.summary`."""
    fitted = axis.fitted
    forecasters = [part.forecaster for part in fitted.posterior.outputs]
    forms = [one.form for one in forecasters if isinstance(one, ModalForecaster)]
    costly = any(form.n_weights > MANY_WEIGHTS or (form.pace and form.per_unit) for form in forms)
    probes, rows = Probes.of(axis, units=units), {}
    found = traces(fitted, fitted.x[:0], FEWER_DRAWS if costly else DRAWS, probes=probes.x)
    lead, kinds = probes.axis.column.name, {column.name: column.kind for column in fitted.inputs.columns}
    changes = {one.label: one.words for one in probes.compared}
    for name, (values, coords, words) in probes.quantities(found).items():
        ends = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0).reshape(3, -1).T
        for labels, own in zip(itertools.product(*coords.values()), ends, strict=True):
            known = {"output": fitted.output_names[0], "input": lead} | dict(zip(coords, labels, strict=True))
            per = f"unit of {known['input']}" if kinds[known["input"]] == "number" else "day"
            label = f"{name}[{', '.join(map(str, labels))}]" if labels else name
            rows[label] = [
                *own,
                words.format(**known, lead=lead, per=per, change=changes.get(known.get("treatment", ""))),
            ]
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name="quantity"), ["median", "lower", "upper", "meaning"])
