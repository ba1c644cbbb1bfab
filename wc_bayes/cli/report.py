"""`wc-bayes report`."""

import sys
from argparse import Namespace
from typing import Any

from wc_bayes.analysis.ahead import read_held, without_last
from wc_bayes.analysis.axis import Axis
from wc_bayes.cli.fit import fit_file
from wc_bayes.cli.given import at_values, baseline_of, columns_of, input_chunks, read_against, whole, within_values
from wc_bayes.cli.process import tell
from wc_bayes.estimator.loading import load
from wc_bayes.files.output import check_output
from wc_bayes.fitting.checks import checked_level
from wc_bayes.fitting.fitted import Fitted, fitted_state
from wc_bayes.storage.archive import is_model
from wc_bayes.tables.columns import Column
from wc_bayes.tables.grid import read_value


def report(arguments: Namespace) -> None:
    from wc_bayes.report import write_report
    from wc_bayes.report.question import axis_for

    level = checked_level(arguments.level)
    if arguments.out == "-":
        raise ValueError("--out must name a file")
    check_output(arguments.out, arguments.data, arguments.future, arguments.test)
    model = _model(arguments)
    fitted = fitted_state(model)
    at = at_values(fitted, arguments)
    held, future = read_held(fitted, without_last(fitted, at)[0]), None
    against = read_against(fitted, arguments, arguments.future is not None)
    if arguments.future is not None:
        future = whole(input_chunks(fitted, arguments.future, held, arguments, columns_of(against)), arguments.future)
    baseline = baseline_of(fitted, future, against) if future is not None and columns_of(against) else None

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
        future=None if future is None else future.iloc[:, : len(fitted.inputs.columns)],
        noise=arguments.noise,
        against=at_values(fitted, arguments, "against") if baseline is None else baseline,
        within=None if arguments.within is None else within_values(axis, arguments),
        test=None if arguments.test is None else _test_rows(fitted, arguments),
    )
    sys.stdout.buffer.write(f"{verdict}\n".encode())
    tell(f"Wrote {arguments.out}")


def _model(arguments: Namespace) -> Any:
    """That which DATA holds, or else one that is fitted to it."""
    if not is_model(arguments.data):
        if arguments.target is None:
            raise ValueError(f"give --target, the column to predict; or a saved model, which {arguments.data!r} is not")
        return fit_file(arguments, classes=False)
    if given := [f"--{name}" for name in ("target", "input", "unit", "recipe", "set") if getattr(arguments, name)]:
        raise ValueError(f"{arguments.data!r} is a model that is already fitted, so leave out {' and '.join(given)}")
    if arguments.test is None and (arguments.sigma or arguments.trials):
        raise ValueError("with a saved model, --sigma and --trials name a column of the --test file")
    return load(arguments.data)


def _test_rows(fitted: Fitted, arguments: Namespace) -> tuple[Any, ...]:
    """The inputs, the targets, and any error bars or trials."""
    third = [Column(name, "number") for name in (arguments.sigma or arguments.trials,) if name]
    rows = whole(input_chunks(fitted, arguments.test, {}, arguments, [*fitted.targets.columns, *third]), arguments.test)
    first, last = len(fitted.inputs.columns), rows.shape[1] - len(third)
    return rows.iloc[:, :first], rows.iloc[:, first:last], *(rows.iloc[:, last] for _ in third)
