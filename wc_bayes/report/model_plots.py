"""Plots of a fitted model."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from wc_bayes.analysis.arviz_data import traces, weight_names
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.model.rings import EDGE
from wc_bayes.names import match_name
from wc_bayes.report.style import COLOURS, GREY, SQUARE, axes, legend, plain

GRID_POINTS = 1200
MOST_LINES = 6


def plot_forecast(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    input: str | None = None,
    output: str | None = None,
    beyond: float | tuple[float, float] | None = None,
    level: float = 0.9,
    method: str = "svi",
    ax: Axes | None = None,
) -> Axes:
    """The fit and the forecast along one input, with the training range shaded.

    Other inputs are held at their median or commonest level, and the dots are moved to match.

    Args:
        X, y: Held-out rows to draw as well.
        input, output: Which to draw, by name. The first by default.
        beyond: How many training ranges to go past the data, or (below, above). By default as far as X, or 0.5.
    """
    fitted, ax, level = fitted_state(model), axes(ax), checked_level(level)
    names = [fitted.inputs.names[at] for at in fitted.scaling.varying_columns]
    at = fitted.inputs.names.index(match_name(input or names[0], names, what="numeric input"))
    which = fitted.output_names.index(match_name(output, fitted.output_names, what="output")) if output else 0
    column, position = fitted.inputs.columns[at], fitted.inputs.numeric.index(at)
    low, high = fitted.scaling.low[position], fitted.scaling.high[position]
    held_out = None if X is None else fitted.encode_pairs(X, y)[:2]
    if beyond is None and held_out is not None:
        beyond = (
            max(low - held_out[0][:, at].min(), 0) / (high - low),
            max(held_out[0][:, at].max() - high, 0) / (high - low),
        )
    below, above = np.broadcast_to(0.5 if beyond is None else beyond, 2) * (high - low)
    grid = _typical_rows(fitted, at, np.linspace(low - below, high + above, GRID_POINTS))

    def shown(values: Any) -> Any:
        return column.decode(np.asarray(values)) if column.kind == "date" else values

    ax.axvspan(*shown([low, high]), color="#eeeeee", zorder=0, label="training range")
    if fitted.classes:
        for code, (label, share) in enumerate(zip(fitted.classes, fitted.probabilities(grid).T, strict=True)):
            ax.plot(shown(grid[:, at]), share, color=COLOURS[code % len(COLOURS)], label=plain(label))
        ax.set(ylabel="probability", ylim=(-0.02, 1.02))
    else:
        predictive = fitted.predictive(grid, method)
        lower, upper = predictive.quantiles(np.array([1 - level, 1 + level]) / 2)[..., which].T
        band: dict[str, Any] = {
            "color": COLOURS[0],
            "alpha": 0.25,
            "linewidth": 0,
            "label": f"{100 * level:g}% interval",
        }
        ax.fill_between(shown(grid[:, at]), lower, upper, **band)
        ax.plot(
            shown(grid[:, at]),
            predictive.summary()[:, which, 0],
            color=COLOURS[0],
            lw=1.2,
            zorder=3,
            label="mean",
        )
        dots = [(fitted.x, fitted.y, GREY, "training rows")] + (
            [(*held_out, COLOURS[1], "held-out rows")] if held_out else []
        )
        for x, values, colour, label in dots:
            moved = values[:, which] - _effect_of_others(fitted, at, x)[:, which]
            size, alpha = (14, 0.8) if len(x) < 300 else (4, 0.5) if len(x) < 3000 else (3, 0.2)
            ax.scatter(shown(x[:, at]), moved, size, colour, alpha=alpha, lw=0, label=label, rasterized=True)
        ax.set_ylabel(plain(fitted.output_names[which]))
    if column.kind == "date":
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    others = " (other inputs held fixed)" if len(fitted.inputs.columns) > 1 else ""
    ax.set_xlabel(plain(column.name) + (" (days)" if column.kind == "duration" else "") + others)
    ax.margins(x=0.01)
    legend(ax, 5 if ax.bbox.width / ax.figure.dpi > 5.5 else 3)
    return ax


def plot_weights(model: Any, weights: list[str] | None = None, *, beyond: float = 0.5, ax: Axes | None = None) -> Axes:
    """mu_t with a band of sigma_t, over the rings and `beyond` ranges past them. By default, the first six weights."""
    fitted, ax = fitted_state(model), axes(ax)
    found = traces(fitted, fitted.x[:0], 200, past=beyond)
    names, count = weight_names(fitted, found), max(fitted.posterior.parts[0].forecaster.n_rings)
    values, rings = (
        np.concatenate([trace.ring_weights for trace in found], axis=-1),
        (found[0].u + EDGE) * count,
    )
    ax.axvspan(0, count, color="#eeeeee", zorder=0, label="training rings")
    for order, name in enumerate(weights or names[:MOST_LINES]):
        draws, colour = (
            values[..., names.index(match_name(name, names, what="weight"))],
            COLOURS[order % len(COLOURS)],
        )
        mu, sigma = draws.mean(axis=0), draws.std(axis=0)
        ax.plot(rings, mu, color=colour, lw=1.2, label=plain(name))
        ax.fill_between(rings, mu - sigma, mu + sigma, color=colour, alpha=0.2, lw=0)
    ax.set(xlabel="ring", ylabel=r"$\mu_t \pm \sigma_t$ (standardised)")
    legend(ax, 4)
    return ax


def plot_eigenvalues(model: Any, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of phi. Those outside the unit circle grow from ring to ring."""
    table, ax = model.modes(), axes(ax, SQUARE)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 721))
    for order, (kind, part) in enumerate(table.groupby("kind", sort=False)):
        values = np.concatenate([part["eigenvalue"], np.conj(part["eigenvalue"])])
        style: dict[str, Any] = {
            "marker": "osD^vP"[order % 6],
            "facecolor": "none",
            "edgecolor": COLOURS[order % len(COLOURS)],
        }
        ax.scatter(values.real, values.imag, 45, label=kind, zorder=3, **style)
    # Eigenvalues near 1 would be one dot beside the whole circle.
    reach = 1.3 * max(np.abs(table["eigenvalue"] - 1).max(), 0.01)
    limits = {"xlim": (1 - reach, 1 + reach), "ylim": (-reach, reach)} if reach < 0.8 else {}
    ax.plot(circle.real, circle.imag, color=GREY, lw=0.8, label="unit circle")
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal", **limits)
    legend(ax)
    return ax


def plot_elbo(model: Any, *, ax: Axes | None = None) -> Axes:
    """SVI's objective at each step, as its distance from where it ended."""
    fitted, ax = fitted_state(model), axes(ax, SQUARE)
    for order, part in enumerate(fitted.posterior.parts):
        losses = part.record.losses
        if not len(losses):
            raise ValueError('a model fitted with inference="nuts" has no ELBO; see diagnostics()')
        ax.plot(np.median(losses[-len(losses) // 10 :]) - losses, color=COLOURS[order % len(COLOURS)], lw=0.6)
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="step", ylabel="ELBO less its final value")
    return ax


def _typical_rows(fitted: Fitted, at: int, values: np.ndarray) -> np.ndarray:
    typical = [
        np.bincount(one.astype(int)).argmax() if column.levels else np.median(one)
        for column, one in zip(fitted.inputs.columns, fitted.x.T, strict=True)
    ]
    rows = np.tile(np.array(typical, float), (len(values), 1))
    rows[:, at] = values
    return rows


def _effect_of_others(fitted: Fitted, at: int, x: np.ndarray) -> np.ndarray:
    if x.shape[1] == 1:
        return np.zeros((1, len(fitted.output_names)))
    both = np.vstack([x, _typical_rows(fitted, at, x[:, at])])
    real, typical = np.split(fitted.map_rows(both, lambda rows: fitted.predictive(both[rows]).summary()[..., 0]), 2)
    return real - typical
