"""Scores on held-out rows, backtests, and the comparison of SVI with linearised uncertainty."""

from wc_bayes.analysis.backtests import Backtest, RingSplit, backtest
from wc_bayes.analysis.comparison import compare_methods
from wc_bayes.analysis.scores import reliability, score_rows, summarise_scores

__all__ = [
    "Backtest",
    "RingSplit",
    "backtest",
    "compare_methods",
    "reliability",
    "score_rows",
    "summarise_scores",
]
