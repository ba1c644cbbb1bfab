"""Every setting, declared once for the estimators, the recipes and the command line.

Only the standard library is imported, to keep `wc-bayes --help` fast.
"""

import math
import numbers
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from wc_bayes.names import match_name

MAX_RINGS = 1000
MODAL, LEARNED = "modal", "learned"
DIRECTIONS = {"increasing": 1, "decreasing": -1}
# The settings of the paper's loss, with the values that it takes for those left unset.
PAPER_SETTINGS: dict[str, Any] = {
    "beta": 0.01,
    "stochastic": True,
    "noise": None,
    "fit_at": "mean",
    "prior_scale": 1.0,
    "prior_rows": "ring",
    "sd_transform": "softplus",
    "matrix_init": "random",
}


def _setting(
    default: Any,
    text: str,
    *,
    choices: tuple[Any, ...] = (),
    between: tuple[float, float] | None = None,
    custom: bool = False,
    only: str | None = None,
) -> Any:
    """A number `between` two integers must be whole. A `custom` setting also takes values that are not text."""
    return field(
        default=default,
        metadata={"help": text, "choices": choices, "between": between, "custom": custom, "only": only},
    )


_FLAG = (True, False)
# Each file of trends is a value of `trend=`. Importing them would take seconds.
_TRENDS = sorted({path.stem for path in Path(__file__).parent.glob("model/modal/parts/trends/[!_]*.py")} - {"base"})
# So is each file of likelihoods that gives its class a name.
_LIKELIHOODS = sorted(
    path.stem
    for path in Path(__file__).parent.glob("model/likelihoods/*.py")
    if re.search(f"name = .{path.stem}.", path.read_text("utf-8"))
)


@dataclass(kw_only=True, eq=False, repr=False)
class Settings:
    recurrence: Any = _setting(
        "modal",
        "how weights pass from ring to ring; or your own",
        choices=("modal", "matrix", "gru"),
        custom=True,
    )
    base_model: Any = _setting(
        "linear",
        "the model in each ring; or your own (function, weights)",
        choices=("linear", "polynomial", "mlp"),
        custom=True,
    )
    anchor: Any = _setting(None, 'where the rings start: "centre", "mean", "min", "max" or a point')
    metric: Any = _setting(
        None,
        "the distance for radial rings; or a function",
        choices=(None, "euclidean", "manhattan", "chebyshev", "mahalanobis"),
        custom=True,
    )
    n_rings: int | None = _setting(None, "rings over the training rows", between=(1, MAX_RINGS))
    beta: float | None = _setting(
        None, "the weight of kl_to_prior: 0 for modal, and 0.01 in the paper's loss", between=(0.0, 1e6)
    )
    positive: bool = _setting(False, "keep the target at or above zero", choices=_FLAG)
    bounds: Any = _setting(None, "keep the target within [low, high]; an open end is None, or inf in a recipe")
    inference: str = _setting("svi", "the engine", choices=("svi", "nuts"))
    steps: int | None = _setting(None, "SVI steps, or NUTS draws in each chain", between=(10, 10**7))
    learning_rate: float | None = _setting(None, "AdaBelief's highest rate", between=(1e-12, 1e12))
    random_state: int | None = _setting(0, "the seed; None takes a new one", between=(0, 2**32 - 1))
    progress: bool | None = _setting(
        None, "show a bar for long fits; by default on a terminal or in a notebook", choices=(None, *_FLAG)
    )
    unit: Any = _setting(
        None, "the column that names each unit or series, whatever its type, or a list of such columns"
    )
    periods: Any = _setting(
        None, "known periods in place of the search: a list, [] for none, or a dict by input", only=MODAL
    )
    trend: Any = _setting(
        None,
        "one trend in plain x and y, in place of the average over forms; or your own NumPyro function",
        choices=(None, *_TRENDS, "fading", "growing", "curved"),
        custom=True,
        only=MODAL,
    )
    holidays: Any = _setting(
        None, 'a country or region of the holidays package, as "US" or "US-NY", or a list of dates', only=MODAL
    )
    censored: Any = _setting(
        None, "[low, high]: a reading at or beyond an end says only that the value lies there or beyond", only=MODAL
    )
    likelihood: str = _setting(
        "normal", "how a reading scatters around the curve", choices=("normal", *_LIKELIHOODS), only=MODAL
    )
    monotone: Any = _setting(
        None,
        "the way that the curve goes along the leading input; or a dict by input",
        choices=(None, *DIRECTIONS),
        only=MODAL,
    )
    loss: str | None = _setting(
        None,
        "what a learned recurrence is trained on: the ELBO, unless a setting of the paper's loss is given",
        choices=(None, "elbo", "paper"),
        only=LEARNED,
    )
    stochastic: bool | None = _setting(
        None, "False gives the paper's Algorithm 1", choices=(None, *_FLAG), only=LEARNED
    )
    batch_size: int | None = _setting(
        None, "the paper's B: rows drawn from each ring at each step", between=(1, 4096), only=LEARNED
    )
    extra_dimensions: int = _setting(4, "ANODE's extra states, or the GRU's", between=(0, 256), only=LEARNED)
    degree: int = _setting(2, "the polynomial's degree", between=(0, 10), only=LEARNED)
    hidden_units: int = _setting(8, "the network's width", between=(1, 128), only=LEARNED)
    noise: float | None = _setting(
        None,
        "the sd of the noise, in the target's units, if it is known; with error bars, a factor on those",
        between=(1e-150, 1e150),
    )
    fit_at: str | None = _setting(
        None, "the weights at which the paper's fit term is taken", choices=(None, "mean", "sample"), only=LEARNED
    )
    prior_scale: float | None = _setting(
        None, "the sd of the paper's output prior, in target sds; by default 1", between=(1e-6, 1e6), only=LEARNED
    )
    prior_rows: str | None = _setting(
        None, "the rows on which a ring's KL term is taken", choices=(None, "ring", "all"), only=LEARNED
    )
    sd_transform: str | None = _setting(
        None, "how a state is made positive to give sigma_t", choices=(None, "softplus", "abs"), only=LEARNED
    )
    matrix_init: str | None = _setting(
        None, "where phi starts under the paper's loss", choices=(None, "random", "identity"), only=LEARNED
    )


NAMES = [setting.name for setting in fields(Settings)]


def is_modal(settings: Settings) -> bool:
    return isinstance(settings.recurrence, str) and settings.recurrence == MODAL


def uses_paper_loss(settings: Settings) -> bool:
    """Giving any of that loss's settings selects it, even at the value that it would have taken."""
    return not is_modal(settings) and (settings.loss == "paper" or bool(_given_for_paper(settings)))


def paper_settings(settings: Settings) -> dict[str, Any]:
    return PAPER_SETTINGS | _given_for_paper(settings)


def check_settings(settings: Settings) -> None:
    """Refuse a bad value, and any setting that the chosen recurrence would ignore."""
    family = MODAL if is_modal(settings) else LEARNED
    for setting in fields(Settings):
        value, only = getattr(settings, setting.name), setting.metadata["only"]
        is_default = value is None if setting.default is None else _is_one_of(value, (setting.default,))
        if is_default:
            continue
        _check_value(setting.name, value, setting.metadata)
        if only == MODAL and family == LEARNED:
            raise ValueError(
                f'{setting.name}={value!r} needs recurrence="modal": the other recurrences learn their dynamics '
                "freely, with no modes to set"
            )
        # The paper's own defaults ask for nothing, and saved models list them whatever their recurrence.
        if only == LEARNED and family == MODAL and not _is_one_of(value, (PAPER_SETTINGS.get(setting.name),)):
            others = '"matrix"' if setting.name == "matrix_init" else '"matrix" or "gru"'
            raise ValueError(f'{setting.name} has no effect on recurrence="modal"; use {others} with it')
    if family == MODAL and not _is_one_of(settings.base_model, ("linear",)):
        raise ValueError(
            'recurrence="modal" integrates the weights of a linear base model out, and its modes already bend '
            'the curve; use recurrence="matrix" or "gru" for another base_model'
        )
    if not (settings.trend is None or isinstance(settings.trend, str) or callable(settings.trend)):
        raise ValueError(f"trend must be the name of one, or a NumPyro function, not {settings.trend!r}")
    limited = settings.bounds is not None or settings.censored is not None
    if settings.likelihood != "normal" and (limited or settings.noise is not None):
        raise ValueError(
            f'likelihood="{settings.likelihood}" has its own range and scatter; it cannot go with bounds, censored '
            "or noise"
        )
    if settings.unit is not None and (family == LEARNED or settings.metric is not None):
        raise ValueError(
            'unit needs recurrence="modal" and no metric: only there has each unit a curve of its own. '
            "Elsewhere, give the column as a category, and each level gets an offset"
        )
    if family == LEARNED:
        _check_loss(settings)


def read_recipe(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a TOML file. `format = 1`, where given, names the version of the recipe format."""
    try:
        recipe = tomllib.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"the recipe {str(path)!r} is not valid TOML: {error}") from None
    if (version := recipe.pop("format", 1)) != 1:
        raise ValueError(f"the recipe {str(path)!r} has format {version!r}, and this wc-bayes reads format 1")
    return {match_name(name, NAMES, what="setting"): value for name, value in recipe.items()}


def describe_settings() -> str:
    """Each setting with its default and its choices, for `--help`."""
    lines = []
    for setting in fields(Settings):
        choices = [choice for choice in setting.metadata["choices"] if isinstance(choice, str)]
        default = "" if setting.default is None else f"={str(setting.default).lower()}"
        lines.append(f"  {setting.name + default:<20} {setting.metadata['help'].split('; or ')[0]}")
        if choices:
            lines.append(f"  {'':<20} one of {', '.join(choices)}")
    return "\n".join(lines)


def _given_for_paper(settings: Settings) -> dict[str, Any]:
    return {name: value for name in PAPER_SETTINGS if (value := getattr(settings, name)) is not None}


def _check_monotone(value: Any) -> None:
    words = list(value.values()) if isinstance(value, dict) else [value]
    if value is not None and not (words and all(_is_one_of(word, tuple(DIRECTIONS)) for word in words)):
        raise ValueError(f'monotone must be "increasing", "decreasing", or a dict of those by input, not {value!r}')


def _check_loss(settings: Settings) -> None:
    if settings.loss == "elbo" and (given := _given_for_paper(settings)):
        raise ValueError(f'loss="elbo" has no use for {" or ".join(given)}; leave that unset, or use loss="paper"')
    stochastic, is_matrix = paper_settings(settings)["stochastic"], _is_one_of(settings.recurrence, ("matrix",))
    if not stochastic and (settings.beta or settings.fit_at == "sample" or settings.sd_transform == "abs"):
        raise ValueError("stochastic=False has no sigma_t, so sd_transform, beta and fit_at do not apply")
    if settings.matrix_init and not is_matrix:
        raise ValueError('matrix_init needs recurrence="matrix": a GRU or your own sequence model has no phi to start')
    if settings.inference == "nuts" and (uses_paper_loss(settings) or not is_matrix):
        raise ValueError(
            'inference="nuts" needs recurrence="modal", or "matrix" with loss="elbo": the paper\'s loss gives a '
            "point estimate, and other recurrences have too many parameters to sample"
        )


def _check_value(name: str, value: Any, rule: Mapping[str, Any]) -> None:
    if name == "monotone":
        _check_monotone(value)
        return
    if rule["custom"] and value is not None and not isinstance(value, str | numbers.Number):
        return
    if rule["choices"] and not _is_one_of(value, rule["choices"]):
        code = "; your own is code, and can be given only in Python" if rule["custom"] else ""
        raise ValueError(f"{name} must be one of {', '.join(map(repr, rule['choices']))}, not {value!r}{code}")
    if rule["between"] and not (name == "random_state" and value is None):
        low, high = rule["between"]
        kind, words = (numbers.Integral, "a whole number") if isinstance(low, int) else (numbers.Real, "a number")
        number: Any = value if isinstance(value, kind) and not isinstance(value, bool) else math.nan
        if not low <= number <= high:
            raise ValueError(f"{name} must be {words} from {low:,} to {high:,}, not {value!r}")


def _is_one_of(value: Any, choices: tuple[Any, ...]) -> bool:
    value = value.item() if getattr(value, "shape", None) == () else value
    return (value is None or isinstance(value, str | numbers.Real)) and value in choices
