"""A fitted model as ArviZ data. The differences between ArviZ 0.x and 1.x are all here."""

import warnings
from typing import Any

import numpy as np
from scipy import stats

from wc_bayes.errors import FitWarning
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.infer.modal.noise import BAD_SCALE
from wc_bayes.model.forecast import Moments, Trace
from wc_bayes.model.posterior import join
from wc_bayes.model.predictive import Predictive, class_probabilities
from wc_bayes.model.rings import EDGE

NO_LOO = (
    "LOO and compare do not apply to this fit: under the paper's loss sigma_t comes from the output prior and not "
    'from the data, so its draws are no posterior; leave that loss\'s settings unset, or use recurrence="modal"'
)


def ring_count(fitted: Fitted) -> int:
    """That of the finest chain of any output."""
    return max(max(part.forecaster.n_rings) for part in fitted.posterior.outputs)


def traces(
    fitted: Fitted,
    x: np.ndarray,
    draws: int,
    *,
    prior: bool = False,
    past: float = 0.0,
    sigma: np.ndarray | None = None,
) -> list[Trace]:
    """Joint draws from each part of the posterior, on the same rings, with the curve at the rows x."""
    generator, parts = np.random.default_rng([fitted.seed, prior]), fitted.posterior.outputs
    # Only the modal recurrence has a fit for each output, each of which chooses its own rings.
    common = {"count": ring_count(fitted)} if len(parts) > 1 else {}
    points = fitted.points(x)._replace(sigma=sigma)
    with numerics():
        return [
            part.forecaster.trace(points, draws, generator, fitted.labels, prior=prior, past=past, **common)
            for part in parts
        ]


def weight_names(fitted: Fitted, found: list[Trace]) -> list[str]:
    return [_label(fitted, at, name) for at, trace in enumerate(found) for name in trace.weight_names]


def to_arviz(fitted: Fitted, draws: int) -> Any:
    """A guide's draws are independent, and form one chain. NUTS keeps its chains, thinned to `draws` in all."""
    import arviz
    import xarray

    parts = fitted.posterior.outputs
    chains = parts[0].guide.chains
    shape = (1, draws) if chains is None else (len(chains), min(-(-draws // len(chains)), chains.shape[1]))
    found = traces(fitted, fitted.x, shape[0] * shape[1], sigma=fitted.sigma)
    rows = ("row", "output") if fitted.several_targets else ("row",)
    coords = {"row": np.arange(len(fitted.y))} | ({"output": fitted.output_names} if fitted.several_targets else {})

    def of_rows(values: np.ndarray, *leading: int) -> Any:
        values = values.reshape(*leading, *(len(coords[name]) for name in rows))
        numbered = {name: np.arange(size) for name, size in zip(("chain", "draw"), leading, strict=False)}
        return xarray.Dataset({"y": ((*numbered, *rows), values)}, numbered | coords)

    replicated, log_likelihood = _observations(fitted, join([trace.at_points for trace in found]))
    groups = {
        "posterior": _parameters(fitted, found, shape),
        "prior": _parameters(fitted, traces(fitted, fitted.x[:0], draws, prior=True), (1, draws)),
        "posterior_predictive": of_rows(replicated, *shape),
        "log_likelihood": of_rows(log_likelihood, *shape),
        "observed_data": of_rows(fitted.y),
        "constant_data": xarray.Dataset(
            {"x": (("row", "input"), fitted.x)}, {"row": coords["row"], "input": fitted.inputs.names}
        ),
    }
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
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def _parameters(fitted: Fitted, found: list[Trace], shape: tuple[int, int]) -> Any:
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
            _label(fitted, at, name): values
            for at, trace in enumerate(found)
            for name, values in getattr(trace, variable).items()
        }
        if named and fitted.posterior.outputs[0].guide.factor.size:
            values = np.stack(list(named.values()), axis=-1).reshape(*shape, -1)
            variables[variable], coords[dimension] = (("chain", "draw", dimension), values), list(named)  # type: ignore[assignment]
    return xarray.Dataset(variables, coords)


def _observations(fitted: Fitted, curves: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Replicated y, and the log likelihood of the real y, for each draw. Classes are given by their codes."""
    generator = np.random.default_rng(fitted.seed)
    if not fitted.classes:
        ends = fitted.bounds.at(fitted.points(fitted.x).u)
        replicated = np.clip(fitted.link.restore(fitted.posterior.add_noise(curves, generator)), *ends)
        # A row that was set aside may lie under a floor that the honest rows show, and still has a density.
        floor = np.where(fitted.y < ends[0], -np.inf, ends[0])
        predictive = Predictive(curves, fitted.link, floor, ends[1])
        density = predictive.log_densities(fitted.y)
        if fitted.several_targets:
            density += _copula_terms(predictive.normal_scores(fitted.y), fitted.posterior.correlation)
        return replicated, density if fitted.set_aside is None else _with_bad_readings(fitted, predictive, density)
    probabilities = class_probabilities(fitted.link.restore(curves.mean))
    replicated = (generator.random(probabilities.shape[:2])[..., None] > probabilities.cumsum(axis=-1)).sum(axis=-1)
    own = probabilities[:, np.arange(len(fitted.y)), fitted.y[:, 0].astype(int)]
    return replicated, np.log(np.maximum(own, 1e-300))


def _with_bad_readings(fitted: Fitted, predictive: Predictive, density: np.ndarray) -> np.ndarray:
    """Any row may be bad, as often as rows were set aside, and then follows a wide Cauchy around the curve."""
    assert fitted.set_aside is not None
    share, (mean, _, noise) = fitted.set_aside.total / fitted.n_rows / fitted.y.shape[1], predictive.moments[:3]
    z = predictive.moments.warp.restore(mean)
    scale = BAD_SCALE * np.sqrt(noise) * predictive.moments.warp.slope(z) * fitted.link.scale
    bad = stats.cauchy.logpdf(fitted.y, fitted.link.restore(z), scale)
    return np.logaddexp(np.log1p(-share) + density, np.log(share) + bad)


def _copula_terms(scores: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """What turns each output's log density into that given the outputs before it, so that their sum is the joint one.

    `scores` (..., outputs) are the standard normals at the quantiles where y lies in its marginals. With
    correlation = L L', those given the earlier outputs are L^-1 scores, and their sds are L's diagonal.
    """
    root = np.linalg.cholesky(correlation)
    return (scores**2 - (scores @ np.linalg.inv(root).T) ** 2) / 2 - np.log(np.diagonal(root))


def _label(fitted: Fitted, part: int, name: str) -> str:
    return f"{fitted.output_names[part]}: {name}" if len(fitted.posterior.outputs) > 1 else name
