"""`rings`: the recurrence as a term of anyone's NumPyro model."""

import numbers
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from wc_bayes.fitting.placing import placed
from wc_bayes.model.modal.primitive import local_trend

# A parabola needs three borders. The basis is dense, so its cost grows as the square of the rings.
FEWEST_RINGS, MOST_RINGS = 2, 1000


def rings(name: str, x: Any, seen: Any, scale: Any = 1.0, n_rings: int = 32) -> jax.Array:
    """A curve of unknown shape, for use inside a NumPyro model, whose uncertainty widens past the training range.

    It is the default model's local trend: a parabola that turns straight past the data, a random walk and a damped
    slope. It averages zero over `seen`, so the model needs an intercept of its own. docs/rings.md lists its sites.

    Args:
        name: Its sites are declared under `name/`. Each call in a model needs a name of its own.
        x: Numbers, dates or durations, in any order and of any shape. Numbers may be traced by JAX.
        seen: The lowest and the highest x of the training rows. It must stay the same when you predict, so do not
            compute it from x inside the model.
        scale: About how much the curve is expected to vary over `seen`, as an sd in its own units.
        n_rings: The number of equal intervals into which `seen` is cut. The curve has no finer detail.

    Returns:
        The curve at x, in x's shape.
    """
    if not isinstance(name, str) or not name:
        raise ValueError(f'the first argument of rings is a name for its sites, such as "drift", not {name!r:.40}')
    if not isinstance(n_rings, numbers.Integral) or not FEWEST_RINGS <= int(n_rings) <= MOST_RINGS:
        raise ValueError(f"n_rings must be a whole number from {FEWEST_RINGS} to {MOST_RINGS:,}, not {n_rings!r}")
    u, width = placed(x, seen, int(n_rings))
    with _OutsidePlates(name), handlers.scope(prefix=name):
        return local_trend(u, width, _checked_scale(scale), int(n_rings))


class _OutsidePlates(handlers.Messenger):
    """A plate of rows would give each row a curve of its own, and a plate of groups cannot be told from one of rows."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if plates := msg.get("cond_indep_stack"):
            raise ValueError(
                f"rings({self.name!r}, ...) is one curve, but was called inside the plate {plates[0].name!r}; call it "
                "before the plate, or for a curve in each group, call it once for each under a name of its own"
            )


def _checked_scale(scale: Any) -> Any:
    traced = isinstance(scale, jax.core.Tracer)
    value = scale if traced else np.asarray(scale)
    if value.ndim or value.dtype.kind not in "fiu" or not (traced or 0 < value < np.inf):
        raise ValueError(f"scale must be one positive number, the size of the changes to expect, not {scale!r:.40}")
    return value if traced else float(value)
