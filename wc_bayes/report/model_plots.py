"""Plots of a fitted model's insides."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from wc_bayes.analysis.tracing import ring_count, traces, weight_names
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.model.rings import EDGE
from wc_bayes.names import match_name
from wc_bayes.report.style import COLOURS, GREY, SQUARE, axes, legend, plain

MOST_LINES = 6


def plot_weights(model: Any, weights: list[str] | None = None, *, beyond: float = 0.5, ax: Axes | None = None) -> Axes:
    """mu_t with a band of sigma_t, over the rings and `beyond` ranges past them. By default, the first six weights."""
    fitted, ax = fitted_state(model), axes(ax)
    found = traces(fitted, fitted.x[:0], 200, past=beyond)
    names, count = weight_names(fitted, found), ring_count(fitted)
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
    return plot_modes(model.modes(), ax=ax)


def plot_modes(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The same, from a table of modes."""
    ax = axes(ax, SQUARE)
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
    for order, part in enumerate(fitted.posterior.outputs):
        losses = part.record.losses
        if not len(losses):
            raise ValueError('a model fitted with inference="nuts" has no ELBO; see diagnostics()')
        ax.plot(np.median(losses[-len(losses) // 10 :]) - losses, color=COLOURS[order % len(COLOURS)], lw=0.6)
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="step", ylabel="ELBO less its final value")
    return ax
