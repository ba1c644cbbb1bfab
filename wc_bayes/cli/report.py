"""`wc-bayes report`."""

import sys
from argparse import Namespace

from wc_bayes.cli.fit import fit_file
from wc_bayes.cli.process import tell
from wc_bayes.fitting.checks import checked_level


def report(arguments: Namespace) -> None:
    from wc_bayes.report import write_report

    level = checked_level(arguments.level)
    verdict = write_report(fit_file(arguments, classes=False), arguments.out, level=level)
    sys.stdout.buffer.write(f"{verdict}\n".encode())
    tell(f"Wrote {arguments.out}")
