"""A fitted model as tables in the user's units: what was chosen, the modes, and the diagnostics."""

import html
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.model.forecast import Mode
from wc_bayes.model.modal.modes import TRENDS
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.posterior import Part

# Modes with the eigenvalue 1 that grow as a power of the distance.
POLYNOMIAL_KINDS = ("curvature", "random walk")


def chosen(fitted: Fitted) -> dict[str, Any]:
    scaling, parts = fitted.scaling, fitted.posterior.parts
    columns = [fitted.inputs.columns[at] for at in fitted.inputs.numeric]
    anchor = [pd.Series(column.decode(scaling.anchor[[at]])).tolist()[0] for at, column in enumerate(columns)]
    found = {
        "anchor": {column.name: value for column, value in zip(columns, anchor, strict=True)},
        "metric": scaling.radial.metric if scaling.radial else None,
        "n_rings": dict(zip(scaling.chain_names, parts[0].forecaster.n_rings, strict=True)),
    }
    each = [_chosen_modes(fitted, part) for part in parts]
    for key in each[0]:
        values = [one[key] for one in each]
        found[key] = dict(zip(fitted.output_names, values, strict=True)) if len(parts) > 1 else values[0]
    return found


def modes_table(fitted: Fitted, level: float) -> pd.DataFrame:
    rows, parts = [], fitted.posterior.parts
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


def diagnostics_table(fitted: Fitted) -> pd.DataFrame:
    parts = fitted.posterior.parts
    return pd.DataFrame(
        ({"output": fitted.output_names[at]} if len(parts) > 1 else {})
        | {"check": name, "value": value, "limit": limit, "passed": not problem, "problem": problem}
        for at, part in enumerate(parts)
        for name, value, limit, problem in part.record.checks
    )


def facts(fitted: Fitted) -> dict[str, str]:
    """The fit in a few lines of plain text."""
    rows = f"{fitted.n_rows:,}" + (f" ({fitted.n_dropped:,} more dropped)" if fitted.n_dropped else "")
    found = {
        "target": ", ".join(fitted.targets.names),
        "inputs": ", ".join(fitted.inputs.names),
        "rows": rows,
    }
    return found | {name: in_words(value) for name, value in chosen(fitted).items() if value is not None}


def in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {in_words(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(in_words, value)) or "none"
    if isinstance(value, pd.Timestamp):
        return str(value.round("s")).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e13 else f"{value:.4g}"
    return getattr(value, "__name__", None) or str(value)


def summary_html(title: str, fitted: Fitted) -> str:
    problems = "; ".join(dict.fromkeys(filter(None, diagnostics_table(fitted)["problem"])))
    rows = (facts(fitted) | {"diagnostics": problems or "all passed"}).items()
    cells = "".join(
        f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>' for name, text in rows
    )
    # The classes stop a notebook from setting text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><code>{html.escape(title)}</code><table>{cells}</table></div>'


def _chosen_modes(fitted: Fitted, part: Part) -> dict[str, dict[str, Any]]:
    if not isinstance(part.process, ModalProcess):
        return {}
    modes, names = part.process.modes, fitted.scaling.chain_names
    frequencies = (modes.frequency + modes.dynamics(part.guide.centre).shift) / (2 * np.pi)
    periods: dict[str, list[float]] = {name: [] for name in names}
    for cycle in np.unique(modes.cycle[modes.harmonic > 0]):
        chain = modes.chain[cycle]
        periods[names[chain]].append(float(fitted.scaling.chain_ranges[chain] / frequencies[cycle]))
    return {
        "trend": {name: TRENDS[at] for name, at in zip(names, modes.trend, strict=True)},
        "periods": periods,
    }


def _mode_row(fitted: Fitted, mode: Mode, size: float, level: float) -> dict[str, Any]:
    def interval(name: str, draws: np.ndarray) -> dict[str, float]:
        values = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2])
        return dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True))

    rate = mode.rate / fitted.scaling.chain_ranges[mode.chain]
    growth = interval("growth", rate.real)
    with np.errstate(divide="ignore"):
        # Where the growth may be zero, the half-life may be endless.
        half_life = (
            np.log(2) / np.maximum(-np.array(list(growth.values())), 0.0) if growth["growth"] < 0 else [np.nan] * 3
        )
    fades = growth["growth_upper"] < 0 or (mode.kind == "cycle" and growth["growth_lower"] <= 0)
    return {
        "input": fitted.scaling.chain_names[mode.chain],
        "kind": mode.kind,
        **interval("period", 2 * np.pi / np.abs(rate.imag) if mode.kind == "cycle" else np.array([np.nan])),
        **growth,
        **dict(zip(("half_life", "half_life_lower", "half_life_upper"), np.abs(half_life), strict=True)),
        **interval("amplitude", size * mode.amplitude),
        "bounded": bool(fades and mode.kind not in POLYNOMIAL_KINDS),
        "eigenvalue": complex(np.exp(mode.width * (np.median(mode.rate.real) + 1j * np.median(mode.rate.imag)))),
    }
