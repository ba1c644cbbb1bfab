"""`wc-bayes when`."""

import sys
from argparse import Namespace

import pandas as pd

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.crossings import crossing
from wc_bayes.analysis.words import in_words
from wc_bayes.cli.process import tell
from wc_bayes.estimator.loading import load
from wc_bayes.files.options import ReadOptions
from wc_bayes.files.output import write_csv
from wc_bayes.files.reader import open_table
from wc_bayes.fitting.fitted import fitted_state


def when(arguments: Namespace) -> None:
    fitted = fitted_state(load(arguments.model))
    axis = Axis.named(fitted, arguments.along)
    start = axis.option(arguments.start, "--from", arguments.date_order)
    stop = axis.option(arguments.to, "--to", arguments.date_order)
    given = None if arguments.data is None else _other_inputs(axis, arguments)
    options = {"along": arguments.along, "level": arguments.level, "noise": arguments.noise}
    found = crossing(fitted, arguments.limit, given, start=start, stop=stop, **options)
    table = found.table
    if given is None:
        given = table.index.to_frame() if any(table.index.names) else table[[]]
    given = given.rename(columns={name: f"input_{name}" for name in table.columns})
    write_csv(pd.concat([given, table], axis=1), sys.stdout.buffer)
    if (table["probability"] < 1).any():
        tell(f"The probability is that of reaching the limit by {in_words(axis.decode([found.stop])[0])}; see --to.")
    if missing := int(table["probability"].isna().sum()):
        tell(f"wc-bayes: warning: {missing:,} row(s) have a missing input, and were left blank")


def _other_inputs(axis: Axis, arguments: Namespace) -> pd.DataFrame:
    inputs = axis.fitted.inputs
    kinds = {column.name: column.kind for column in inputs.columns if column is not axis.column}
    if not kinds:
        raise ValueError("DATA gives the other inputs, and this model has only one; leave it out")
    with open_table(arguments.data, ReadOptions.from_arguments(arguments)) as table:
        if not inputs.named and len(table.names) == len(kinds):
            kinds = dict(zip(table.names, kinds.values(), strict=True))
        return pd.concat(table.chunks(list(kinds), kinds=kinds), ignore_index=True)
