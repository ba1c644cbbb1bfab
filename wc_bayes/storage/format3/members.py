"""A panel as format 3 has it: a fleet, some of whose units have forms of their own too. No new fit is of this kind.

Each such unit's draws come from its own forms and from the fleet's, in a share that was saved with them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from wc_bayes.model.forecast import Moments, NoiseShape, Trace
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.modal.ensemble import Ensemble, Forms, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.jumps import Step
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.windows import Window
from wc_bayes.model.rings import EDGE, Points

# Units whose smoothed weights are kept between predictions. Each takes a few megabytes.
KEPT_UNITS = 16


class Member(NamedTuple):
    """One unit's own forms, and the `share` of its draws that come from them."""

    unit: int
    share: float
    window: Window
    forms: Ensemble
    guide: Mixture


class Members(tuple[Member, ...]):
    """Implements the protocol of that name."""

    def forecaster(self, forms: Forms, guide: Mixture) -> ModalForecaster:
        return MixedForecaster(forms, guide, self)


class MixedForecaster(ModalForecaster):
    """Its forms, eigenmodes and ring weights are the fleet's, which also serve any unit that is no member."""

    def __init__(self, forms: Forms, guide: Mixture, members: tuple[Member, ...]) -> None:
        super().__init__(forms, guide)
        self.members = {member.unit: member for member in members}
        self.own: Callable[[int], ModalForecaster] = lru_cache(KEPT_UNITS)(
            lambda unit: ModalForecaster(self.members[unit].forms.lean(), self.members[unit].guide)
        )

    @cached_property
    def cycles(self) -> list[Cycle]:
        """With any of the calendar's that only some units have."""
        found, known = list(self.form.cycles), {"", *(cycle.clock for cycle in self.form.cycles)}
        for member in self.members.values():
            for cycle in member.forms.regressions[0].form.cycles:
                if cycle.clock not in known:
                    known.add(cycle.clock)
                    found.append(replace(cycle, frequency=cycle.frequency / member.window.span[cycle.input]))
        return found

    @property
    def marks_days(self) -> bool:
        forms = [self.form, *(member.forms.regressions[0].form for member in self.members.values())]
        return any(part.label.special_days for form in forms for part in form.parts)

    def moments(self, points: Points, method: str) -> Moments:
        return self._overlaid(super().moments(points, method), points, lambda own, at: own.moments(at, method))

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        shared = super().paths(points, draws, generator)
        return self._overlaid(shared, points, lambda own, at: own.paths(at, draws, generator))

    def trace(self, points: Points, draws: int, generator: np.random.Generator, *args: Any, **options: Any) -> Trace:
        found = super().trace(points, draws, generator, *args, **options)
        if options["prior"]:
            return found
        if found.at_probes is not None:
            probed = self._overlaid(
                found.at_probes, options["probes"], lambda own, at: own.lasting(at, draws, generator)
            )
            found = found._replace(at_probes=probed)

        def paths(own: ModalForecaster, at: Points) -> Moments:
            return own.paths(at, draws, generator)

        if found.ahead is not None:
            found = found._replace(ahead=self._overlaid(found.ahead, options["ahead"], paths))
        if not found.left_out:
            return found._replace(at_points=self._overlaid(found.at_points, points, paths))
        share, gaussians, drawn = np.zeros(len(points.u)), [], []
        for member, rows, seen in self._members_at(points):
            pair = self.own(member.unit).left_out(seen, options["readings"].take(rows), draws, generator)
            share[rows] = member.share
            gaussians.append((1.0, rows, pair[0]))
            drawn.append((member.share, rows, pair[1]))
        fleet = found.left_out[0][1]
        return found._replace(
            at_points=_overlay(found.at_points, drawn),
            left_out=((1 - share, fleet), (share, _overlay(fleet, gaussians))),
        )

    def parts(self, points: Points) -> np.ndarray:
        found = np.insert(super().parts(points), [-1] * (len(self.cycles) - len(self.form.cycles)), 0, axis=1)
        columns = {cycle.clock: 1 + at for at, cycle in enumerate(self.cycles) if cycle.clock}
        for member, rows, seen in self._members_at(points):
            own = self.own(member.unit)
            places = np.eye(found.shape[1])[[0, *(columns.get(cycle.clock, 0) for cycle in own.cycles), -1]]
            found[rows] += member.share * (own.parts(seen) @ places - found[rows])
        return found

    def steps(self, link: Link) -> list[Step]:
        """Those of each fit that mostly makes some unit's forecast."""
        own = [member for member in self.members.values() if member.share > 0.5]
        every = self.form.per_unit is not None and len(own) == self.form.per_unit.count
        found = [] if every else ModalForecaster(self.forms, self.guide).steps(link)
        for unit, _, (low, span), forms, _ in own:
            for step in self.own(unit).steps(link) if forms.regressions[0].form.steps.at else ():
                found.append(step._replace(at=low[step.input] + span[step.input] * (step.at + EDGE), unit=unit))
        return found

    def _members_at(self, points: Points) -> Iterator[tuple[Member, np.ndarray, Points]]:
        assert points.unit is not None
        order = np.argsort(points.unit, kind="stable")
        units, starts = np.unique(points.unit[order], return_index=True)
        for unit, rows in zip(units.tolist(), np.split(order, starts[1:]), strict=False):
            if member := self.members.get(unit):
                yield member, rows, member.window.seen(points.take(rows))._replace(unit=None)

    def _overlaid(
        self, shared: Moments, points: Points, compute: Callable[[ModalForecaster, Points], Moments]
    ) -> Moments:
        each = self._members_at(points)
        return _overlay(shared, [(one.share, rows, compute(self.own(one.unit), seen)) for one, rows, seen in each])


def _overlay(shared: Moments, each: list[tuple[float, np.ndarray, Moments]]) -> Moments:
    """At a member's rows, its share of the components, spread evenly through them, are its own."""
    count, size = len(shared.mean), shared.mean.shape
    if not each:
        return shared
    n_kinds = max(len(one.noise_kinds().share) for one in (shared, *(own for *_, own in each)))

    def arrays(moments: Moments) -> list[np.ndarray]:
        return [*moments[:3], *map(np.asarray, moments.warp), *moments.noise_kinds().repeated(n_kinds)]

    found = [np.array(np.broadcast_to(part, np.broadcast_shapes(part.shape, size))) for part in arrays(shared)]
    for share, rows, own in each:
        which = np.flatnonzero(np.diff(np.floor(share * np.arange(count + 1) + 0.5)))
        for whole, part in zip(found, arrays(own), strict=True):
            part = np.broadcast_to(part, np.broadcast_shapes(part.shape, own.mean.shape))
            whole[..., which[:, None], rows, :] = part[..., which, :, :]
    mean, curve, noise, *rest = found
    return Moments(mean, curve, noise, Warp(*rest[: len(Warp._fields)]), NoiseShape(*rest[len(Warp._fields) :]))
