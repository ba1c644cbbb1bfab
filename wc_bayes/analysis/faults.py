"""The bad readings and steps that a fit found, as tables and in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.analysis.words import in_words
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.posterior import OutputFit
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
    """A step lies half way between the rows on either side of it. In a panel, one with no `unit` is the fleet's."""
    rows, outputs = [], fitted.posterior.outputs
    for at, output in enumerate(outputs):
        scaling, own = (fitted.apart[at].scaling, output.alone) if fitted.apart else (fitted.scaling, output)
        for unit, steps, forecaster in _stepping(fitted, own):
            places = (np.array(steps.at) + EDGE) * scaling.chain_ranges[steps.input]
            if not scaling.radial:
                column = fitted.inputs.columns[scaling.varying_columns[steps.input]]
                places = pd.Series(column.decode(places + scaling.low[scaling.varying[steps.input]])).tolist()
            with numerics():
                sizes = forecaster.step_sizes() * fitted.link.scale[at]
            name = scaling.chain_names[steps.input]
            rows += [(name, *pair, fitted.output_names[at], unit) for pair in zip(places, sizes, strict=True)]
    table = pd.DataFrame(rows, columns=["input", "at", "size", "output", "unit"])
    return table.drop(
        columns=["output"] * (not fitted.several_targets) + ["unit"] * (not any(one.members for one in outputs))
    )


def _stepping(fitted: Fitted, output: OutputFit) -> Iterator[tuple[Any, Steps, ModalForecaster]]:
    """Each fit that has steps and mostly makes some unit's forecast, with that unit and the steps in the whole u."""
    own = [member for member in output.members if member.share > 0.5]
    levels = fitted.inputs.columns[fitted.unit or 0].levels
    if isinstance(shared := output.forecaster, ModalForecaster) and not 0 < len(own) == len(levels):
        yield from [(None, steps, shared) for steps in shared.form.all(Steps) if steps.at]
    for member in own:
        if (steps := member.forms.regressions[0].form.all(Steps)[0]).at:
            low, span = (part[steps.input] for part in member.window)
            placed = Steps(steps.input, tuple(low + span * (at + EDGE) for at in steps.at))
            yield levels[member.unit], placed, ModalForecaster(member.forms.lean(), member.guide)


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
