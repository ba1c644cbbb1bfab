"""A modal fit of format 2 as parts. The weights keep their order, and the dynamics are put in that of the parts.

Format 2's dynamics were the noise, a midpoint and the offsets' size; then each chain's size, rate, walk and passing
slope; then each cycle's smooth size, sharp size and drift. Each is kept, used or not, so the draws stay what they were.
"""

from dataclasses import replace
from types import SimpleNamespace as Old
from typing import Any

import numpy as np

from wc_bayes.model.forecast import NoiseShape
from wc_bayes.model.modal.ensemble import Ensemble, Mixture
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.base import Part
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.modal.parts.units import Spread, Units
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.modal.sums import Sums
from wc_bayes.storage.content import Content

NOISE, MIDPOINT, OFFSETS, SIZE, RATE, WALK = range(6)
N_STATES = 2


def upgraded(content: Content) -> Content:
    posterior = content.fitted.posterior
    parts = tuple(_output(part) if isinstance(part.process, Old) else part for part in posterior.outputs)
    return content._replace(fitted=replace(content.fitted, posterior=replace(posterior, outputs=parts)))


def _output(part: Any) -> Any:
    old, guide = part.process, part.guide

    def ordered(values: np.ndarray, axis: int = -1) -> np.ndarray:
        return values.take([NOISE, OFFSETS, SIZE, RATE, MIDPOINT, *range(WALK, values.shape[axis])], axis)

    regressions, mean, sd = tuple(map(_regression, old.frames)), ordered(old.mean), ordered(old.sd)
    mixture = Mixture(
        guide.weight,
        ordered(guide.centre),
        ordered(guide.factor, -2),
        ordered(guide.components),
        guide.owners,
        None if guide.chains is None else ordered(guide.chains),
        guide.chain_owners,
    )
    ensemble = Ensemble(regressions, old.frame, old.trends, old.odds, mean, sd, old.power, old.law, old.beta)
    return replace(part, process=ensemble, guide=mixture)


def _regression(frame: Old) -> Regression:
    view, layout, shape = frame.view, frame.view.weights, frame.noise_shape
    rings = [Rings(at, borders, float(layout.log_span[at])) for at, borders in enumerate(layout.borders)]
    offsets, alone = int(layout.is_offset.sum()), len(rings) == 1
    parts: list[Part] = [Intercept(len(layout.is_offset) - offsets), Offsets(offsets), Steps(0, layout.steps)]
    for at, (own, anchor) in enumerate(zip(rings, layout.anchor, strict=True)):
        parts.append(Chain(own, anchor, frame.reversion, "linear", N_STATES, 1 + (not at), alone, True, frame.step_sd))
    for one in layout.cycles:
        shared = one.chain, one.frequency, one.harmonics, one.rings, one.drift_sizes, one.waveform, one.growth
        parts.append(Cycle(*shared, one.frequency_sd, one.calendar))
    sums = Sums(*vars(frame.sums).values())
    if frame.unit_spread is None:
        sums = sums._replace(zz=sums.zz[:, :0, :0], zx=sums.zx[:, :0], zy=sums.zy[:, :0])
    else:
        parts.append(
            Units(view.units, rings[view.unit_chain], frame.reversion, Spread(*vars(frame.unit_spread).values()))
        )
    shape = NoiseShape(shape.shares, shape.means, shape.sds)
    noise = Noise(layout.noise_axis, layout.log_span, view.noise_profile, view.error_bars, view.wander_follows, shape)
    form = Form(tuple(parts), noise, view.target, layout.local_days)
    return Regression(form, sums, frame.known_scale, frame.top, frame.height)
