"""A fitted model as tables in the user's units: what was chosen, the modes, the faults and the diagnostics."""

import html
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.panels import panel_of, sharing_in_words, to_look_at, warnings_of
from wc_bayes.analysis.wording import in_words, units_named
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.fitting.set_aside import SetAside
from wc_bayes.fitting.steps import leading_input
from wc_bayes.infer.diagnostics import why_passed
from wc_bayes.model.forecast import Eigenmode
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.calendar import CLOCKS
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.panel.panel import LOG, ROOT
from wc_bayes.model.posterior import OutputFit
from wc_bayes.model.rings import EDGE

# Modes with the eigenvalue 1 that grow as a power of the distance.
POLYNOMIAL_KINDS = ("curvature", "random walk")
SPECIAL_DAYS = "holidays and special days"
# A summary names the forms that weigh this much. A trend is called bounded if the forms that allow it weigh SUPPORTED.
SHOWN_WEIGHT, SUPPORTED = 0.1, 0.9
NAMED = 3


def chosen(fitted: Fitted) -> dict[str, Any]:
    scaling, parts = fitted.scaling, fitted.posterior.outputs
    columns = [fitted.inputs.columns[at] for at in fitted.inputs.numeric]
    anchor = [pd.Series(column.decode(scaling.anchor[[at]])).tolist()[0] for at, column in enumerate(columns)]
    found: dict[str, Any] = {
        "anchor": {column.name: value for column, value in zip(columns, anchor, strict=True)},
        "metric": scaling.radial.metric if scaling.radial else None,
        "n_rings": dict(zip(scaling.axis_names, parts[0].forecaster.n_rings, strict=True)),
    }
    if fitted.units is not None:
        names, along = fitted.units.names, fitted.inputs.names[leading_input(scaling, fitted.posterior)]
        found |= {"unit": names if len(names) > 1 else names[0], "units_differ_along": along}
    each = [_chosen_modes(fitted, part) for part in parts]
    for key in each[0]:
        values = [one[key] for one in each]
        found[key] = dict(zip(fitted.output_names, values, strict=True)) if len(parts) > 1 else values[0]
    return found


def modes_table(fitted: Fitted, level: float) -> pd.DataFrame:
    rows, parts = [], fitted.posterior.outputs
    for at, part in enumerate(parts):
        with numerics():
            spectrum = part.forecaster.spectrum(np.random.default_rng(fitted.seed))
            # A positive target's amplitudes are those at its typical level.
            unit = fitted.link.slope(fitted.link.restore(np.zeros(1)))
        # One recurrence for several targets has amplitudes in their sds.
        size = unit[at] if len(parts) == len(unit) else 1.0
        output = {"output": fitted.output_names[at]} if len(parts) > 1 else {}
        rows += [output | _mode_row(fitted, mode, size, level) for mode in spectrum]
    return pd.DataFrame(rows)


def forms_table(fitted: Fitted) -> pd.DataFrame:
    rows, several = [], len(fitted.posterior.outputs) > 1
    for number, (output, forecaster) in enumerate(zip(fitted.output_names, _modal(fitted, "forms"), strict=True)):
        for at in forecaster.ranking:
            form = forecaster.forms.forms[at]
            if panel := panel_of(fitted, number):
                form = replace(form, link=Warp(logged=panel.power == LOG, rooted=panel.power == ROOT))
            row = {"form": _form_words(fitted, form, output), "weight": forecaster.guide.weight[at]}
            row |= {
                "trend": "formula" if form.formula else form.trend,
                "log_x": bool(form.noise.log_spans.any()),
                "log_y": bool(form.link.logged),
            }
            rows.append(({"output": output} if several else {}) | row)
    return pd.DataFrame(rows)


def parts(fitted: Fitted, x: np.ndarray) -> dict[str, np.ndarray]:
    """The "trend", each cycle by name and any special days, as (rows, outputs). They add up to the curve."""
    found: dict[str, np.ndarray] = {}
    for at, forecaster in enumerate(_modal(fitted, "a trend and seasons to show apart")):
        cycles = forecaster.cycles
        names = ["trend", *(one.name(cycles) or f"period {_period(fitted, one):.4g}" for one in cycles)]
        names.append(SPECIAL_DAYS if forecaster.marks_days else "trend")
        shares = fitted.map_rows(x, lambda rows, own=forecaster: own.parts(fitted.points(x[rows])))  # type: ignore[misc]
        totals = fitted.link.output(at).restore(np.cumsum(shares, axis=1))
        for name, values in zip(names, np.diff(totals, prepend=0).T, strict=True):
            found.setdefault(name, np.zeros((len(x), len(fitted.output_names))))[:, at] += values
    return found


def diagnostics_table(fitted: Fitted) -> pd.DataFrame:
    parts = fitted.posterior.outputs
    return pd.DataFrame(
        ({"output": fitted.output_names[at]} if len(parts) > 1 else {})
        | {"check": check.name, "value": check.value, "limit": check.limit, "passed": not check.problem}
        | {"problem": check.problem, "note": why_passed(check)}
        for at, part in enumerate(parts)
        for check in part.record.checks
    )


def facts(fitted: Fitted) -> dict[str, str]:
    """The fit in a few lines of plain text."""
    rows = f"{fitted.n_rows:,}" + (f" ({fitted.n_dropped:,} more dropped)" if fitted.n_dropped else "")
    if fitted.apart:
        rows += "; " + ", ".join(f"{one.n_rows:,} have {one.targets.names[0]}" for one in fitted.apart)
    found = {
        "target": ", ".join(fitted.targets.names),
        "inputs": ", ".join(fitted.inputs.names),
        "rows": rows,
    }
    settled = {name: in_words(value) for name, value in chosen(fitted).items() if value is not None}
    if fitted.units is not None:
        del settled["unit"]
        along = settled.pop("units_differ_along")
        found["units"] = f"{fitted.units.count:,} of {fitted.units.name}, which differ along {along}"
        for at, name in enumerate(fitted.output_names if fitted.scaling.groups else ()):
            whose, odd = f"{name}: " * fitted.several_targets, "; ".join(to_look_at(fitted, at))
            found |= {f"{whose}shared": sharing_in_words(fitted, at)} | ({f"{whose}look at": odd} if odd else {})
    if settled.pop("trend", None):
        table = forms_table(fitted)
        heavy = table[table["weight"] >= min(SHOWN_WEIGHT, table["weight"].max())]
        prefixes = heavy["output"] + ": " if "output" in heavy else [""] * len(heavy)
        found["forms"] = "; ".join(
            f"{p}{row.form} ({row.weight:.0%})" for p, row in zip(prefixes, heavy.itertuples(), strict=True)
        )
        each = [one.cycles for one in _modal(fitted, "")]
        seasons = [cycle.name(cycles) for cycles in each for cycle in cycles]
        found |= {"seasons": ", ".join(dict.fromkeys(filter(None, seasons)))} if any(seasons) else {}
    left_out = {name: text for name, text in warnings_of(fitted) if name.endswith(("launched", "unfinished"))}
    return found | left_out | fault_facts(fitted) | settled


def quantities_in_words(table: pd.DataFrame) -> pd.DataFrame:
    """From `summary`: the `median`, the `interval` and the `meaning`, with digits enough to tell the ends apart."""
    rows = []
    for median, lower, upper, meaning in table.itertuples(index=False):
        digits = int(np.clip(np.log10(abs(median) / max(upper - lower, 1e-300) + 1) + 2.3, 2, 10))
        middle, low, high = (f"{float(f'{value:.{digits}g}'):,.10g}" for value in (median, lower, upper))
        rows.append((middle, f"{low} to {high}", meaning))
    return pd.DataFrame(rows, table.index, ["median", "interval", "meaning"])


def summary_html(title: str, fitted: Fitted, quantities: pd.DataFrame | None) -> str:
    problems = "; ".join(dict.fromkeys(filter(None, diagnostics_table(fitted)["problem"])))
    shown = () if quantities is None else quantities_in_words(quantities).itertuples()
    found = {name: f"{median} ({interval}): {meaning}" for name, median, interval, meaning in shown}
    rows = [*facts(fitted).items(), *found.items(), ("diagnostics", problems or "all passed")]
    cells = "".join(
        f'<tr><th>{html.escape(name)}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in rows
    )
    # The classes stop a notebook from setting text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><code>{html.escape(title)}</code><table>{cells}</table></div>'


def _chosen_modes(fitted: Fitted, part: OutputFit) -> dict[str, dict[str, Any]]:
    """The trend is the value of `trend=` whose forms weigh most."""
    if not isinstance(forecaster := part.forecaster, ModalForecaster):
        return {}
    names, trends = fitted.scaling.axis_names, dict[str, Counter[str]]()
    for form, weight in zip(forecaster.forms.forms, forecaster.guide.weight, strict=True):
        for one in form.trends:
            trends.setdefault(names[one.rings.input], Counter())[
                "formula" if form.formula else TRENDS[one.trend].setting
            ] += weight
    periods: dict[str, list[float]] = {name: [] for name in names}
    for cycle in forecaster.cycles:
        periods[names[cycle.input]].append(_period(fitted, cycle))
    return {"trend": {name: weights.most_common(1)[0][0] for name, weights in trends.items()}, "periods": periods}


def _period(fitted: Fitted, cycle: Cycle) -> float:
    return CLOCKS.get(cycle.clock) or float(fitted.scaling.axis_ranges[cycle.input] / cycle.frequency)


def _modal(fitted: Fitted, what: str) -> list[ModalForecaster]:
    found = [part.forecaster for part in fitted.posterior.outputs if isinstance(part.forecaster, ModalForecaster)]
    if not found:
        raise ValueError(f'only recurrence="modal" has {what}; a learned recurrence is one curve')
    return found


def _form_words(fitted: Fitted, form: Form, output: str) -> str:
    if form.formula:
        return "your formula"
    names, several, trend = fitted.scaling.axis_names, len(form.trends) > 1, form.trend
    logged = [name for name, span in zip(names, form.noise.log_spans, strict=True) if span]
    words = TRENDS[trend].words + (" in each input" if several and trend != "level" else "")
    words += (", with log " if several else " in log ") + " and log ".join(logged) if logged else ""
    if clock := form.noise.clock:
        words += f" in {names[clock.input]}, at a rate set by {' and '.join(names[at] for at in clock.stresses)}"
    words += ", in each unit's own time" * bool(form.timing)
    for label in (one.label for one in form.effects if one.label.name == "product"):
        words += ", and " + " times ".join(names[at] for at in label.inputs)
    if fitted.scaling.groups and fitted.units:
        words += f", shared by the {fitted.units.count:,} series"
    if fitted.link.logit:
        return f"{words}, for the logit of {output}"
    return words + (
        f", for log {output}" if form.link.logged else f", for the root of {output}" * bool(form.link.rooted)
    )


def _mode_row(fitted: Fitted, mode: Eigenmode, size: float, level: float) -> dict[str, Any]:
    def interval(name: str, draws: np.ndarray) -> dict[str, float]:
        values = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2])
        return dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True))

    name = fitted.scaling.axis_names[mode.input]
    rate = mode.rate / (1 if mode.clocked else mode.log_span or fitted.scaling.axis_ranges[mode.input])
    growth = interval("growth", rate.real)
    with np.errstate(divide="ignore"):
        # Where the growth may be zero, the half-life may be endless.
        half_life = (
            np.log(2) / np.maximum(-np.array(list(growth.values())), 0.0) if growth["growth"] < 0 else [np.nan] * 3
        )
    fades = growth["growth_upper"] < 0 or (mode.kind == "cycle" and growth["growth_lower"] <= 0)
    return {
        "input": f"clock of {name}" if mode.clocked else f"log({name})" if mode.log_span else name,
        "kind": mode.kind,
        **interval("period", 2 * np.pi / np.abs(rate.imag) if mode.kind == "cycle" else np.array([np.nan])),
        **growth,
        **dict(zip(("half_life", "half_life_lower", "half_life_upper"), np.abs(half_life), strict=True)),
        **interval("amplitude", size * mode.amplitude),
        "bounded": bool(fades and mode.kind not in POLYNOMIAL_KINDS and mode.support >= SUPPORTED),
        "eigenvalue": complex(np.exp(mode.width * (np.median(mode.rate.real) + 1j * np.median(mode.rate.imag)))),
        "name": mode.name,
    }


def set_aside_table(fitted: Fitted) -> pd.DataFrame:
    found, width = fitted.set_aside, len(fitted.inputs.columns)
    rows, output, position = (fitted.rows[:0], np.zeros(0, int), np.zeros(0, int)) if found is None else found[:3]
    parts = fitted.inputs.decode(rows[:, :width]), fitted.targets.decode(rows[:, width:])
    table = pd.concat(parts, axis=1).set_axis(fitted.inputs.names + fitted.targets.names, axis=1)
    if fitted.several_targets:
        table.insert(table.shape[1], "output", np.array(fitted.output_names)[output], allow_duplicates=True)
    return table.set_axis(pd.Index(position, name="row")) if (position >= 0).all() else table


def steps_table(fitted: Fitted) -> pd.DataFrame:
    """A step lies half way between the rows on either side of it. One with no `unit` is shared by all."""
    rows, outputs = [], fitted.posterior.outputs
    for at, output in enumerate(outputs):
        scaling, own = (fitted.apart[at].scaling, output.alone) if fitted.apart else (fitted.scaling, output)
        with numerics():
            found = own.forecaster.steps(fitted.link.output(at)) if isinstance(own.forecaster, ModalForecaster) else []
        for step in found:
            place: Any = (step.at + EDGE) * scaling.axis_ranges[step.input]
            if not scaling.radial:
                column = fitted.inputs.columns[scaling.varying_columns[step.input]]
                place = pd.Series(column.decode(place + scaling.low[scaling.varying[[step.input]]])).tolist()[0]
            unit = None if step.unit is None or fitted.units is None else fitted.units.labels[step.unit]
            rows.append((scaling.axis_names[step.input], place, step.size, fitted.output_names[at], unit))
    table = pd.DataFrame(rows, columns=["input", "at", "size", "output", "unit"])
    by_unit = any(one.by_series for one in outputs) or table["unit"].notna().any()
    return table.drop(columns=["output"] * (not fitted.several_targets) + ["unit"] * (not by_unit))


def faults_in_words(fitted: Fitted) -> list[str]:
    """A sentence for the bad readings, one for the steps, and one for each thing that a panel's fit has left out."""
    lines = {
        "set aside": "set aside {}; set_aside_ lists them",
        "steps": "took as steps in the level: {}; steps_ lists them",
    }
    faults = [lines[name].format(text) for name, text in fault_facts(fitted).items()]
    return [text for _, text in warnings_of(fitted)] + faults


def fault_facts(fitted: Fitted) -> dict[str, str]:
    found = {}
    if (bad := fitted.set_aside) is not None:
        at = fitted.scaling.varying_columns[0]
        places = set_aside_table(fitted).iloc[:NAMED, at].tolist()
        values = bad.rows[np.arange(len(bad.rows)), len(fitted.inputs.columns) + bad.output].tolist()
        named = [
            f"{in_words(value)} at {fitted.inputs.names[at]} = {in_words(x)}"
            for value, x in zip(values, places, strict=False)
        ]
        if fitted.units:
            named = [f"{one} for {units_named(fitted, fitted.unit_of(bad.rows[[at]]))}" for at, one in enumerate(named)]
        count = "1 bad reading" if bad.total == 1 else f"{bad.total:,} bad readings"
        found["set aside"] = f"{count} of {fitted.n_rows:,} ({_listed(named, bad.total)})"
        found["set aside"] += "; the last period looks unfinished" * _ends_short(fitted, bad)
    if len(steps := steps_table(fitted)):
        named = [f"{step.size:+.3g} at {step.input} = {in_words(step.at)}" for step in steps[:NAMED].itertuples()]
        if "unit" in steps:
            everyone = "every series" if fitted.scaling.groups else "every unit"
            whose = [everyone if pd.isna(unit) else unit for unit in steps["unit"][:NAMED]]
            named = [f"{one} for {unit}" for one, unit in zip(named, whose, strict=True)]
        found["steps"] = _listed(named, len(steps))
    return found


def _ends_short(fitted: Fitted, bad: SetAside) -> bool:
    """Whether a lone series' last date was set aside, as lower than the one before, which was kept."""
    lead, first = fitted.scaling.likeliest_time, len(fitted.inputs.columns)
    if fitted.units is not None or fitted.inputs.columns[lead].kind != "date":
        return False
    before, last = fitted.rows[np.argsort(fitted.rows[:, lead])[-2:]]
    short = first + bad.output[bad.rows[:, lead] == last[lead]]
    return before[lead] not in bad.rows[:, lead] and bool(((last > 0) & (last < before))[short].any())


def _listed(named: list[str], count: int) -> str:
    return ", ".join(named) + (", ..." if count > len(named) else "")
