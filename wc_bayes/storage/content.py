"""The schema of a whole file, which docs/format.md describes."""

from typing import Any, NamedTuple

import numpy as np

from wc_bayes.fitting.bounds import Bounds
from wc_bayes.fitting.fitted import Fitted, OwnRows
from wc_bayes.fitting.set_aside import SetAside
from wc_bayes.model.forecast import Guide
from wc_bayes.model.learned.process import LearnedProcess
from wc_bayes.model.likelihoods import LIKELIHOODS
from wc_bayes.model.monotone import MOST_INPUTS
from wc_bayes.model.posterior import Check, EngineLog, OutputFit, Posterior
from wc_bayes.schema import POSITIVE, Array, Flag, Key, Many, Nullable, Number, OneOf, Place, Record, Text, Whole
from wc_bayes.storage.format1.schema import OLD_MODAL
from wc_bayes.storage.learned import LEARNED
from wc_bayes.storage.modal import ENSEMBLE, MEMBER, MIXTURE, PANEL, WINDOW, ManyMembers
from wc_bayes.storage.settings import SettingValues
from wc_bayes.storage.tables import COLUMNS, LINK, SCALING


class Content(NamedTuple):
    """`witness` has predictions that show whether the code given to `load` is the code that was fitted."""

    settings: dict[str, Any]
    fitted: Fitted
    witness: np.ndarray | None


def _check_posterior(posterior: Posterior, place: Place) -> None:
    matrix = posterior.correlation
    is_valid = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1) and np.linalg.eigvalsh(matrix)[0] > 0
    place.require(is_valid, "have a valid correlation matrix")


def _check_part(part: OutputFit, place: Place) -> None:
    outputs = place.lengths["parts"] * place.lengths["part_outputs"]
    place.require(outputs == place.lengths["outputs"], "have its share of the outputs")
    place.require(
        bool(part.panel) == bool(place.lengths["series"]), "have a panel if, and only if, its inputs have groups"
    )
    is_learned = isinstance(part.process, LearnedProcess)
    place.require(isinstance(part.guide, Guide) == is_learned, "have the guide that goes with its recurrence")
    place.require(len(part.guide.components) if is_learned else place.lengths["draws"], "have at least one draw")


def _check_fitted(fitted: Fitted, place: Place) -> None:
    classes = len(fitted.classes)
    outputs = (classes - 1, classes) if classes else (len(fitted.targets.columns),)
    place.require(place.lengths["outputs"] in outputs, "have an output for each target or class")
    place.require((fitted.trials is not None) == fitted.link.logit, "have trials if, and only if, its link is a logit")
    if fitted.direction is not None:
        place.require(0 < np.count_nonzero(fitted.direction) <= MOST_INPUTS, "be monotone along a few inputs")
    _check_rows(fitted, place)
    if fitted.own_rows:
        _check_apart(fitted, place)


def _check_rows(fitted: Fitted, place: Place) -> None:
    columns = (*fitted.inputs.columns, *fitted.targets.columns)
    place.require(len(fitted.rows) and fitted.rows.shape[1] == len(columns), "have rows with all the columns")
    for column, values in zip(columns, fitted.rows.T, strict=True):
        place.require(not column.levels or np.isin(values, range(len(column.levels))).all(), "have known levels")
    parts, apart = fitted.posterior.outputs, bool(fitted.own_rows)
    place.require(all((part.window is not None) == apart for part in parts), "have windows just where it has own rows")
    aside = fitted.rows[:0] if fitted.set_aside is None else fitted.set_aside.rows
    for key, rows in (("kept_rows", fitted.rows), ("set_aside", aside)):
        may_lack = apart & (np.arange(rows.shape[1]) >= len(fitted.inputs.columns))
        place.at(key).require((np.isfinite(rows) | (np.isnan(rows) & may_lack)).all(), "be finite")


def _check_apart(fitted: Fitted, place: Place) -> None:
    parts = fitted.posterior.outputs
    place.require(len(fitted.own_rows) == len(parts) == len(fitted.targets.columns), "have own rows for each target")
    place.require(not any(isinstance(part.guide, Guide) for part in parts), "be modal to have own rows")
    for one in fitted.apart:
        place.require(np.array_equal(one.scaling.varying, fitted.scaling.varying), "have the same inputs throughout")
        place.require(one.sigma is None or len(one.sigma) == len(one.rows), "have an error bar for each own row")
        _check_rows(one, place)


GUIDE = Record(
    Guide,
    {
        "mean": Key("centre", Array("dynamics")),
        "factor": Key("factor", Array("dynamics _")),
        "draws": Key("components", Array("_ dynamics")),
        "sampled": Key("chains", Nullable(Array("runs steps dynamics"))),
    },
)
CHECK = Record(
    Check,
    {
        "name": Key("name", Text()),
        "value": Key("value", Number(finite=False)),
        "limit": Key("limit", Number(finite=False)),
        "problem": Key("problem", Text()),
    },
)
ENGINE = Record(
    EngineLog,
    {
        "checks": Key("checks", Many(CHECK)),
        "losses": Key("losses", Array("_")),
        "diverged": Key("diverging", Nullable(Array("runs steps", bool))),
    },
)
BOUNDS = Record(
    Bounds,
    {
        "low": Key("low", Array("outputs", finite=False)),
        "high": Key("high", Array("outputs", finite=False)),
        "lifted": Key("open", Array("outputs inputs 2", bool)),
        "whole": Key("whole", Flag(), optional=True),
        "censored": Key("censored", Nullable(Array("2", finite=False)), optional=True),
        "edges": Key("edges", Nullable(Array("outputs inputs 2")), optional=True),
    },
    lambda bounds, place: place.require((bounds.low < bounds.high).all(), "have each low end below its high one"),
)
SET_ASIDE = Record(
    SetAside,
    {
        "rows": Key("rows", Array("bad_rows columns", finite=False)),
        "output": Key("output", Array("bad_rows", int, indexes="outputs")),
        "position": Key("position", Array("bad_rows", int, low=-1)),
        "count": Key("total", Whole(1)),
    },
)
OWN_ROWS = Record(
    OwnRows,
    {
        "least": Key("low", Array("numeric")),
        "greatest": Key("high", Array("numeric")),
        "kept_rows": Key("rows", Array("_ _")),
        "rows_used": Key("n_rows", Whole(1)),
        "error_bars": Key("sigma", Nullable(Array("_", low=POSITIVE))),
    },
)


LIKELIHOOD = OneOf({name: Record.of(kind) for name, kind in LIKELIHOODS.items()})


def content_schema(modal: dict[str, Record], mixture: dict[str, Record], member: Record) -> Record:
    """The formats differ in the default model's records. `modal` and `mixture` have theirs by the type's name."""
    part = Record(
        OutputFit,
        {
            "recurrence": Key("process", OneOf({**modal, "modal_1": OLD_MODAL, "learned": LEARNED})),
            "dynamics": Key("guide", OneOf({**mixture, "gaussian": GUIDE})),
            "engine": Key("record", ENGINE),
            "members": Key("members", ManyMembers(member), optional=True),
            "uncensored": Key("values", Nullable(WINDOW), optional=True),
            "window": Key("window", Nullable(WINDOW), optional=True),
            "panel": Key("panel", Nullable(PANEL), optional=True),
        },
        _check_part,
    )
    posterior = Record(
        Posterior,
        {
            "parts": Key("outputs", Many(part, least=1, axis="parts")),
            "noise_correlation": Key("correlation", Array("outputs outputs")),
            "likelihood": Key("likelihood", Nullable(LIKELIHOOD), optional=True),
        },
        _check_posterior,
    )
    fitted = Record(
        Fitted,
        {
            "inputs": Key("scaling", SCALING),
            "targets": Key("targets", COLUMNS),
            "link": Key("link", LINK),
            "posterior": Key("posterior", posterior),
            "kept_rows": Key("rows", Array("rows columns", finite=False)),
            "rows_used": Key("n_rows", Whole(1)),
            "rows_dropped": Key("n_dropped", Whole()),
            "seed": Key("seed", Whole(0, 2**32 - 1)),
            "bounds": Key("bounds", BOUNDS),
            "error_bars": Key("sigma", Nullable(Array("rows", low=POSITIVE))),
            "set_aside": Key("set_aside", Nullable(SET_ASIDE)),
            "trials": Key("trials", Nullable(Array("rows", low=1)), optional=True),
            "direction": Key("direction", Nullable(Array("inputs", int, low=-1, high=1)), optional=True),
            "own_rows": Key("own_rows", Many(OWN_ROWS), optional=True),
        },
        _check_fitted,
    )
    return Record(
        Content,
        {
            "settings": Key("settings", SettingValues()),
            "model": Key("fitted", fitted),
            "witness": Key("witness", Nullable(Array("1 _ outputs"))),
        },
    )


CONTENT = content_schema({"ensemble": ENSEMBLE}, {"average": MIXTURE}, MEMBER)
