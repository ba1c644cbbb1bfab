"""What is fixed before the search, and the rings that follow from it."""

from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.calendar import YEAR
from wc_bayes.model.modal.layout import N_STATES, Layout
from wc_bayes.model.rings import EDGE, Observed, even_steps

# Rings in a lone chain, and in one that a fleet's units have too. Cycles need none.
RINGS, FLEET_RINGS = 32, 24
# Several chains share this many, as the cost of a step is the cube of the total.
SHARED_RINGS, FEWEST_RINGS, MOST_OF_SEVERAL = 80, 4, 16
# A series has a ring for each step, up to this many. A longer one has them so only at its end, and wider before.
SERIES_RINGS, FINE_RINGS, WIDENING = 126, 32, 1.25
# More rows than are searched on are treated as a series of up to this many steps.
MOST_STEPS = 2**13
# Up to this many rows for each distinct value of an input count as one at each.
ROWS_PER_VALUE = 1.1
MOST_WEIGHTS = 1500
# Numbers in the sums of a fleet's units: 400 MB.
MOST_UNIT_SUMS = 5 * 10**7
# A change of slope lasts about a quarter of the range; in a long series of dates, about three years.
REVERSION, SLOPE_YEARS, FASTEST_REVERSION = 4.0, 3.0, 12.0


class Brief(NamedTuple):
    """None leaves a choice to the data.

    Attributes:
        anchors, log_spans, days, is_offset: As in `Layout`. A log span is 0 where no logarithm is offered.
        n_rows: All the rows, of which the search sees a sample.
        zeros: For each output, where zero lies on the standardised scale; NaN where no logarithm is offered.
        frequencies: Pairs of a chain and its cycles per range.
        known_scale: Whether the error bars are the noise itself.
    """

    anchors: np.ndarray
    log_spans: np.ndarray
    days: np.ndarray
    is_offset: np.ndarray
    n_rows: int
    zeros: np.ndarray
    n_units: int = 0
    unit_chain: int = 0
    n_rings: int | None = None
    trend: str | None = None
    frequencies: list[tuple[int, float]] | None = None
    beta: float = 0.0
    known_scale: bool = False

    @property
    def years(self) -> float:
        return float(np.ptp(self.days[0])) / YEAR

    @property
    def reversion(self) -> float:
        return float(np.clip(self.years / SLOPE_YEARS, REVERSION, FASTEST_REVERSION))


def series_steps(rows: Observed) -> int | None:
    """The steps that span a lone input, if there is about one row at each."""
    u = rows.points.u
    if u.shape[1] > 1 or rows.weight.sum() > ROWS_PER_VALUE * len(np.unique(u)):
        return None
    steps = even_steps(u[:, 0])
    return steps if steps and steps < 3 * len(u) else None


def layouts(rows: Observed, brief: Brief) -> list[Layout]:
    """With no cycles or steps: one for the inputs as they are, and one for their logarithms if any has one."""
    u = rows.points.u
    shared = int(np.clip(SHARED_RINGS // u.shape[1], FEWEST_RINGS, MOST_OF_SEVERAL))
    most = brief.n_rings or (shared if u.shape[1] > 1 else FLEET_RINGS if brief.n_units else RINGS)
    even = np.linspace(-EDGE, EDGE, most + 1)
    borders = [even if brief.n_rings else _on_steps(chain, most, even) for chain in u.T]
    if u.shape[1] == 1 and not (brief.n_rings or brief.n_units):
        if steps := series_steps(rows):
            borders = [_at_steps(u[:, 0], _graded(steps))]
        elif brief.n_rows > rows.weight.sum():
            places = _graded(min(brief.n_rows // 4, MOST_STEPS))
            borders = [places / places[-1] - EDGE]
    found = [Layout(tuple(borders), brief.anchors, 0 * brief.log_spans, brief.is_offset, np.zeros(0), brief.days)]
    if brief.log_spans.any():
        logged = tuple(even if span else own for span, own in zip(brief.log_spans, borders, strict=True))
        found.append(found[0]._replace(borders=logged, log_span=brief.log_spans))
    check_size(found[0], brief)
    return [layout._replace(noise_axis=_noise_axis(layout.positions(u), rows)) for layout in found]


def check_size(layout: Layout, brief: Brief) -> None:
    if (size := layout.cycle_start(0)) > MOST_WEIGHTS:
        raise ValueError(
            f"these rings, inputs and category levels need {size:,} weights, and the limit is {MOST_WEIGHTS:,}; "
            "lower n_rings, or group the levels"
        )
    if brief.n_units * (N_STATES + len(layout.borders[brief.unit_chain])) * layout.n_weights > MOST_UNIT_SUMS:
        raise ValueError(
            f"{brief.n_units:,} units, with {layout.n_weights:,} weights for their shared curve, need more than "
            f"{MOST_UNIT_SUMS:,} sums; lower n_rings, set periods=[], or fit the units in groups"
        )


def _on_steps(u: np.ndarray, most: int, otherwise: np.ndarray) -> np.ndarray:
    steps = even_steps(u)
    return _at_steps(u, np.arange(steps + 1)) if steps and steps <= most else otherwise


def _at_steps(u: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Borders at these numbers of steps, on the rows' own values, since months are of unequal length."""
    values = np.unique(u)
    counted = np.append(0, np.cumsum(np.round(np.diff(values) * places[-1] / np.ptp(values))))
    borders = np.interp(places, counted * places[-1] / counted[-1], values)
    # A sample may lack the outermost rows.
    return np.concatenate([[-EDGE], borders[1:-1], [EDGE]])


def _graded(steps: int) -> np.ndarray:
    """Borders counted in steps, from 0 to `steps`."""
    if steps <= SERIES_RINGS:
        return np.arange(steps + 1)
    growing = np.ceil(WIDENING ** np.maximum(np.arange(SERIES_RINGS - 14) - FINE_RINGS + 1, 0))
    widest = steps / len(growing)
    while np.minimum(growing, np.ceil(widest)).sum() < steps:
        widest *= 1.05
    back = np.append(0, np.cumsum(np.minimum(growing, np.ceil(widest))))
    return np.append(0, steps - back[back < steps - widest / 2][::-1])


def _noise_axis(positions: np.ndarray, rows: Observed) -> np.ndarray:
    """With several inputs, the direction in which y changes, since noise mostly follows its level."""
    if positions.shape[1] == 1:
        return np.array([1.0, 0.0])
    matrix, y = np.column_stack([positions, np.ones(len(positions))]), rows.y[:, 0]
    y = np.clip(y, *np.quantile(y, [0.01, 0.99]))
    slopes = np.linalg.solve(matrix.T * rows.weight @ matrix + 0.01 * np.eye(len(matrix.T)), rows.weight * y @ matrix)[
        :-1
    ]
    along = positions @ slopes
    return np.append(slopes, -(along.min() + along.max()) / 2) / max(np.ptp(along), 1e-9)
