"""Test rows: readings that the fit has not seen, scored beside the model's own joint draws of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.chance import Chance, Replicates
from wc_bayes.analysis.joint import in_blocks
from wc_bayes.analysis.scores import scored
from wc_bayes.analysis.training_rows import last_values, row_index
from wc_bayes.errors import warn_data
from wc_bayes.fitting.fitted import Fitted, HeldOut
from wc_bayes.tables.columns import as_frame
from wc_bayes.tables.rows import error_bars
from wc_bayes.tables.sources import in_memory, with_column

# Draws of the readings, and the most rows that are drawn. Of more rows, a random sample is.
DRAWS, MOST_DRAWN = 1000, 20_000
# A test row can be told for a training row if this share of those are distinct.
DISTINCT = 0.9


class Given(NamedTuple):
    """The complete test rows, with any error bars of theirs, and the label of each one's unit."""

    held: HeldOut
    sigma: np.ndarray | None
    units: np.ndarray


class NewRows(NamedTuple):
    """The test rows of one output, in order of unit and then along the axis.

    Attributes:
        rows: As from `score_rows`, under their positions. They also have the `median`, their `unit`'s label, their
            `position` along the axis, their signed `distance` past their unit's data, and their `error`: the
            departure from the median, which is -1 at the interval's lower end and 1 at its upper.
        x: Their encoded inputs.
        drawn: The positions of the rows that `chance` and `errors` are for.
        errors: (draws, drawn rows): the `error` of each draw.
    """

    axis: Axis
    level: float
    rows: pd.DataFrame
    linearised: pd.DataFrame
    x: np.ndarray
    drawn: np.ndarray
    chance: Chance
    errors: np.ndarray


def read_test(axis: Axis, test: Any) -> Given:
    """From (X, y); or (X, y, trials) for a binomial model, or (X, y, sigma) for one that was fitted with error bars."""
    fitted = axis.fitted
    (frame, y), third = in_memory(*test[:2]), test[2] if len(test) > 2 else None
    if third is None and fitted.trials is not None:
        raise ValueError("how far a share may stray rests on its trials; give test=(X, successes, trials), or --trials")
    if third is not None and not fitted.beside(slice(0)):
        raise ValueError("this model was fitted without error bars or trials, so the test rows cannot have them")
    try:
        held, sigma = fitted.held_out(frame, y, None if fitted.trials is None else third), None
    except ValueError as error:
        raise ValueError(f"in the test rows, {error}") from None
    if third is not None and fitted.trials is None:
        sigma = error_bars(with_column(frame, y, third, "sigma").iloc[:, -1])[held.kept]
        if np.isnan(sigma).any():
            raise ValueError(f"test row {held.labels[np.isnan(sigma).argmax()]} has no error bar; fill it in")
    if missing := int(np.sum(~held.kept)):
        warn_data(f"{missing:,} of the {len(frame):,} test rows lack an input or the reading, and were left out")
    given = Given(held, sigma, _unit_labels(fitted, as_frame(frame)[held.kept], held.x))
    if (old := _are_training_rows(axis, held)).all():
        raise ValueError("the model was fitted on these test rows, so they cannot test it; give rows that came later")
    if old.any():
        warn_data(
            f"{old.sum():,} of the {len(old):,} test rows are ones that the model was fitted on, and were left out"
        )
    return _taken(given, ~old)


def new_rows(axis: Axis, given: Given, column: int, output: int, level: float) -> NewRows | None:
    """For the axis' model's `output`, which is this `column` of the given readings. None if there is no reading."""
    fitted, x = axis.fitted, given.held.x
    order = np.lexsort([x[:, axis.at], fitted.unit_of(x)])
    if not len(order := order[~np.isnan(given.held.y[order, column])]):
        return None
    held, sigma, units = _taken(given, order)
    y = np.full((len(order), len(fitted.output_names)), np.nan)
    y[:, output] = held.y[:, column]
    held = held._replace(y=y, labels=pd.RangeIndex(len(y)))
    rows, linearised = (
        scored(fitted, held, level, method, sigma, median=True).drop(columns="output", errors="ignore")
        for method in ("svi", "linearised")
    )
    position = held.x[:, axis.at]
    edge = np.clip(position, axis.low, _edges(axis, held.x))
    rows = rows.assign(unit=units, position=position, distance=np.sign(position - edge) * axis.distance(edge, position))
    rows["error"] = _error(fitted, rows["y"].to_numpy(), rows)
    generator = np.random.default_rng(fitted.seed)
    drawn = np.sort(generator.permutation(len(rows))[:MOST_DRAWN])
    points, own = fitted.points(held.x)._replace(sigma=sigma, trials=held.trials).take(drawn), rows.iloc[drawn]
    blocks = in_blocks(fitted, points, DRAWS, generator, noise=True)
    readings = np.concatenate([fitted.bounds.as_read(block[..., output]) for block in blocks])
    chance = Chance(own, Replicates.of(readings, own["lower"].to_numpy(), own["upper"].to_numpy()))
    errors = np.array([_error(fitted, one, own) for one in readings], np.float32)
    return NewRows(axis, level, rows, linearised, held.x, drawn, chance, errors)


def _error(fitted: Fitted, y: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    """As in `NewRows`, so that a value is outside its interval just where this is over 1 in size."""
    lower, median, upper = (rows[name].to_numpy() for name in ("lower", "median", "upper"))
    # An interval may end at its median, as one for small counts does.
    whole = fitted.bounds.whole or fitted.likelihood.whole
    least = np.maximum((upper - lower) / 8, 1.0 if whole and fitted.trials is None else 1e-6 * fitted.link.scale.min())
    below, above = (np.maximum(reach, least) for reach in (median - lower, upper - median))
    return np.where(y > median, 1 + (y - upper) / above, np.where(y < median, (y - lower) / below - 1, 0))


def _edges(axis: Axis, x: np.ndarray) -> np.ndarray:
    """Where the data of each row's unit end. For a new unit, that is where all the data do."""
    fitted = axis.fitted
    own = last_values(fitted, axis.at, fitted.unit_of(x)) if fitted.units else np.full(len(x), np.nan)
    return np.nan_to_num(own, nan=axis.high)


def _are_training_rows(axis: Axis, held: HeldOut) -> np.ndarray:
    """A log that has grown still has its old rows. They would flatter the intervals.

    Where the model kept only a sample and that recurs here, all the rows that do not lie past the data count as old.
    """
    fitted = axis.fitted
    kept, asked = row_index(fitted.rows), row_index(np.hstack([held.x, held.y]))
    same, position = np.asarray(asked.isin(kept)), held.x[:, axis.at]
    inside = (axis.low <= position) & (position <= _edges(axis, held.x))
    if kept.nunique() < DISTINCT * len(kept) or same.sum() <= inside.sum() * len(kept) / fitted.n_rows / 2:
        return np.zeros(len(same), bool)
    return inside if axis.sampled else same


def _unit_labels(fitted: Fitted, frame: pd.DataFrame, x: np.ndarray) -> np.ndarray:
    """As the model knows them, or for a new unit as the table has them."""
    if fitted.units is None:
        return np.full(len(x), "", object)
    named, codes = fitted.inputs.select(frame).iloc[:, list(fitted.unit_columns)], fitted.unit_of(x)
    distinct, first, back = np.unique(codes, return_index=True, return_inverse=True)
    labels = [
        str(fitted.units.labels[code]) if code < fitted.units.count else " / ".join(map(str, named.iloc[row]))
        for code, row in zip(distinct, first, strict=True)
    ]
    return np.array(labels, object)[back]


def _taken(given: Given, rows: np.ndarray) -> Given:
    (x, y, labels, trials, kept), sigma, units = given
    held = HeldOut(x[rows], y[rows], labels[rows], None if trials is None else trials[rows], kept)
    return Given(held, None if sigma is None else sigma[rows], units[rows])
