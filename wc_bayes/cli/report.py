"""`wc-bayes report`."""

import sys
from argparse import Namespace

from wc_bayes.analysis.axis import Axis
from wc_bayes.cli.fit import fit_file
from wc_bayes.cli.process import tell
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import fitted_state


def report(arguments: Namespace) -> None:
    from wc_bayes.report import write_report

    level = checked_level(arguments.level)
    model = fit_file(arguments, classes=False)
    to = Axis.named(fitted_state(model), None).option(arguments.to, "--to", arguments.date_order)
    verdict = write_report(model, arguments.out, level=level, to=to, limit=arguments.limit)
    sys.stdout.buffer.write(f"{verdict}\n".encode())
    tell(f"Wrote {arguments.out}")
