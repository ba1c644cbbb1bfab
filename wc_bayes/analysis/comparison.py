"""SVI against linearised uncertainty, and against NUTS, by distance beyond the data."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from wc_bayes.analysis.backtests import backtest
from wc_bayes.analysis.scores import DISTANCE_BINS, score_rows, summarise_scores
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.model.forecast import METHODS


def compare_methods(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    nuts: bool = False,
    level: float = 0.9,
    bins: int | Sequence[float] = DISTANCE_BINS,
    trials: Any = None,
) -> pd.DataFrame:
    """The interval's width and coverage, the CRPS and the log density, for each method and distance.

    Args:
        model: A fitted `WeightCaster`.
        X, y: Held-out rows. Without them, the rows of a backtest are used.
        nuts: Also refit with NUTS, on the rows that the model kept.
        bins: As for `summarise_scores`.
        trials: As for `score_rows`.
    """
    fitted = fitted_state(model)
    if fitted.classes:
        raise ValueError("compare_methods compares intervals, and a classifier has none; use score_rows")
    own = model._settings["inference"]

    def refitted(engine: str) -> Any:
        if engine == own:
            return model
        again = type(model)(**model._settings | {"inference": engine, "steps": None})
        return again.fit(*fitted.tables(), **fitted.beside(slice(None)))

    svi, referee = refitted("svi"), {"nuts": refitted("nuts")} if nuts or own == "nuts" else {}
    if X is None:
        found = backtest(svi, level=level)
        found.summary()
        rows = {"svi": found.rows, "linearised": found.linearised}
        rows |= {name: backtest(other, level=level).rows for name, other in referee.items()}
    else:
        rows = {method: score_rows(svi, X, y, level=level, method=method, trials=trials) for method in METHODS}
        rows |= {name: score_rows(other, X, y, level=level, trials=trials) for name, other in referee.items()}
    return comparison_table(rows, level, bins)


def comparison_table(rows: dict[str, pd.DataFrame], level: float, bins: int | Sequence[float]) -> pd.DataFrame:
    tables = {method: summarise_scores(scored, bins=bins, levels=[level]) for method, scored in rows.items()}
    table = pd.concat(tables, names=["method"]).rename(columns={f"coverage_{100 * level:g}": "coverage"})
    return table[["rows", "beyond", "width", "coverage", "crps", "log_density"]]
