"""A panel's table, as its fit takes it and as its model keeps it."""

import numpy as np

from wc_bayes.infer.modal.output import Aside
from wc_bayes.infer.panel.fit import fit_panel
from wc_bayes.infer.panel.prepared import Origins
from wc_bayes.infer.svi import Run
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.posterior import Posterior
from wc_bayes.names import match_name
from wc_bayes.settings import Settings
from wc_bayes.tables.rows import Rows
from wc_bayes.tables.survey import SAMPLE_ROWS
from wc_bayes.tables.training import ScaledRows
from wc_bayes.tables.units import Units

# All of a panel's rows are held at once. A larger table is fitted as a fleet, which needs only sums.
MOST_ROWS = 2 * 10**7


def may_be_panel(settings: Settings, rows: Rows) -> bool:
    """A formula, and a likelihood that accounts for all the scatter, are on one scale for all the units. A panel's
    cycles are all of its dates."""
    inputs, periods = rows.encoder.inputs, settings.periods if isinstance(settings.periods, dict) else {}
    try:
        for name in (name for name, own in periods.items() if np.size(own)):
            match_name(str(name), [inputs.names[inputs.lead or 0]])
    except ValueError:
        return False
    return rows.survey.n_rows <= MOST_ROWS and settings.likelihood == "normal" and not callable(settings.trend)


def panel_posterior(
    training: ScaledRows, table: np.ndarray, spec: Specification, run: Run, engine: str
) -> tuple[Posterior, list[Aside]]:
    """`table` has all the rows, in the user's units."""
    scaling, link = training.scaler.scaling, training.scaler.link
    assert link is not None
    targets = table[:, len(scaling.inputs.columns) :][:, : len(link.scale)]
    of_inputs = scaling.axis_u(np.zeros((1, len(scaling.low))))[0]
    ones = (targets == np.round(targets)).all(axis=0) / link.scale
    origins = [
        Origins(float(zero), float(one), of_inputs)
        for zero, one in zip(link.standardise(np.zeros(1)), ones, strict=True)
    ]
    return fit_panel(training, training.scaler(table, np.ones(len(table))), spec, origins, run, engine)


def whole_series(table: np.ndarray, units: Units, along: int) -> np.ndarray:
    """The rows that a model keeps of a large panel: some series whole, and then the last row of each.

    They are spread evenly over the series' sizes. Of one that is too long for that, its latest rows are kept.
    """
    codes = units.codes(table)
    table = table[order := np.lexsort((table[:, along], codes))]
    codes = codes[order]
    present, counts = np.unique(codes, return_counts=True)
    last, room = np.cumsum(counts) - 1, max(SAMPLE_ROWS - len(present), SAMPLE_ROWS // 2)
    n_kept = int(np.clip(room // counts.mean(), min(4, len(present)), len(present)))
    sizes = np.add.reduceat(np.nan_to_num(table[:, len(units.inputs.columns)]), last + 1 - counts) / counts
    chosen = np.zeros(len(present), bool)
    chosen[np.argsort(sizes, kind="stable")[np.linspace(0, len(present) - 1, n_kept).round().astype(int)]] = True
    from_end = np.repeat(last, counts) - np.arange(len(table))
    wanted = np.flatnonzero(np.repeat(chosen, counts) & (from_end > 0))
    wanted = np.sort(wanted[np.argsort(from_end[wanted], kind="stable")[:room]])
    return table[np.append(wanted, last)]
