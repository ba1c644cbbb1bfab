"""Backtests: refit from scratch on the inner rings, and score the outer ones, beside a straight line."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.base import clone
from sklearn.model_selection import BaseCrossValidator
from tqdm import tqdm

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.scores import scored, summarise_scores
from wc_bayes.analysis.training_rows import is_sound, sorted_rows
from wc_bayes.errors import DataWarning, FitWarning
from wc_bayes.fitting.checks import checked_level, checked_levels
from wc_bayes.fitting.fitted import Fitted, fitted_state, models_apart
from wc_bayes.fitting.steps import wants_progress
from wc_bayes.names import match_name
from wc_bayes.tables.columns import Schema, as_frame, typed_frame

CUTS = (0.6, 0.75, 0.9)
SIDES = ("lower", "upper")
# A unit has its own line once it has been measured at this many places. Until then it has the fleet's.
LEAST_PLACES = 3
# A fit on fewer rows says little about the fit on all of them.
LEAST_TRAINING_ROWS = 8
# With more inputs than this, each is cut only once on each side.
MOST_INPUTS_FOR_ALL_CUTS = 2
# A rolling backtest's origins lie in the outer half of the rows. These are how many it has at one end, and at each of
# two: where a refit is quick, and for many rows, a fleet or a slow engine.
QUICK_ORIGINS, SLOW_ORIGINS = (16, 12), (8, 4)
MANY_ROWS = 3000
# Of the rows past an origin it scores this many as far as the next one, and as many again each time the way doubles.
SCORED_ROWS = 48
# In a fleet it scores at least this many for each unit, so that each can be judged.
UNIT_ROWS = 6


class Cut(NamedTuple):
    side: str
    share: float
    train: np.ndarray
    test: np.ndarray


class RingSplit(BaseCrossValidator):
    """A scikit-learn splitter whose test rows all lie beyond its training rows.

    Args:
        cuts: The shares of the rows that train. Rows with the same input stay together.
        sides: "lower", "upper" or both: the end of the input that is held out.
        column: The input to cut along, by name or position. By default, the first of numbers or dates.
    """

    def __init__(
        self, cuts: Sequence[float] = CUTS, sides: Sequence[str] = SIDES, column: int | str | None = None
    ) -> None:
        self.cuts, self.sides, self.column = cuts, sides, column

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        frame = typed_frame(as_frame(X))
        schema, at = Schema.of(frame, "x"), self.column
        if isinstance(at, str):
            at = schema.names.index(match_name(at, schema.names))
        at = next(iter(schema.numeric), 0) if at is None else at
        if at not in schema.numeric:
            raise ValueError("RingSplit needs a column of numbers or dates to cut along")
        for cut in cut_rows(schema.columns[at].encode(frame.iloc[:, at]), self.cuts, self.sides):
            if not len(cut.test):
                raise ValueError("RingSplit cannot cut a constant input")
            yield cut.train, cut.test

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return np.size(self.cuts) * np.size(self.sides)


def cut_rows(position: np.ndarray, cuts: Sequence[float], sides: Sequence[str]) -> Iterator[Cut]:
    """The outermost value is always held out. Rows without a position are in neither part."""
    for side in np.atleast_1d(sides).tolist():
        if side not in SIDES:
            raise ValueError(f'a side is "lower" or "upper", not {side!r}')
        outward = position if side == "upper" else -position
        for share in checked_levels(cuts):
            border = np.nanquantile(outward, share, method="inverted_cdf")
            test = (outward > border) | (outward == np.nanmax(outward))
            train = ~test & ~np.isnan(outward)
            yield Cut(side, float(share), np.flatnonzero(train), np.flatnonzero(test & train.any()))


def straight_line(x_train: np.ndarray, y_train: np.ndarray, x_test: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Least squares with Student-t prediction intervals: the centre, the scale and the degrees of freedom."""
    centre, spread = x_train.mean(axis=0), np.where(np.ptp(x_train, axis=0) > 0, x_train.std(axis=0), 1)
    train, test = (np.column_stack([np.ones(len(x)), (x - centre) / spread]) for x in (x_train, x_test))
    inverse = np.linalg.pinv(train.T @ train, rtol=1e-12)
    coefficients = inverse @ train.T @ y_train
    freedom = max(len(train) - int(np.linalg.matrix_rank(train)), 2)
    variance = np.sum((y_train - train @ coefficients) ** 2) / freedom + 1e-300
    return test @ coefficients, np.sqrt(variance * (1 + np.sum(test @ inverse * test, axis=1))), freedom


def student_crps(y: np.ndarray, centre: np.ndarray, scale: np.ndarray, freedom: int | np.ndarray) -> np.ndarray:
    """E|Y - y| - E|Y - Y'| / 2 for Student's t, in closed form."""
    z, t = np.clip((y - centre) / scale, -1e100, 1e100), stats.t(freedom)
    distance = z * (2 * t.cdf(z) - 1) + 2 * t.pdf(z) * (freedom + z**2) / (freedom - 1)
    beta = special.betaln(0.5, freedom - 0.5) - 2 * special.betaln(0.5, freedom / 2)
    return scale * (distance - 2 * np.sqrt(freedom) * np.exp(beta) / (freedom - 1))


def line_crps(
    x: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray, units: np.ndarray | None
) -> np.ndarray:
    """The CRPS at the rows `test` of a line through the rows `train`, or of a line for each of the `units`."""
    lines = np.array(np.broadcast_arrays(*straight_line(x[train], y[train], x[test])))
    if units is not None:
        for unit in np.unique(units[test]):
            seen, asked = train[units[train] == unit], units[test] == unit
            if len(np.unique(x[seen], axis=0)) >= LEAST_PLACES:
                lines[:, asked] = np.broadcast_arrays(*straight_line(x[seen], y[seen], x[test[asked]]))
    return student_crps(y[test], *lines)


@dataclass(frozen=True)
class Backtest:
    """The held-out rows of every cut.

    Attributes:
        rows: The columns of `score_rows`, with the cut's `input`, `side` and `cut`, the `distance` past that cut in
            the input's units, and for a regression `line_crps`: a straight line's, or in a fleet the unit's own line's.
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
    if each := [backtest(one, cuts=cuts, sides=sides, level=level) for one in models_apart(model)]:
        return _joined(dict(zip(fitted_state(model).output_names, each, strict=True)), level)
    return _run_all(model, list(_plan(fitted_state(model), cuts, sides)), level)


def _joined(each: dict[str, Backtest], level: float) -> Backtest:
    """Of targets that were read on different rows, and so were each cut among their own."""
    rows = pd.concat(one.rows.assign(output=name) for name, one in each.items())
    linearised = pd.concat(one.linearised.assign(output=name) for name, one in each.items())
    return Backtest(rows, linearised, level, tuple(f"{name}: {n}" for name, one in each.items() for n in one.notes))


def rolling_backtest(model: Any, axis: Axis, sides: Sequence[str], level: float) -> Backtest:
    """Many origins along one axis, each scored on a sample of the rows past it. Other inputs are cut once at each end.

    The rows also have `origin`, the last position that trained. Only every fourth cut is in `linearised`.
    """
    fitted = fitted_state(model)
    quick = (
        len(fitted.x) <= MANY_ROWS
        and fitted.units is None
        and axis.continuous
        and fitted.posterior.outputs[0].guide.chains is None
    )
    positions, planned = _positions(fitted), []
    main = axis.column.name if axis.column.name in positions else "distance"
    sides = sides if main == axis.column.name else ("upper",)
    count = (QUICK_ORIGINS if quick else SLOW_ORIGINS)[len(sides) - 1]
    for name in dict.fromkeys([main, *sorted(positions)]):
        shares = 0.5 + np.arange(count) / (2 * count)
        cuts = _distinct(fitted, positions[name], *((shares, sides) if name == main else (CUTS[1:2], SIDES)))
        cuts = [cut for cut in cuts if len(cut.train) >= LEAST_TRAINING_ROWS]
        planned += [_thinned(fitted, _Step(name, positions[name], cut), len(fitted.x) // (2 * count)) for cut in cuts]
    return _run_all(model, [step._replace(linearise=at % 4 == 0) for at, step in enumerate(planned)], level, True)


class _Step(NamedTuple):
    """One cut along the input `name`. Its test rows are in the order that they are reported in."""

    name: str
    position: np.ndarray
    cut: Cut
    linearise: bool = True

    @property
    def outward(self) -> np.ndarray:
        return self.position if self.cut.side == "upper" else -self.position


def _positions(fitted: Fitted) -> dict[str, np.ndarray]:
    scaling = fitted.scaling
    if scaling.radial and len(scaling.varying) > 1:
        return {"distance": scaling.distance(fitted.x)}
    # A large panel keeps some series whole, and only the last row of the others. Those are in no cut.
    codes = fitted.unit_of(fitted.x)
    lone = (np.bincount(codes)[codes] == 1) & bool(scaling.groups) & (len(codes) < fitted.n_rows)
    # A flag has nothing beyond its two values.
    lead = Axis.named(fitted, None).at
    columns = [at for at in scaling.varying_columns if at == lead or len(np.unique(fitted.x[:, at])) > 2]
    return {fitted.inputs.names[at]: np.where(lone, np.nan, fitted.x[:, at]) for at in columns}


def _plan(fitted: Fitted, cuts: Sequence[float] | None, sides: Sequence[str]) -> Iterator[_Step]:
    positions = _positions(fitted)
    if fitted.scaling.radial and len(fitted.scaling.varying) > 1:
        sides = ("upper",)
    if cuts is None:
        cuts = CUTS if len(positions) <= MOST_INPUTS_FOR_ALL_CUTS else CUTS[1:2]
    for name, position in positions.items():
        yield from (_Step(name, position, cut) for cut in _distinct(fitted, position, cuts, sides))


def _distinct(fitted: Fitted, position: np.ndarray, shares: Any, sides: Sequence[str]) -> list[Cut]:
    """Tied inputs can make two cuts the same. Test rows are put in order of distance."""
    cuts = {(cut.side, len(cut.test)): cut for cut in cut_rows(position, shares, sides)}.values()
    outward = {"upper": sorted_rows(fitted, position), "lower": sorted_rows(fitted, -position)}
    return [cut._replace(test=outward[cut.side][np.isin(outward[cut.side], cut.test)]) for cut in cuts]


def _thinned(fitted: Fitted, step: _Step, stride: int) -> _Step:
    """A unit's rows are put together, so that the verdict sees how they miss together."""
    test, generator = step.cut.test, np.random.default_rng(len(step.cut.test))
    count = max(SCORED_ROWS, UNIT_ROWS * min(fitted.units.count, len(test)) if fitted.units else 0)
    blocks = np.split(test, max(stride, count) * 2 ** np.arange(6))
    test = np.concatenate([block[np.sort(generator.permutation(len(block))[:count])] for block in blocks])
    test = test[np.argsort(fitted.unit_of(fitted.x[test]), kind="stable")]
    return step._replace(cut=step.cut._replace(test=test))


def _run_all(model: Any, planned: list[_Step], level: float, origins: bool = False) -> Backtest:
    fitted, template = fitted_state(model), type(model)(**model._settings | {"progress": False})
    results: dict[str, list[pd.DataFrame]] = {"svi": [], "linearised": []}
    notes = []
    for step in tqdm(planned, "Backtesting", leave=False, disable=not wants_progress(model.progress)):
        where = f"{step.cut.side} end of {step.name} at {step.cut.share:.0%}"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                for method, rows in _run(template, fitted, step, level).items():
                    results[method].append(rows if origins else rows.drop(columns="origin"))
            except ValueError as error:
                notes.append(f"{where} was skipped: {error}")
        notes += [f"{where}: {w.message}" for w in caught if w.category is FitWarning]
        for other in (w for w in caught if w.category not in (FitWarning, DataWarning)):
            warnings.warn(other.message, stacklevel=3)
    svi, linearised = (pd.concat(frames) if frames else pd.DataFrame() for frames in results.values())
    return Backtest(svi, linearised, level, tuple(notes))


def _run(template: Any, fitted: Fitted, step: _Step, level: float) -> dict[str, pd.DataFrame]:
    (side, share, train, test), outward = step.cut, step.outward
    if len(train) < LEAST_TRAINING_ROWS:
        raise ValueError(f"only {len(train)} rows are left to fit")
    x, y = fitted.tables()
    model = clone(template).fit(x.iloc[train], y.iloc[train], **fitted.beside(train))
    last = train[outward[train].argmax()]
    distance = np.tile(outward[test] - outward[last], len(fitted.targets.columns))
    columns = {"input": step.name, "side": side, "cut": share, "distance": distance, "origin": step.position[last]}
    columns["beyond"] = distance / np.ptp(outward[train])
    if not fitted.classes:
        columns["line_crps"] = _line_scores(fitted, train, test)
    refit, beside = fitted_state(model), fitted.beside(test)
    hidden = refit.held_out(x.iloc[test], y.iloc[test], beside.get("trials"))
    return {
        method: scored(refit, hidden, level, method, beside.get("sigma")).assign(**columns)
        for method in ("svi", "linearised")[: 1 + step.linearise]
    }


def _line_scores(fitted: Fitted, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """One output after another. Each level of a category has its own offset, and each unit its own line.

    The line is spared the bad readings, or one of those would decide the comparison.
    """
    x, unit = fitted.x, fitted.unit_columns
    terms = [x[:, fitted.scaling.varying_columns]]
    terms += [x[:, [at]] == np.arange(len(c.levels)) for at, c in enumerate(fitted.inputs.columns) if at not in unit]
    units = fitted.unit_of(x) if unit else None
    each = ((y, is_sound(fitted, at)[train]) for at, y in enumerate(fitted.bounds.as_read(fitted.y).T))
    return np.concatenate([line_crps(np.hstack(terms), y, train[sound], test, units) for y, sound in each])
