"""The `wc-bayes` command: its arguments, and how it reports. Each command has a module, imported on demand."""

import argparse
import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from wc_bayes import __version__
from wc_bayes.errors import DataWarning, FitWarning
from wc_bayes.files.options import add_read_arguments
from wc_bayes.settings import describe_settings

EXAMPLES = """examples:
  wc-bayes demo
  wc-bayes fit wear.csv --target depth --input hours --out model.npz
  wc-bayes predict model.npz --to 5000
  wc-bayes predict model.npz --steps 12 --at price=4.5
  wc-bayes predict model.npz --steps 3 --at price=4.5 --total --by region
  wc-bayes when model.npz --limit 2.5
  wc-bayes when model.npz --limit 2.5 --within 1000
  wc-bayes report wear.csv --target depth --input hours --out report.html
  wc-bayes report model.npz --test new_rows.csv --out watch.html"""
DATA_HELP = "a CSV, TSV, text, xlsx or Parquet file, or - for standard input"
LIMIT_HELP = "a value of the target, or TARGET=VALUE if there are several"
# A warning that points to an attribute, which only Python has.
LISTED = re.compile(r"\w+_ lists them$")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"wc-bayes: error: {message}; see `{self.prog} --help`\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="wc-bayes",
        description="Predict beyond the range of the data, with intervals that hold there.",
        epilog=EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"wc-bayes {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", epilog=epilog)

    settings = f"settings, for --set and recipes:\n{describe_settings()}"
    demo = command("demo", "forecast CO2 from 1992 on, and write a plot, a table, a model and a report")
    demo.add_argument("--out", default="wc-bayes-demo", metavar="DIR", help="the folder to write to (%(default)s)")

    fit = command("fit", "fit a model to a file, and save it", settings)
    _add_fit_arguments(fit, "MODEL", "the model file to write, such as model.npz")
    fit.add_argument("--classify", action="store_true", help="the target holds classes, and not amounts")

    predict = command("predict", "predict with a saved model, and write CSV")
    predict.add_argument("model", metavar="MODEL", help="a file from `wc-bayes fit`")
    predict.add_argument("data", nargs="?", metavar="DATA", help=f"the rows to predict: {DATA_HELP}")
    predict.add_argument("--to", metavar="VALUE", help="or predict from the end of the data to this number or date")
    predict.add_argument("--rows", type=int, metavar="N", help="rows for --to (the data's own spacing, or 50)")
    predict.add_argument("--total", action="store_true", help="give the sum over the rows, with its interval")
    predict.add_argument(
        "--by", action="append", default=[], metavar="COLUMN", help="a total for each value of this column; repeatable"
    )
    predict.add_argument("--every", metavar="PERIOD", help="a total for each day, week, month, ...: D, W, M, Q or Y")

    when = command("when", "find where a saved model's curve first reaches a limit, and write CSV")
    when.add_argument("model", metavar="MODEL", help="a file from `wc-bayes fit`")
    when.add_argument(
        "data", nargs="?", metavar="DATA", help="a file of the other inputs (each unit seen), or of readings"
    )
    when.add_argument(
        "--limit",
        action="append",
        type=_limit,
        metavar="VALUE",
        help=f"{LIMIT_HELP}; repeatable (DATA's column of the target)",
    )
    when.add_argument(
        "--share",
        action="append",
        type=float,
        help="give the age by which this share of all units has failed; repeatable",
    )
    when.add_argument("--along", metavar="COLUMN", help="the input that moves, where several can")
    when.add_argument("--from", dest="start", metavar="VALUE", help="count from here (the start of the data)")
    when.add_argument("--to", metavar="VALUE", help="look this far (about ten times the range of the data)")

    report = command("report", "write a page with a file's forecast, and how far to trust it", settings)
    _add_fit_arguments(report, "PAGE", "the HTML file to write", or_model=True)
    report.add_argument("--test", metavar="FILE", help="judge the intervals on these rows, which the fit has not seen")
    report.add_argument("--to", metavar="VALUE", help="forecast to this date, duration or number")
    report.add_argument("--limit", type=_limit, metavar="VALUE", help=f"say when the curve reaches {LIMIT_HELP}")
    report.add_argument("--future", metavar="FILE", help="forecast these rows, which hold the inputs' values to come")
    for subparser in (predict, report):
        subparser.add_argument(
            "--steps", type=int, metavar="N", help="or go on so many steps from each unit's last row"
        )
        subparser.add_argument(
            "--against",
            action="append",
            default=[],
            type=_pair,
            metavar="COLUMN=VALUE",
            help="give the difference from this value of an input, or from another column of the rows; repeatable",
        )
    for subparser in (predict, when):
        subparser.add_argument("--out", metavar="FILE", help="write here, and not to standard output")
    for subparser in (when, report):
        subparser.add_argument(
            "--within",
            action="append",
            metavar="SPAN",
            help="count the units that reach the limit this soon after their last row, as 1000 or 90d, or by a date; "
            "repeatable",
        )
        subparser.add_argument(
            "--noise", action="store_true", help="the limit is a noisy reading: find where it was taken"
        )
    for subparser in (predict, when, report):
        subparser.add_argument(
            "--at",
            action="append",
            default=[],
            type=_pair,
            metavar="COLUMN=VALUE",
            help="hold another input at a value, or at that of the 'last' row; repeatable",
        )
        subparser.add_argument("--level", type=float, default=0.9, help="the interval's probability (%(default)s)")
    for subparser in (fit, predict, when, report):
        add_read_arguments(subparser)
    return parser


def run() -> NoReturn:
    """The process's entry point. Imports make millions of lasting objects, and sweeping them costs seconds."""
    gc.set_threshold(2_000_000, 50, 100)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"warning: {LISTED.sub('the report lists them', str(message))}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            for category in (DataWarning, FitWarning):
                warnings.simplefilter("always", category)
            getattr(import_module(f"wc_bayes.cli.{arguments.command}"), arguments.command)(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants. Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except Exception as error:
        if os.environ.get("WC_BAYES_DEBUG"):
            raise
        _say(f"error: {_explain(error)}")
        return 1
    return 0


def _add_fit_arguments(parser: argparse.ArgumentParser, out: str, out_help: str, *, or_model: bool = False) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=DATA_HELP + "; or without --target, a saved model" * or_model)
    add("--target", action="append", required=not or_model, metavar="COLUMN", help="the column to predict; repeatable")
    add(
        "--input",
        action="append",
        metavar="COLUMN",
        help="a column to predict from (the obvious one); repeatable",
    )
    add("--unit", metavar="COLUMN", action="append", help="a column that names the units or series; repeatable")
    add("--sigma", metavar="COLUMN", help="each row's error bar")
    add("--trials", metavar="COLUMN", help="each row's number of trials, of which the target counts the successes")
    add("--out", required=True, metavar=out, help=out_help)
    add("--recipe", metavar="FILE", help="a TOML file of settings")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting, as positive=true; repeatable",
    )


def _limit(text: str) -> float | dict[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return {name: float(value)} if name else float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"takes a number, or TARGET=NUMBER, not {text!r}") from None


def _pair(text: str) -> str:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"takes COLUMN=VALUE, not {text!r}")
    return text


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {str(error.filename)!r}"
    if isinstance(error, ValueError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"unexpected {type(error).__name__}: {error}; set WC_BAYES_DEBUG=1 for a traceback to report"


def _say(message: str) -> None:
    print("wc-bayes:", " ".join(message.split("\n")), file=sys.stderr)
