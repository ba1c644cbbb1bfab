"""What each `wc-bayes` command does. Results go to standard output, and messages to standard error."""

import os
import sys
import tomllib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import jax
import pandas as pd
import platformdirs

from wc_bayes.analysis.summary import facts
from wc_bayes.checks import checked_level
from wc_bayes.classifier import WeightCasterClassifier
from wc_bayes.data.examples import load_co2
from wc_bayes.data.grid import rows_up_to
from wc_bayes.data.names import list_names, match_name
from wc_bayes.data.options import ReadOptions
from wc_bayes.data.output import atomic_write, check_output, write_csv
from wc_bayes.data.reader import open_table
from wc_bayes.data.sources import Streamed
from wc_bayes.estimator import WeightCaster
from wc_bayes.fitted import Fitted, fitted_state
from wc_bayes.fitting import wants_progress
from wc_bayes.settings import NAMES, check_settings, read_recipe
from wc_bayes.storage import load

DEMO_CUT = "1992-01-01"


def demo(arguments: Namespace) -> None:
    from matplotlib.figure import Figure

    from wc_bayes.report import plot_forecast, write_report
    from wc_bayes.report.style import WIDE

    _use_compilation_cache()
    folder, record = Path(arguments.out).expanduser(), load_co2()
    folder.mkdir(parents=True, exist_ok=True)
    past, future = record[record["date"] < DEMO_CUT], record[record["date"] >= DEMO_CUT]
    _tell("Fitting weekly CO2 at Mauna Loa up to 1991. The first run compiles the model, and takes about a minute.")
    model = WeightCaster().fit(past[["date"]], past["co2"])
    model.save(folder / "model.npz")
    forecast = future.join(model.predict_frame(future))
    with atomic_write(folder / "forecast.csv") as file:
        write_csv(forecast, file)
    figure = Figure(WIDE, layout="constrained")
    plot_forecast(model, future, future["co2"], ax=figure.subplots()).set(xlabel="", ylabel="CO2 at Mauna Loa (ppm)")
    with atomic_write(folder / "forecast.png") as file:
        figure.savefig(file, format="png", dpi=150)
    error = ((forecast["mean"] - forecast["co2"]) ** 2).mean() ** 0.5
    held = forecast["co2"].between(forecast["lower"], forecast["upper"]).mean()
    print(f"1992 to 2001: the RMSE was {error:.2f} ppm, and the 90% interval held {held:.0%} of the weeks.")
    _tell("Backtesting for the report.")
    write_report(model, folder / "report.html")
    _tell(f"Wrote forecast.png, forecast.csv, report.html and model.npz to {folder}")


def fit(arguments: Namespace) -> None:
    model = _fit(arguments, classes=arguments.classify)
    model.save(arguments.out)
    for name, text in facts(fitted_state(model)).items():
        _tell(f"{name:<8} {text}")
    _tell(f"Saved the model to {arguments.out}")


def report(arguments: Namespace) -> None:
    from wc_bayes.report import write_report

    level = checked_level(arguments.level)
    verdict = write_report(_fit(arguments, classes=False), arguments.out, level=level)
    sys.stdout.buffer.write(f"{verdict}\n".encode())
    _tell(f"Wrote {arguments.out}")


def predict(arguments: Namespace) -> None:
    if (arguments.data is None) == (arguments.to is None) or (arguments.data and arguments.rows is not None):
        raise ValueError("give either DATA, the rows to predict, or --to VALUE (and perhaps --rows)")
    level, out = checked_level(arguments.level), None if arguments.out == "-" else arguments.out
    if out is not None:
        check_output(out, arguments.model, arguments.data)
    model: Any = load(arguments.model)
    fitted, missing = fitted_state(model), 0
    with nullcontext(sys.stdout.buffer) if out is None else atomic_write(out) as file:
        for at, inputs in enumerate(_inputs(fitted, arguments)):
            frame = model.predict_frame(inputs) if fitted.classes else model.predict_frame(inputs, level)
            missing += int(frame.iloc[:, -1].isna().sum())
            if fitted.several_targets:
                frame.columns = ["_".join(names) for names in frame.columns]
            inputs = inputs.rename(columns={name: f"input_{name}" for name in frame.columns})
            write_csv(pd.concat([inputs, frame], axis=1), file, header=not at)
    if missing:
        _tell(f"wc-bayes: warning: {missing:,} row(s) have a missing input, and were left blank")


def _inputs(fitted: Fitted, arguments: Namespace) -> Iterator[pd.DataFrame]:
    if arguments.to is not None:
        yield rows_up_to(fitted.scaling, fitted.x, arguments.to, arguments.rows, arguments.date_order)
        return
    if any(column.kind == "duration" for column in fitted.inputs.columns):
        raise ValueError("this model has a duration as an input, which a file cannot give; predict in Python")
    with open_table(arguments.data, ReadOptions.from_arguments(arguments)) as table:
        by_position = not fitted.inputs.named and len(table.names) == len(fitted.inputs.columns)
        names = table.names if by_position else fitted.inputs.names
        yield from table.chunks(names, kinds={n: c.kind for n, c in zip(names, fitted.inputs.columns, strict=True)})


def _fit(arguments: Namespace, *, classes: bool) -> Any:
    if arguments.out == "-":
        raise ValueError("--out must name a file")
    check_output(arguments.out, arguments.data, arguments.recipe)
    settings = (read_recipe(arguments.recipe) if arguments.recipe else {}) | dict(map(_setting, arguments.set))
    model = (WeightCasterClassifier if classes else WeightCaster)(**settings)
    check_settings(model)
    if classes and len(arguments.target) > 1:
        raise ValueError("--classify takes one --target")
    _use_compilation_cache()
    with open_table(arguments.data, ReadOptions.from_arguments(arguments)) as table:
        targets = [table.resolve(name) for name in arguments.target]
        inputs = [table.resolve(name) for name in arguments.input or [table.choose_input(*targets)]]
        if repeated := [name for name in dict.fromkeys(inputs + targets) if (inputs + targets).count(name) > 1]:
            raise ValueError(f"{list_names(repeated)} is given more than once among --target and --input")
        return model.fit(Streamed(table, inputs, targets, classes, wants_progress(model.progress)), None)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, as positive=true, not {text!r}")
    name = match_name(name.replace("-", "_"), NAMES, what="setting")
    try:
        return name, tomllib.loads(f"value = {value.lower() if value in ('True', 'False') else value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value


def _use_compilation_cache() -> None:
    """The cache is process-wide, so only the command line turns it on. It is skipped if it cannot be written."""
    folder = Path(
        jax.config.values["jax_compilation_cache_dir"] or platformdirs.user_cache_path("wc-bayes") / "compiled"
    )
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _tell(message: str) -> None:
    print(message, file=sys.stderr)
