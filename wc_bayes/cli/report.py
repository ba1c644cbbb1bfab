"""`wc-bayes report`."""

import sys
from argparse import Namespace

import pandas as pd

from wc_bayes.analysis.ahead import read_held
from wc_bayes.analysis.axis import Axis
from wc_bayes.cli.fit import fit_file
from wc_bayes.cli.given import at_values, input_chunks
from wc_bayes.cli.process import tell
from wc_bayes.files.output import check_output
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.tables.grid import read_value


def report(arguments: Namespace) -> None:
    from wc_bayes.report import write_report
    from wc_bayes.report.question import axis_for

    level = checked_level(arguments.level)
    if arguments.future is not None:
        check_output(arguments.out, arguments.future)
    model = fit_file(arguments, classes=False)
    fitted = fitted_state(model)
    at = at_values(fitted, arguments)
    held, future = read_held(fitted, at), None
    if arguments.future is not None:
        future = pd.concat(
            list(input_chunks(fitted, arguments.future, held, arguments)) or [pd.DataFrame(columns=fitted.inputs.names)]
        )

    def read_to(axis: Axis) -> float:
        return read_value(axis.column, arguments.to, "--to", arguments.date_order)

    axis = axis_for(fitted, None if arguments.to is None else read_to, held)
    to = axis.option(arguments.to, "--to", arguments.date_order)
    verdict = write_report(
        model,
        arguments.out,
        level=level,
        to=to,
        limit=arguments.limit,
        steps=arguments.steps,
        at=at,
        future=future,
        noise=arguments.noise,
    )
    sys.stdout.buffer.write(f"{verdict}\n".encode())
    tell(f"Wrote {arguments.out}")
