"""Backtests: refit from scratch on the inner rings, and score the outer ones, beside a straight line."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from tqdm import tqdm

from wc_bayes.analysis.line import straight_line, student_crps
from wc_bayes.analysis.scores import score_rows, summarise_scores
from wc_bayes.analysis.splitter import CUTS, SIDES, Cut, cut_rows
from wc_bayes.errors import DataWarning, FitWarning
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.fitting.steps import wants_progress

# A fit on fewer rows says little about the fit on all of them.
LEAST_TRAINING_ROWS = 8
# With more inputs than this, each is cut only once on each side.
MOST_INPUTS_FOR_ALL_CUTS = 2


@dataclass(frozen=True)
class Backtest:
    """The held-out rows of every cut.

    Attributes:
        rows: The columns of `score_rows`, with the cut's `input`, `side` and `cut`, the `distance` past that cut in
            the input's units, and for a regression the straight line's `line_crps`.
        linearised: The same rows, scored with linearised uncertainty.
        level: The level of the intervals.
        notes: Why any cut was skipped, and any diagnostic that a refit failed.
    """

    rows: pd.DataFrame
    linearised: pd.DataFrame
    level: float
    notes: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        """Mean scores, overall and by distance."""
        if self.rows.empty:
            raise ValueError(f"no backtest could be run: {'; '.join(self.notes)}")
        return summarise_scores(self.rows)


def backtest(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    cuts: Sequence[float] | None = None,
    sides: Sequence[str] = SIDES,
    level: float = 0.9,
) -> Backtest:
    """Find out how a model's settings extrapolate on its own data. No held-out row reaches a refit.

    Args:
        model: A fitted estimator, whose training rows are used; or any estimator of ours, with X and y.
        cuts: The shares of the rows that train. By default 0.6, 0.75 and 0.9, or 0.75 with over two inputs.
        sides: The ends of each input that are held out. Radial rings in several inputs have only "upper".
    """
    level = checked_level(level)
    if X is not None:
        model = clone(model).fit(X, y)
    fitted, template = fitted_state(model), type(model)(**model._settings)
    scored: list[tuple[pd.DataFrame, pd.DataFrame]] = []
    notes, planned = [], list(_plan(fitted, cuts, sides))
    for name, position, cut in tqdm(planned, "Backtesting", leave=False, disable=not wants_progress(model.progress)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                scored.append(_run(template, fitted, name, position, cut, level))
            except ValueError as error:
                notes.append(f"{cut.side} end of {name} at {cut.share:.0%} was skipped: {error}")
        notes += [
            f"{cut.side} end of {name} at {cut.share:.0%}: {w.message}" for w in caught if w.category is FitWarning
        ]
        for other in (w for w in caught if w.category not in (FitWarning, DataWarning)):
            warnings.warn(other.message, stacklevel=2)
    tables = [pd.concat(frames) for frames in zip(*scored, strict=True)] or [pd.DataFrame()] * 2
    return Backtest(tables[0], tables[1], level, tuple(notes))


def _plan(fitted: Fitted, cuts: Sequence[float] | None, sides: Sequence[str]) -> Iterator[tuple[str, np.ndarray, Cut]]:
    scaling = fitted.scaling
    positions = {fitted.inputs.names[at]: fitted.x[:, at] for at in scaling.varying_columns}
    if scaling.radial and len(positions) > 1:
        positions, sides = {"distance": scaling.distance(fitted.x)}, ("upper",)
    if cuts is None:
        cuts = CUTS if len(positions) <= MOST_INPUTS_FOR_ALL_CUTS else CUTS[1:2]
    for name, position in positions.items():
        # Tied inputs can make two cuts the same.
        distinct = {(cut.side, len(cut.test)): cut for cut in cut_rows(position, cuts, sides)}
        yield from ((name, position, cut) for cut in distinct.values())


def _run(
    template: Any, fitted: Fitted, name: str, position: np.ndarray, cut: Cut, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    if len(cut.train) < LEAST_TRAINING_ROWS:
        raise ValueError(f"only {len(cut.train)} rows are left to fit")
    x, y = fitted.tables()
    model = clone(template).set_params(progress=False).fit(x.iloc[cut.train], y.iloc[cut.train])
    outward = position if cut.side == "upper" else -position
    test = cut.test[np.argsort(outward[cut.test], kind="stable")]
    repeats = len(fitted.targets.columns)
    distance = np.tile(outward[test] - outward[cut.train].max(), repeats)
    columns = {"input": name, "side": cut.side, "cut": cut.share, "distance": distance}
    columns["beyond"] = distance / np.ptp(outward[cut.train])
    if not fitted.classes:
        terms = np.hstack([fitted.x[:, fitted.scaling.varying_columns], fitted.points(fitted.x).features])
        lines = [
            student_crps(one[test], *straight_line(terms[cut.train], one[cut.train], terms[test])) for one in fitted.y.T
        ]
        columns["line_crps"] = np.concatenate(lines)
    svi, linearised = (
        score_rows(model, x.iloc[test], y.iloc[test], level=level, method=method).assign(**columns)
        for method in ("svi", "linearised")
    )
    return svi, linearised
