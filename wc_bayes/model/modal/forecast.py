"""Predictions of the modal recurrence: a Gaussian for each draw of a form and its dynamics, in the data and past it."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import special

from wc_bayes.model.forecast import Labels, Mode, Moments, NoiseShape, Trace
from wc_bayes.model.modal import curve
from wc_bayes.model.modal.curve import Conditional, Rows, rows_for, with_rows
from wc_bayes.model.modal.draws import (
    N_KINDS,
    draw_weights,
    in_order,
    lasting_curve,
    mode_shares,
    typical_slope,
    with_noise,
)
from wc_bayes.model.modal.ensemble import Forms, Mixture
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.left_out import Readings, left_out
from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.modal.parts.own_trend import OwnTrend
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.reins import Reins, tightness
from wc_bayes.model.rings import EDGE, PAST, Points

# The step, in posterior sds, of the central differences that linearise the mean in the dynamics.
DIFFERENCE_STEP = 1e-2
# The linearised Gaussian matches the moments of this many of the heaviest forms, where they weigh this much.
LINEARISED_FORMS, LEAST_WEIGHT = 4, 0.02
SPECTRUM_DRAWS = 200
# Draws whose covariances are held at once.
BLOCK_DRAWS = 64


class ModalForecaster:
    """Implements `Forecaster` in NumPy, so a saved model predicts without compiling."""

    n_outputs = 1

    def __init__(self, forms: Forms, guide: Mixture) -> None:
        self.forms, self.guide = forms, guide
        self.ranking = np.argsort(-guide.weight, kind="stable")
        self.form = forms.forms[self.ranking[0]]
        self._conditioned: dict[tuple[str, bool], list[Conditional]] = {}

    @property
    def n_rings(self) -> list[int]:
        return _n_rings(self.form)

    @cached_property
    def cycles(self) -> list[Cycle]:
        return self.form.all(Cycle)

    @property
    def marks_days(self) -> bool:
        return any(effect.marks_days for effect in self.form.all(Effect))

    @property
    def shortest_wave(self) -> float:
        """In u; 0 where the curve or its noise may jump from one day to the next."""
        if self.form.all(Effect) or self.form.noise.timetable is not None:
            return 0.0
        return min((cycle.shortest_wave for cycle in self.form.all(Cycle)), default=np.inf)

    def moments(self, points: Points, method: str) -> Moments:
        if method == "svi":
            moments = self.components(points)
            if (tight := self._tightness(points)).any():
                moments = Reins.of(moments, tight, self.forms.reaches).held(moments)
            return moments if self.form.noise.rare else moments._replace(shape=self._own_kinds(moments.shape))
        mean, variance, noise, warp, _ = self._gaussians(self._given(method, points), points)
        z, forms = warp.restore(mean), self._linearised_forms
        parts = z, variance * warp.slope(z) ** 2, noise * warp.slope(z) ** 2
        z, variance, noise = (part.reshape(len(forms), len(part) // len(forms), *part.shape[1:]) for part in parts)
        slopes = (z[:, 1::2] - z[:, 2::2]) / (2 * DIFFERENCE_STEP)
        share = self.guide.weight[forms] / self.guide.weight[forms].sum()
        centre = np.tensordot(share, z[:, :1], 1)
        variance = variance[:, :1] + np.sum(slopes**2, axis=1, keepdims=True) + (z[:, :1] - centre) ** 2
        return Moments(centre, np.tensordot(share, variance, 1), np.tensordot(share, noise[:, :1], 1))

    def components(self, points: Points) -> Moments:
        """Each with the whole shape of its noise, and without the reins."""
        return self._gaussians(self._given("svi", points), points)

    def covariance(self, points: Points) -> np.ndarray:
        return self.moments(points, "linearised").curve[0, :, :, None]

    def paths(self, points: Points, draws: int, generator: np.random.Generator) -> Moments:
        chosen = generator.permutation(np.arange(draws) + generator.random()) * len(self.guide.owners) // draws
        found = []
        for given, rows in with_rows(self._given("svi", points), points):
            paths = np.flatnonzero(np.isin(chosen, given.draws))
            if len(paths):
                which = np.searchsorted(given.draws, chosen[paths])
                values = curve.paths(given, which, draw_weights(given, which, generator), rows, generator)
                found.append((paths, with_noise(given, which, points, values)))
        drawn, tight = in_order(found), self._tightness(points)
        if len(far := np.flatnonzero(tight)):
            free = self.components(points.take(far))
            reins = Reins.of(free, tight[far], self.forms.reaches)
            drawn.mean[:, far] = reins.paths(drawn.mean[:, far], free, chosen.astype(int))
        return drawn

    def trace(
        self,
        points: Points,
        draws: int,
        generator: np.random.Generator,
        labels: Labels,
        *,
        prior: bool,
        past: float,
        count: int | None = None,
        ahead: Points | None = None,
        probes: Points | None = None,
        readings: Readings | None = None,
    ) -> Trace:
        """At `count` rings, or else the finest chain's. A ring's weights are what each mode adds at its border.

        With the `readings` at the points, the curve at each is drawn as if that one had been left out of the fit.
        """
        count, n_inputs = count or max(self.n_rings), len(self.form.days)
        extra, two_sided = round(past * count), any(chain.anchor > -EDGE for chain in self.form.all(Chain))
        u = np.arange(-extra * two_sided, count + 1 + extra) / count - EDGE
        borders, names = self.form.probe(np.repeat(u[:, None], n_inputs, axis=1)), list(_groups(self.form, labels))
        shares, offsets = np.empty((draws, len(u), len(names))), np.empty((len(labels.features), draws))
        named: Named = {}
        sites: Named = {}
        at_points, without, at_probes, at_ahead = [], [], [], []
        known, probed, later = dict[Form, Rows](), dict[Form, Rows](), dict[Form, Rows]()
        hold = None if ahead is None else self._holder(ahead)
        owners, standard = self._standard(draws, generator, prior=prior)
        for given, weights in self._draws(owners, standard, generator, prior=prior):
            which, form, on_borders = np.arange(len(weights)), given.form, Rows(given, borders)
            masks = _groups(form, labels)
            added = [curve.paths(given, which, weights, on_borders, generator, masks[name]) for name in names]
            shares[given.draws] = mode_shares(given, added)
            if readings is None:
                values = curve.paths(given, which, weights, rows_for(given, points, known), generator)
                drawn = with_noise(given, which, points, values)
            else:
                gaussians, drawn = left_out(given, weights, points, readings, known, generator)
                without.append((given.draws, gaussians))
            at_points.append((given.draws, drawn))
            features = [weights[:, form.weights_of(part)][:, part.size - part.n_features :] for part in form.parts]
            offsets[:, given.draws] = (np.hstack(features) * typical_slope(given)).T
            for name, values in _readable(given, weights, labels).items():
                named.setdefault(name, np.zeros(draws))[given.draws] = values
            for name, values in (pair for part in form.parts for pair in part.sites(given.outlook_of(part)).items()):
                sites.setdefault(name, np.zeros((draws, *values.shape[1:])))[given.draws] = values
            if probes is not None:
                at_probes.append((given.draws, lasting_curve(given, which, weights, probes, probed, generator)))
            if ahead is not None and hold is not None:
                values = curve.paths(given, which, weights, rows_for(given, ahead, later), generator)
                at_ahead.append((given.draws, hold(given, with_noise(given, which, ahead, values))))
        named = {name: values for name, values in named.items() if np.ptp(values) > 0 or draws == 1}
        found = Trace(u, shares, names, named, dict(zip(labels.features, offsets, strict=True)), in_order(at_points))
        return found._replace(
            at_probes=in_order(at_probes) if at_probes else None,
            forms=np.argsort(self.ranking)[owners],
            sites=sites,
            ahead=in_order(at_ahead) if at_ahead else None,
            left_out=((np.ones(len(points.u)), in_order(without)),) if without else (),
        )

    def left_out(self, points: Points, readings: Readings, draws: int, generator: np.random.Generator) -> list[Moments]:
        """As `left_out` gives them, from the draws that predictions mix, which are taken in turn."""
        found, known = [], dict[Form, Rows]()
        for given in self._given("svi", points):
            weights = draw_weights(given, np.arange(len(given.mean)), generator)
            found.append((given.draws, left_out(given, weights, points, readings, known, generator)))
        again = generator.permutation(draws) % len(self.guide.owners)
        return [in_order(((places, pair[at]) for places, pair in found), again) for at in range(2)]

    def lasting(self, points: Points, draws: int, generator: np.random.Generator) -> Moments:
        """As `Trace.at_probes`, from the draws that predictions mix."""
        chosen, found, known = generator.integers(len(self.guide.owners), size=draws), [], dict[Form, Rows]()
        for given in self._given("svi", points):
            if len(paths := np.flatnonzero(np.isin(chosen, given.draws))):
                which = np.searchsorted(given.draws, chosen[paths])
                found.append(
                    (
                        paths,
                        lasting_curve(given, which, draw_weights(given, which, generator), points, known, generator),
                    )
                )
        return in_order(found)

    def spectrum(self, generator: np.random.Generator) -> list[Mode]:
        """Of the heaviest form. phi is block-diagonal, so each part's modes are read off."""
        owners = np.full(SPECTRUM_DRAWS, self.ranking[0])
        drawn = self._draws(owners, self._from_guide(owners, generator), generator, prior=False)
        support = self.guide.weight[[TRENDS[name].levels_off for name in self.forms.trends]].sum()
        return [
            modes[0]._replace(
                rate=np.concatenate([mode.rate for mode in modes]),
                amplitude=np.concatenate([mode.amplitude for mode in modes]),
                support=support if modes[0].kind in ("trend", "S-curve") else 1.0,
            )
            for modes in zip(*(list(_modes(*pair)) for pair in drawn), strict=True)
        ]

    def parts(self, points: Points) -> np.ndarray:
        """(rows, 2 + cycles): the mean of the trend with all else, and what each cycle and the special days add."""
        total = np.zeros((len(points.u), 2 + len(self.form.all(Cycle))))
        for given, rows in with_rows(self._given("svi", points), points):
            parts, which = given.form.parts, np.arange(len(given.mean))
            kinds = [
                [part is cycle or (bool(part.season) and part.season == cycle.clock) for part in parts]
                for cycle in given.form.all(Cycle)
            ]
            kinds.append([isinstance(part, Effect) and part.marks_days for part in parts])
            masks = np.repeat(kinds, [part.size for part in parts], axis=1)
            added = [curve.paths(given, which, given.mean, rows, None, mask) for mask in masks]
            total += mode_shares(given, [curve.gaussians(given, rows)[0] - sum(added), *added]).sum(axis=0)
        return total / len(self.guide.owners)

    def step_sizes(self) -> np.ndarray:
        """What each step adds, on the standardised scale."""
        (steps,) = self.form.all(Steps)
        u = np.zeros((len(steps.at), 2, len(self.form.days)))
        u[..., steps.input] = np.array(steps.at)[:, None] + [0, 1e-11]
        sides = self.parts(self.form.probe(u.reshape(-1, u.shape[-1])))
        return sides[1::2, 0] - sides[::2, 0]

    @cached_property
    def _linearised_forms(self) -> np.ndarray:
        heaviest = self.ranking[:LINEARISED_FORMS]
        return heaviest[self.guide.weight[heaviest] >= LEAST_WEIGHT * self.guide.weight.max()]

    def _tightness(self, points: Points) -> np.ndarray:
        return tightness(points.u) * np.isfinite(self.forms.reaches[0])

    def _holder(self, points: Points) -> Callable[[Conditional, Moments], Moments]:
        """A function that holds the paths of any other draws by the reins that the components set at these rows."""
        far, known = np.flatnonzero(tight := self._tightness(points)), dict[Form, Rows]()
        if not len(far):
            return lambda _, drawn: drawn
        reins = Reins.of(self.components(outside := points.take(far)), tight[far], self.forms.reaches)

        def hold(given: Conditional, drawn: Moments) -> Moments:
            which = np.arange(len(given.mean))
            free = with_noise(given, which, outside, *curve.gaussians(given, rows_for(given, outside, known)))
            drawn.mean[:, far] = reins.paths(drawn.mean[:, far], free, which)
            return drawn

        return hold

    def _given(self, method: str, points: Points) -> list[Conditional]:
        """Rows that lie past the data need few of the weights, and their covariance is far quicker to find."""
        outer = points.u.shape[1] == 1 and bool((np.abs(points.u) > EDGE + 1e3 * PAST).all())
        outer = outer and self.form.all(Chain)[0].rings.borders[0] > -EDGE - PAST
        if (method, outer) not in self._conditioned:
            draws = (self.guide.owners, self.guide.components) if method == "svi" else self._differences()
            self._conditioned[method, outer] = list(self.forms.condition(*draws, outer=outer))
        return self._conditioned[method, outer]

    def _differences(self) -> tuple[np.ndarray, np.ndarray]:
        """For each form: its guide's mean, and then a step each way along each column of its factor."""
        forms, size = self._linearised_forms, self.guide.centre.shape[1]
        steps = DIFFERENCE_STEP * self.guide.factor[forms].mT
        pairs = np.stack([steps, -steps], axis=2).reshape(len(forms), -1, size)
        standard = np.zeros((len(forms), 1 + 2 * size, self.guide.components.shape[1]))
        standard[..., :size] = self.guide.centre[forms, None]
        standard[:, 1:, :size] += pairs
        return np.repeat(forms, 1 + 2 * size), standard.reshape(-1, standard.shape[-1])

    def _gaussians(self, conditionals: list[Conditional], points: Points) -> Moments:
        return in_order(
            (given.draws, with_noise(given, np.arange(len(given.draws)), points, *curve.gaussians(given, rows)))
            for given, rows in with_rows(conditionals, points)
        )

    def _own_kinds(self, shape: NoiseShape) -> NoiseShape:
        """Each component takes one kind of noise, in proportion, so that the mixture stays small."""
        pick = special.ndtr(self.guide.components[:, -1])[:, None, None]
        kind = np.minimum(np.sum(shape.share.cumsum(axis=0) < pick, axis=0, keepdims=True), N_KINDS - 1)
        mean, sd = (np.take_along_axis(part, kind, 0) for part in shape[1:])
        size = np.sqrt(mean.var() + np.mean(sd**2))
        return NoiseShape(np.ones_like(mean), (mean - mean.mean()) / size, sd / size)

    def _from_guide(self, owners: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        standard, size = (
            generator.standard_normal((len(owners), self.guide.components.shape[1])),
            self.guide.centre.shape[1],
        )
        standard[:, :size] = self.guide.centre[owners] + (self.guide.factor[owners] @ standard[:, :size, None])[..., 0]
        return standard

    def _standard(self, draws: int, generator: np.random.Generator, *, prior: bool) -> tuple[np.ndarray, np.ndarray]:
        guide = self.guide
        owners = generator.choice(len(guide.weight), draws, p=guide.weight)
        if prior:
            standard = generator.standard_normal((draws, guide.components.shape[1]))
            for part in self.form.all(OwnTrend):
                own = np.linalg.solve(part.factor, (part.formula.from_prior(draws, generator) - part.centre).T).T
                standard[:, part.own_slots(self.form.slots(part))] = own
            return owners, standard
        standard = self._from_guide(owners, generator)
        if guide.chains is not None and guide.chain_owners is not None:
            kept = np.linspace(0, guide.chains.shape[1] - 1, -(-draws // len(guide.chains))).round().astype(int)
            standard[:, : guide.chains.shape[2]] = guide.chains[:, kept].reshape(-1, guide.chains.shape[2])[:draws]
            owners = guide.chain_owners[:, kept].ravel()[:draws]
        return owners, standard

    def _draws(
        self, owners: np.ndarray, standard: np.ndarray, generator: np.random.Generator, *, prior: bool
    ) -> Iterator[tuple[Conditional, np.ndarray]]:
        """Each draw with its own weights."""
        order = np.argsort(owners, kind="stable")
        for block in np.split(order, range(BLOCK_DRAWS, len(order), BLOCK_DRAWS)):
            for given in self.forms.condition(owners[block], standard[block], prior=prior):
                yield (
                    given._replace(draws=block[given.draws]),
                    draw_weights(given, np.arange(len(given.mean)), generator),
                )


def _n_rings(form: Form) -> list[int]:
    """Along each input."""
    rings = [part.rings for part in form.parts if isinstance(part, Chain | Driver)]
    return [len(own.borders) - 1 for own in sorted(rings, key=lambda own: own.input)]


def _groups(form: Form, labels: Labels) -> dict[str, np.ndarray]:
    """The weights under each name that the parts give."""
    found: dict[str, np.ndarray] = {}
    for part, number in form.numbered():
        for name, mask in part.groups(labels, number).items():
            found.setdefault(name, np.zeros(form.n_weights, bool))[form.weights_of(part)] = mask
    return found


def _readable(given: Conditional, weights: np.ndarray, labels: Labels) -> Named:
    """The dynamics by name, each on the scale of its own form."""
    found = given.form.noise.readable(given.noise)
    for part, number in given.form.numbered():
        found |= part.readable(given.outlook_of(part), weights[:, given.form.weights_of(part)], labels, number)
    return found


def _modes(given: Conditional, weights: np.ndarray) -> Iterator[Mode]:
    """An eigenvalue is for one ring of the input that its part runs along."""
    form, unit = given.form, typical_slope(given)[:, 0]
    for part in form.parts:
        for mode in part.modes(given.outlook_of(part), weights[:, form.weights_of(part)], unit):
            name = part.name(form.all(Cycle)) if isinstance(part, Cycle) else mode.name
            yield mode._replace(width=1 / _n_rings(form)[mode.chain], name=name)
