"""Plots, each of which returns its Axes, and the report."""

from wc_bayes.report.calibration_plots import plot_comparison, plot_coverage, plot_pit, plot_reliability
from wc_bayes.report.forecast_plots import plot_forecast
from wc_bayes.report.model_plots import plot_eigenvalues, plot_elbo, plot_parts, plot_ring_weights, plot_weights
from wc_bayes.report.page import write_report

__all__ = [
    "plot_comparison",
    "plot_coverage",
    "plot_eigenvalues",
    "plot_elbo",
    "plot_forecast",
    "plot_parts",
    "plot_pit",
    "plot_reliability",
    "plot_ring_weights",
    "plot_weights",
    "write_report",
]
