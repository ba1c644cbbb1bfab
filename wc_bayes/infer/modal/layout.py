"""The forms that the search starts from: their rings, and the parts that need no search."""

import numpy as np

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.bases import Basis, Dates, Waves
from wc_bayes.model.modal.clock import Clock
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets, Steps
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.positions import positions
from wc_bayes.model.modal.rings import ON_BORDER, Rings
from wc_bayes.model.modal.specification import CLOCKED_TRENDS, LATEST, REVERSION, SERIES_RINGS, Specification
from wc_bayes.model.rings import EDGE, ROWS_PER_VALUE, Observed, even_steps

# The trend of the forms that the search compares.
PRELIMINARY_TREND = "quadratic"
# Rings along a lone input, along one that a fleet's units have too, along a driver, and along a stress.
RINGS, FLEET_RINGS, DRIVER_RINGS, STRESS_RINGS = 32, 24, 8, 4
# Several inputs share this many, as the cost of a step is the cube of the total.
SHARED_RINGS, FEWEST_RINGS, MOST_OF_SEVERAL = 80, 4, 16
# A series that is too long for a ring at each step has that many at its end, and ever wider ones before.
FINE_RINGS, WIDENING = 32, 1.25
# More rows than are searched on are treated as a series of up to this many steps.
MOST_STEPS = 2**13
MOST_WEIGHTS = 1500
# Numbers in the statistics of a fleet's units: 400 MB.
MOST_UNIT_SUMS = 5 * 10**7


def series_steps(rows: Observed, spec: Specification) -> int | None:
    """The steps that span a lone input, if there is about one row at each."""
    u = rows.points.u[:, spec.lead]
    if len(spec.with_rings) > 1 or rows.weight.sum() > ROWS_PER_VALUE * len(np.unique(u)):
        return None
    if spec.n_rows > rows.weight.sum():
        return round(1 / spec.step) if even_steps(np.sort(u)[-LATEST:]) and spec.step * spec.n_rows > 1 / 3 else None
    steps = even_steps(u)
    return steps if steps and steps < 3 * len(u) else None


def first_forms(rows: Observed, spec: Specification, log_spans: np.ndarray | None = None) -> list[Form]:
    """With nothing that is searched for: one for the inputs as they are, and one for any logarithms of them.

    Those are all that are offered, unless `log_spans` picks some.
    """
    u, alone = rows.points.u, len(spec.with_rings) == 1
    shared = int(np.clip(SHARED_RINGS // u.shape[1], FEWEST_RINGS, MOST_OF_SEVERAL))
    most = spec.n_rings or (shared if not alone else FLEET_RINGS if spec.n_units else RINGS)
    if spec.censored is not None and not spec.n_rings:
        # Censored rows are not among these. They may be all that there is at one end, and say nothing of the noise.
        most = int(np.clip(len(u) // (2 * u.shape[1]), 2, most))
    even, is_even = np.linspace(-EDGE, EDGE, most + 1), spec.n_rings or spec.censored is not None
    plain = [Rings(at, even if is_even else _on_steps(u[:, at], most)) for at in spec.with_rings]
    if alone and not (is_even or spec.n_units):
        steps = series_steps(rows, spec)
        if spec.n_rows > rows.weight.sum():
            places = _graded(steps or min(spec.n_rows // 4, MOST_STEPS))
            plain = [Rings(spec.lead, places / places[-1] - EDGE)]
        elif steps:
            plain = [Rings(spec.lead, _at_steps(u[:, spec.lead], _graded(steps)))]
    plain = [own._replace(on_rows=_on_borders(u[:, own.input], own.borders)) for own in plain]
    found = [_form(rows, spec, plain, 0 * spec.log_spans)]
    for spans in [spec.log_spans] * bool(spec.log_spans.any()) if log_spans is None else [log_spans]:
        logged = [Rings(own.input, even, float(span)) if (span := spans[own.input]) else own for own in plain]
        found.append(_form(rows, spec, logged, spans))
    return found


def has_room(form: Form, spec: Specification) -> bool:
    return _n_needed(form) <= MOST_WEIGHTS and _n_unit_sums(form, spec) <= MOST_UNIT_SUMS


def _n_needed(form: Form) -> int:
    return form.n_weights - sum(part.size for part in (*form.cycles, *form.effects))


def _n_unit_sums(form: Form, spec: Specification) -> int:
    return spec.n_units and spec.n_units * form.trend_along(spec.lead).size * form.n_weights


def check_size(form: Form, spec: Specification) -> None:
    if (size := _n_needed(form)) > MOST_WEIGHTS:
        raise ValueError(
            f"these rings, inputs and category levels need {size:,} weights, and the limit is {MOST_WEIGHTS:,}; "
            "lower n_rings, or group the levels"
        )
    if _n_unit_sums(form, spec) > MOST_UNIT_SUMS:
        raise ValueError(
            f"{spec.n_units:,} units, with {form.n_weights:,} weights for their shared curve, need more than "
            f"{MOST_UNIT_SUMS:,} sums; lower n_rings, set periods=[], or fit the units in groups"
        )


def _form(rows: Observed, spec: Specification, rings: list[Rings], log_spans: np.ndarray) -> Form:
    n_states, alone = max(trend.n_shapes for trend in (TRENDS[PRELIMINARY_TREND], *spec.trends)), len(rings) == 1
    formula, link = spec.formula or (None, Warp())
    axis = np.eye(len(log_spans) + 1)[spec.lead] if alone else _noise_axis(rows, log_spans)
    return Form(
        Noise(axis, log_spans),
        link,
        spec.days,
        trends=tuple(
            LocalTrend(one, spec.anchors[one.input], spec.reversion, PRELIMINARY_TREND, n_states, alone)
            for one in rings
        ),
        steps=Steps(spec.lead),
        intercept=None if formula else Intercept(spec.n_tilts),
        offsets=Offsets(spec.n_offsets) if spec.n_offsets else None,
        drivers=tuple(
            Driver(Rings(at, _on_steps(rows.points.u[:, at], DRIVER_RINGS)), bool(formula)) for at in spec.drivers
        ),
        effects=() if spec.holidays is None else holiday_effects(spec.holidays, spec),
        formula=formula,
    )


def clocked_form(rows: Observed, spec: Specification, clock: Clock, link: Warp) -> Form:
    """One local trend along the clock's readings. Each stress may also add a little by itself."""
    n_states, u = max(trend.n_shapes for trend in CLOCKED_TRENDS), rows.points.u
    borders = np.linspace(-EDGE, EDGE, (spec.n_rings or (FLEET_RINGS if spec.n_units else RINGS)) + 1)
    return Form(
        Noise(np.zeros(u.shape[1] + 1), 0 * spec.log_spans, clock=clock),
        link,
        spec.days,
        trends=(
            LocalTrend(Rings(clock.input, borders, clock=clock), 0.0, REVERSION, PRELIMINARY_TREND, n_states, False),
        ),
        steps=Steps(spec.lead),
        intercept=Intercept(),
        offsets=Offsets(spec.n_offsets) if spec.n_offsets else None,
        drivers=tuple(
            Driver(Rings(at, _on_steps(u[:, at], STRESS_RINGS)), at in clock.stresses)
            for at in range(u.shape[1])
            if at != clock.input
        ),
    )


def holiday_effects(each: Dates, spec: Specification) -> tuple[Effect, ...]:
    """What they all share, what each does beyond that, and the same for the days around them."""
    every, around = each._replace(kinds=0 * each.kinds), np.array([-2, -1, 1, 2] if each.span == 1 else [-1, 1])
    found: dict[str, tuple[Basis, ...]]
    found = {"holidays": (every,), "days around holidays": (every._replace(shifts=around),)}
    if each.kinds.any():
        found |= {"each holiday": (each,), "days around each holiday": (each._replace(shifts=np.array([-1, 1])),)}
    if 0 < spec.step_days < 0.3:
        found |= {"the day on holidays": (every, Waves(each.input, "day", min(int(0.5 / spec.step_days), 6)))}
    return tuple(Effect(factors, name, "holiday", "") for name, factors in found.items())


def _on_borders(u: np.ndarray, borders: np.ndarray) -> bool:
    places = np.interp(u, borders, np.arange(len(borders)))
    return bool(np.abs(places - np.round(places)).max() < ON_BORDER)


def _on_steps(u: np.ndarray, most: int) -> np.ndarray:
    steps = even_steps(u) if np.ptp(u) else None
    return _at_steps(u, np.arange(steps + 1)) if steps and steps <= most else np.linspace(-EDGE, EDGE, most + 1)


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


def _noise_axis(rows: Observed, log_spans: np.ndarray) -> np.ndarray:
    """With several inputs, the direction in which y changes, since noise mostly follows its level."""
    places = positions(rows.points.u, log_spans)
    matrix, y = np.column_stack([places, np.ones(len(places))]), rows.y[:, 0]
    y = np.clip(y, *np.quantile(y, [0.01, 0.99]))
    slopes = np.linalg.solve(matrix.T * rows.weight @ matrix + 0.01 * np.eye(len(matrix.T)), rows.weight * y @ matrix)[
        :-1
    ]
    along = places @ slopes
    return np.append(slopes, -(along.min() + along.max()) / 2) / max(np.ptp(along), 1e-9)
