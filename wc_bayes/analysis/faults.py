"""The bad readings and steps that a fit found, as tables and in words."""

import numpy as np
import pandas as pd

from wc_bayes.analysis.words import in_words
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.rings import EDGE

NAMED = 3


def set_aside_table(fitted: Fitted) -> pd.DataFrame:
    found, width = fitted.set_aside, len(fitted.inputs.columns)
    rows, output, position = (fitted.rows[:0], np.zeros(0, int), np.zeros(0, int)) if found is None else found[:3]
    parts = fitted.inputs.decode(rows[:, :width]), fitted.targets.decode(rows[:, width:])
    table = pd.concat(parts, axis=1).set_axis(fitted.inputs.names + fitted.targets.names, axis=1)
    if fitted.several_targets:
        table.insert(table.shape[1], "output", np.array(fitted.output_names)[output], allow_duplicates=True)
    return table.set_axis(pd.Index(position, name="row")) if (position >= 0).all() else table


def steps_table(fitted: Fitted) -> pd.DataFrame:
    """A step lies half way between the rows on either side of it."""
    scaling, rows = fitted.scaling, []
    for at, part in enumerate(fitted.posterior.outputs):
        if isinstance(forecaster := part.forecaster, ModalForecaster) and (steps := forecaster.form.all(Steps)[0]).at:
            places = (np.array(steps.at) + EDGE) * scaling.chain_ranges[steps.input]
            if not scaling.radial:
                column = fitted.inputs.columns[scaling.varying_columns[steps.input]]
                places = pd.Series(column.decode(places + scaling.low[scaling.varying[steps.input]])).tolist()
            with numerics():
                sizes = forecaster.step_sizes() * fitted.link.scale[at]
            rows += [
                (scaling.chain_names[steps.input], *pair, fitted.output_names[at])
                for pair in zip(places, sizes, strict=True)
            ]
    table = pd.DataFrame(rows, columns=["input", "at", "size", "output"])
    return table if fitted.several_targets else table.drop(columns="output")


def faults_in_words(fitted: Fitted) -> list[str]:
    """A sentence for the bad readings and one for the steps, where there are any."""
    lines = {
        "set aside": "set aside {}; set_aside_ lists them",
        "steps": "took as steps in the level: {}; steps_ lists them",
    }
    return [lines[name].format(text) for name, text in fault_facts(fitted).items()]


def fault_facts(fitted: Fitted) -> dict[str, str]:
    found = {}
    if (bad := fitted.set_aside) is not None:
        at = fitted.scaling.varying_columns[0]
        places = set_aside_table(fitted).iloc[:NAMED, at].tolist()
        values = bad.rows[np.arange(len(bad.rows)), len(fitted.inputs.columns) + bad.output].tolist()
        named = [
            f"{in_words(value)} at {fitted.inputs.names[at]} = {in_words(x)}"
            for value, x in zip(values, places, strict=False)
        ]
        count = "1 bad reading" if bad.total == 1 else f"{bad.total:,} bad readings"
        found["set aside"] = f"{count} of {fitted.n_rows:,} ({_listed(named, bad.total)})"
    if len(steps := steps_table(fitted)):
        named = [f"{step.size:+.3g} at {step.input} = {in_words(step.at)}" for step in steps[:NAMED].itertuples()]
        found["steps"] = _listed(named, len(steps))
    return found


def _listed(named: list[str], count: int) -> str:
    return ", ".join(named) + (", ..." if count > len(named) else "")
