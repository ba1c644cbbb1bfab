"""Joint draws of a fitted model's ring weights, dynamics and curve."""

from typing import Any

import numpy as np

from wc_bayes.fitting.fitted import Fitted
from wc_bayes.fitting.numerics import numerics
from wc_bayes.model.forecast import Moments, Trace
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.left_out import Readings
from wc_bayes.model.rings import EDGE


def ring_count(fitted: Fitted) -> int:
    """That of the finest rings of any output."""
    return max(max(part.forecaster.n_rings) for part in fitted.posterior.outputs)


def traces(
    fitted: Fitted,
    x: np.ndarray,
    draws: int,
    *,
    prior: bool = False,
    past: float = 0.0,
    sigma: np.ndarray | None = None,
    probes: np.ndarray | None = None,
    ahead: np.ndarray | None = None,
    readings: list[Readings] | None = None,
) -> list[Trace]:
    """From each part of the posterior, on the same rings, with the curve at the rows x, the `probes` and `ahead`.

    With each output's `readings` at x, a modal recurrence leaves each row out in turn.
    """
    generator, parts = np.random.default_rng([fitted.seed, prior]), fitted.posterior.outputs
    options: dict[str, Any] = {"prior": prior, "past": past, "ahead": None if ahead is None else fitted.points(ahead)}
    if modal := isinstance(parts[0].forecaster, ModalForecaster):
        # It has a fit for each output, each of which chooses its own rings.
        options["count"] = ring_count(fitted) if len(parts) > 1 else None
        options["probes"] = None if probes is None else fitted.points(probes)
    # A learned recurrence has no seasons to leave out, so its probes are rows like any other.
    points = fitted.points(x if modal or probes is None else np.vstack([x, probes]))._replace(sigma=sigma)
    if not modal:
        # With several inputs, a probe may lie outside the outermost ring, and then takes that ring's model.
        points = points._replace(u=np.minimum(points.u, EDGE + past))
    grids = {}
    if fitted.monotone and not prior:
        asked = {name: options[name] for name in ("ahead", "probes") if options[name] is not None}
        grids = {name: fitted.monotone.grid(own, draws) for name, own in asked.items()}
        options |= {name: grid.points for name, grid in grids.items()}
    each: list[dict[str, Any]] = [{"readings": own} for own in readings] if modal and readings else [{}] * len(parts)
    with numerics():
        found = [
            part.forecaster.trace(points, draws, generator, fitted.labels, **options, **more)
            for part, more in zip(parts, each, strict=True)
        ]
        for name, grid in grids.items():
            field, free = {"probes": "at_probes"}.get(name, name), fitted.free_at(grid.points)
            found = [one._replace(**{field: grid.projected(getattr(one, field), free)}) for one in found]  # type: ignore[arg-type]
    if modal or probes is None:
        return found
    own, probed = (_rows(found[0].at_points, rows) for rows in (slice(len(x)), slice(len(x), None)))
    return [found[0]._replace(at_points=own, at_probes=probed)]


def weight_names(fitted: Fitted, found: list[Trace]) -> list[str]:
    return [labelled(fitted, at, name) for at, trace in enumerate(found) for name in trace.weight_names]


def labelled(fitted: Fitted, part: int, name: str) -> str:
    return f"{fitted.output_names[part]}: {name}" if len(fitted.posterior.outputs) > 1 else name


def _rows(moments: Moments, rows: slice) -> Moments:
    mean, curve, noise = (part[:, rows] for part in np.broadcast_arrays(*moments[:3]))
    return moments._replace(mean=mean, curve=curve, noise=noise)
