"""`wc-bayes report`."""

import sys
from argparse import Namespace

from wc_bayes.analysis.axis import Axis
from wc_bayes.cli.fit import fit_file
from wc_bayes.cli.process import tell
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.tables.grid import read_value


def report(arguments: Namespace) -> None:
    from wc_bayes.report import write_report
    from wc_bayes.report.answer import axis_for

    level = checked_level(arguments.level)
    model = fit_file(arguments, classes=False)

    def read_to(axis: Axis) -> float:
        return read_value(axis.column, arguments.to, "--to", arguments.date_order)

    axis = axis_for(fitted_state(model), None if arguments.to is None else read_to)
    to = axis.option(arguments.to, "--to", arguments.date_order)
    verdict = write_report(model, arguments.out, level=level, to=to, limit=arguments.limit)
    sys.stdout.buffer.write(f"{verdict}\n".encode())
    tell(f"Wrote {arguments.out}")
