"""A fitted model as ArviZ data. The differences between ArviZ 0.x and 1.x are all here."""

import warnings
from typing import Any, cast

import numpy as np

from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.likelihood import log_likelihood, readings
from wc_bayes.analysis.quantities import Probes
from wc_bayes.analysis.tracing import labelled, traces, weight_names
from wc_bayes.errors import FitWarning
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.forecast import Moments, Trace
from wc_bayes.model.posterior import join
from wc_bayes.model.predictive import class_probabilities
from wc_bayes.model.rings import EDGE

NO_LOO = (
    "LOO and compare do not apply to this fit: under the paper's loss sigma_t comes from the output prior and not "
    'from the data, so its draws are no posterior; leave that loss\'s settings unset, or use recurrence="modal"'
)


def to_arviz(fitted: Fitted, draws: int, table: Any = None) -> Any:
    """A guide's draws are independent, and form one chain. NUTS keeps its chains, thinned to `draws` in all."""
    import xarray

    parts = fitted.posterior.outputs
    chains = parts[0].guide.chains
    shape = (1, draws) if chains is None else (len(chains), min(-(-draws // len(chains)), chains.shape[1]))
    probes = None if fitted.classes else Probes.of(Axis.named(fitted, None))
    options: dict[str, Any] = {"sigma": fitted.sigma, "probes": probes and probes.x}
    x, index = (fitted.x[:0], None) if table is None else fitted.encode(table)
    complete = ~np.isnan(x).any(axis=1)
    ahead = x[complete] if complete.any() else None
    seen = None if fitted.classes or fitted.likelihood.known_scale else readings(fitted)
    found = traces(fitted, fitted.x, shape[0] * shape[1], ahead=ahead, readings=seen, **options)
    before = traces(fitted, fitted.x, draws, prior=True, **options)
    rows = ("row", "output") if fitted.several_targets else ("row",)
    coords = {"row": np.arange(len(fitted.y))} | ({"output": fitted.output_names} if fitted.several_targets else {})

    def of_rows(values: np.ndarray, *leading: int, coords: dict[str, Any] = coords) -> Any:
        values = values.reshape(*leading, *(len(coords[name]) for name in rows))
        numbered = {name: np.arange(size) for name, size in zip(("chain", "draw"), leading, strict=False)}
        return xarray.Dataset({"y": ((*numbered, *rows), values)}, numbered | coords)

    groups = {
        "posterior": _parameters(fitted, found, shape, probes),
        "prior": _parameters(fitted, before, (1, draws), probes),
        "prior_predictive": of_rows(_drawn(fitted, [trace.at_points for trace in before], fitted.x, 0), 1, draws),
        "posterior_predictive": of_rows(_drawn(fitted, [trace.at_points for trace in found], fitted.x, 1), *shape),
        "log_likelihood": of_rows(log_likelihood(fitted, found), *shape),
        "observed_data": of_rows(fitted.y),
        "constant_data": xarray.Dataset(
            {"x": (("row", "input"), fitted.x)}, {"row": coords["row"], "input": fitted.inputs.names}
        ),
    }
    if index is not None:
        labels = coords | {"row": np.arange(len(x)) if index.nlevels > 1 else index.to_numpy()}
        values = np.full((shape[0] * shape[1], len(x), *fitted.y.shape[1 : 2 - bool(fitted.classes)]), np.nan)
        if ahead is not None:
            values[:, complete] = _drawn(fitted, [cast(Moments, one.ahead) for one in found], ahead, 2, read=False)
        groups["predictions"] = of_rows(values, *shape, coords=labels)
        inputs = {"row": labels["row"], "input": fitted.inputs.names}
        groups["predictions_constant_data"] = xarray.Dataset({"x": (("row", "input"), x)}, inputs)
    # As a coordinate of the posterior, this would break ArviZ 1.x's summary.
    groups["constant_data"]["ring_position"] = xarray.DataArray(found[0].u + EDGE, {"ring": np.arange(len(found[0].u))})
    if not parts[0].guide.factor.size:
        # A point estimate is a constant of the posterior, and would only break ArviZ's statistics there.
        names, values = list(found[0].dynamics), np.concatenate(list(found[0].dynamics.values()))
        groups["constant_data"]["dynamics"] = xarray.DataArray(values, {"parameter": names})
        groups["log_likelihood"].attrs["warning"] = NO_LOO
        warnings.warn(NO_LOO, FitWarning, stacklevel=3)
    if chains is not None:
        diverging: Any = np.array([part.record.diverging for part in parts]).any(axis=0)
        kept = np.linspace(0, chains.shape[1] - 1, shape[1]).round().astype(int)
        numbered = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
        groups["sample_stats"] = xarray.Dataset({"diverging": (("chain", "draw"), diverging[:, kept])}, numbered)
    return container(groups)


def container(groups: dict[str, Any]) -> Any:
    """From an xarray Dataset for each group."""
    import arviz
    import xarray

    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def _parameters(fitted: Fitted, found: list[Trace], shape: tuple[int, int], probes: Probes | None) -> Any:
    import xarray

    weights = np.concatenate([trace.ring_weights for trace in found], axis=-1)
    variables = {"ring_weights": (("chain", "draw", "ring", "weight"), weights.reshape(*shape, *weights.shape[1:]))}
    coords: dict[str, Any] = {
        "chain": np.arange(shape[0]),
        "draw": np.arange(shape[1]),
        "ring": np.arange(weights.shape[1]),
        "weight": weight_names(fitted, found),
    }
    for variable, dimension in (("dynamics", "parameter"), ("offsets", "feature")):
        named = {
            labelled(fitted, at, name): values
            for at, trace in enumerate(found)
            for name, values in getattr(trace, variable).items()
            # A likelihood that accounts for all the scatter has no Gaussian noise.
            if not (variable == "dynamics" and name in ("noise", "noise_slope") and fitted.likelihood.known_scale)
        }
        if named and fitted.posterior.outputs[0].guide.factor.size:
            values = np.stack(list(named.values()), axis=-1).reshape(*shape, -1)
            variables[variable], coords[dimension] = (("chain", "draw", dimension), values), list(named)  # type: ignore[assignment]
    data = xarray.Dataset(variables, coords)
    for name, (values, own, _) in probes.quantities(found).items() if probes else ():
        data[name] = xarray.DataArray(values.reshape(*shape, *values.shape[1:]), own, ("chain", "draw", *own))
    if ranks := [trace.forms.reshape(shape) for trace in found if trace.forms is not None]:
        outputs = {"output": fitted.output_names} if len(ranks) > 1 else {}
        values = np.stack(ranks, axis=-1) if outputs else ranks[0]
        data["form"] = xarray.DataArray(values, outputs, ("chain", "draw", *outputs))
    return data


def _drawn(fitted: Fitted, curves: list[Moments], x: np.ndarray, stream: int, *, read: bool = True) -> np.ndarray:
    """A reading at each row for each draw, as `sample` gives them, or as they would be `read`. Classes are codes."""
    generator, joined = np.random.default_rng([fitted.seed, 2, stream]), join(curves)
    if fitted.classes:
        below = class_probabilities(fitted.link.restore(joined.mean)).cumsum(axis=-1)
        return (generator.random(below.shape[:2])[..., None] > below).sum(axis=-1)
    return fitted.drawn(
        joined, fitted.bounds.at(fitted.points(x).u, read=read), generator, fitted.trials if read else None
    )
