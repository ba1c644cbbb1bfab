"""A modal fit of format 2 as one of format 3. The weights keep their order, and the dynamics take that of the parts.

Format 2's dynamics were the noise, a midpoint and the offsets' size; then each chain's size, rate, walk and passing
slope; then each cycle's smooth size, sharp size and drift. Each is kept, used or not, so the draws stay what they were.
"""

from dataclasses import replace
from types import SimpleNamespace as Old
from typing import Any

import numpy as np

from wc_bayes.model.forecast import NoiseShape
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets, Steps
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.modal.statistics import Statistics
from wc_bayes.storage.format3.schema import CHAIN, SPREAD, OldChain, OldUnits

NOISE, MIDPOINT, OFFSETS, SIZE, RATE, WALK = range(6)
N_STATES = 2


def as_format_3(output: Any) -> Any:
    if not isinstance(old := output.process, Old):
        return output

    def ordered(values: np.ndarray, axis: int = -1) -> np.ndarray:
        return values.take([NOISE, OFFSETS, SIZE, RATE, MIDPOINT, *range(WALK, values.shape[axis])], axis)

    guide = vars(output.guide) | {"factors": ordered(output.guide.factors, -2)}
    guide |= {key: ordered(guide[key]) for key in ("means", "draws", "sampled") if guide[key] is not None}
    modal: dict[str, Any] = vars(old) | {"regressions": tuple(map(_regression, old.frames)), "regression": old.frame}
    modal |= {key: ordered(modal[key]) for key in ("prior_mean", "prior_sd")}
    return replace(output, process=Old(**modal), guide=Old(**guide))


def _regression(frame: Old) -> Old:
    view, layout, shape = frame.view, frame.view.weights, frame.noise_shape
    rings = [Rings(at, borders, float(layout.log_span[at])) for at, borders in enumerate(layout.borders)]
    offsets, alone = int(layout.is_offset.sum()), len(rings) == 1
    parts: list[Any] = [Intercept(len(layout.is_offset) - offsets), Offsets(offsets), Steps(0, layout.steps)]
    for at, (own, anchor) in enumerate(zip(rings, layout.anchor, strict=True)):
        chain = own, anchor, frame.reversion, "linear", N_STATES, 1 + (not at), alone, True, frame.step_sd
        parts.append(OldChain(**dict(zip(CHAIN, chain, strict=True))))
    for one in layout.cycles:
        shared = one.chain, one.frequency, one.harmonics, one.rings, one.drift_sizes, one.waveform, one.growth
        parts.append(Cycle(*shared, one.frequency_sd, one.calendar))
    sums = Statistics(*vars(frame.sums).values())
    if frame.unit_spread is None:
        sums = sums._replace(zz=sums.zz[:, :0, :0], zx=sums.zx[:, :0], zy=sums.zy[:, :0])
    else:
        spread = Old(**dict(zip(SPREAD.keys, vars(frame.unit_spread).values(), strict=True)))
        parts.append(
            OldUnits(
                count=view.units, rings=rings[view.unit_chain], reversion=frame.reversion, spread=spread, doubted=False
            )
        )
    shape = NoiseShape(shape.shares, shape.means, shape.sds)
    noise = Noise(layout.noise_axis, layout.log_span, view.noise_profile, view.error_bars, view.wander_follows, shape)
    form = Old(terms=parts, noise=noise, link=view.target, local_days=layout.local_days)
    return Old(form=form, sums=sums, known_scale=frame.known_scale, top=frame.top, height=frame.height)
