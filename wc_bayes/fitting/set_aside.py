"""The rows that a fit set aside as bad readings, in the user's units."""

from functools import partial
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.modal.output import Aside
from wc_bayes.tables.training import ScaledRows, Scaler

# Of more bad readings than this, the rest are only counted.
MOST_LISTED = 10_000


class SetAside(NamedTuple):
    """`rows` are inputs and then targets. Each is bad in one `output`, and stood at `position`, or -1 if unknown."""

    rows: np.ndarray
    output: np.ndarray
    position: np.ndarray
    total: int

    def of_output(self, at: int, n_inputs: int) -> "SetAside | None":
        """Its `total` counts only those that are listed."""
        own = self.output == at
        rows = self.rows[own][:, [*range(n_inputs), n_inputs + at]]
        return SetAside(rows, 0 * self.output[own], self.position[own], len(rows)) if len(rows) else None


def list_set_aside(training: ScaledRows, asides: list[Aside]) -> SetAside | None:
    if not any(aside.total for aside in asides):
        return None
    rows, position = zip(*(_of_output(training, at, aside) for at, aside in enumerate(asides)), strict=True)
    width = rows[0].shape[1] - training.scaler.has_sigma
    output = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return SetAside(np.concatenate(rows)[:, :width], output, np.concatenate(position), sum(one.total for one in asides))


def _of_output(training: ScaledRows, output: int, aside: Aside) -> tuple[np.ndarray, np.ndarray]:
    survey = training.rows.survey
    sample, weight = training.unscaled
    if survey.ordered is not None and survey.positions is not None:
        # The sample is these same rows, sorted and without repeats.
        order = np.lexsort(survey.ordered.T[::-1])
        bad = np.sort(order[np.repeat(aside.in_sample, weight.astype(int))])
        return survey.ordered[bad], survey.positions[bad]
    if aside.tell is None or not aside.total:
        rows = np.repeat(
            sample, np.minimum(weight * aside.in_sample * bool(aside.total), MOST_LISTED).astype(int), axis=0
        )[:MOST_LISTED]
    else:
        rows = training.rows.reduce(partial(_bad_rows, training.scaler, output, aside), _first)
    return rows, np.full(len(rows), -1)


def _bad_rows(scaler: Scaler, output: int, aside: Aside, rows: np.ndarray, weight: np.ndarray) -> np.ndarray:
    assert aside.tell is not None
    return _first(rows[aside.tell(scaler(rows, weight).output(output))], rows[:0])


def _first(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    rows = np.concatenate([some, others])
    return rows[np.lexsort(rows.T[::-1])[:MOST_LISTED]]
