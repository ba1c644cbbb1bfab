"""`wc-bayes fit`, and the fit that other commands start with."""

import tomllib
from argparse import Namespace
from typing import Any

from wc_bayes.analysis.summary import facts
from wc_bayes.cli.process import tell, use_compilation_cache
from wc_bayes.estimator.classifier import WeightCasterClassifier
from wc_bayes.estimator.regressor import WeightCaster
from wc_bayes.files.options import ReadOptions
from wc_bayes.files.output import check_output
from wc_bayes.files.reader import open_table
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.fitting.steps import wants_progress
from wc_bayes.names import list_names, match_name
from wc_bayes.settings import NAMES, check_settings, read_recipe
from wc_bayes.tables.labels import unit_list
from wc_bayes.tables.sources import Streamed


def fit(arguments: Namespace) -> None:
    model = fit_file(arguments, classes=arguments.classify)
    model.save(arguments.out)
    for name, text in facts(fitted_state(model)).items():
        tell(f"{name:<8} {text}")
    tell(f"Saved the model to {arguments.out}")


def fit_file(arguments: Namespace, *, classes: bool) -> Any:
    if arguments.out == "-":
        raise ValueError("--out must name a file")
    check_output(arguments.out, arguments.data, arguments.recipe)
    settings = (read_recipe(arguments.recipe) if arguments.recipe else {}) | dict(map(_setting, arguments.set))
    settings |= {} if arguments.unit is None else {"unit": arguments.unit}
    if arguments.trials is not None and settings.setdefault("likelihood", "binomial") != "binomial":
        raise ValueError(f'--trials is for likelihood="binomial", and not {settings["likelihood"]!r}')
    if arguments.sigma is not None and settings.get("likelihood") == "binomial":
        raise ValueError('likelihood="binomial" says how the readings scatter, so it cannot go with --sigma')
    model = (WeightCasterClassifier if classes else WeightCaster)(**settings)
    check_settings(model)
    if classes and len(arguments.target) > 1:
        raise ValueError("--classify takes one --target")
    use_compilation_cache()
    with open_table(arguments.data, ReadOptions.from_arguments(arguments)) as table:
        targets = [table.resolve(name) for name in arguments.target]
        beside = arguments.trials if arguments.sigma is None else arguments.sigma
        sigma = None if beside is None else table.resolve(beside)
        taken = targets if sigma is None else [*targets, sigma]
        inputs = [table.resolve(name) for name in arguments.input or []]
        unit = [table.resolve(str(name)) for name in unit_list(model.unit)]
        if len(set(unit)) < len(unit):
            raise ValueError("--unit names a column more than once")
        if set(inputs) <= set(unit):
            inputs.append(table.choose_input(*taken, *unit))
        inputs += [name for name in unit if name not in inputs]
        if repeated := [name for name in dict.fromkeys(inputs + taken) if (inputs + taken).count(name) > 1]:
            raise ValueError(
                f"{list_names(repeated)} is given more than once among --target, --input, --unit, --sigma and --trials"
            )
        if classes:
            # Rows that were never classified are common, so NA is no class just because it recurs.
            table.expect_levels(targets[0], ())
        at, progress = tuple(map(inputs.index, unit)), wants_progress(model.progress)
        model.set_params(unit=unit if len(unit) > 1 else unit[0] if unit else None)
        return model.fit(Streamed(table, inputs, targets, classes, progress, sigma, at), None)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set takes NAME=VALUE, as positive=true, not {text!r}")
    name = match_name(name.replace("-", "_"), NAMES, what="setting")
    try:
        return name, tomllib.loads(f"value = {value.lower() if value in ('True', 'False') else value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value
