"""Predictions of the default model: a Gaussian for each posterior draw, inside the data and past it."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import special

from wc_bayes.model.forecast import Eigenmode, Labels, Moments, NoiseShape, Trace
from wc_bayes.model.link import Link
from wc_bayes.model.modal import curve
from wc_bayes.model.modal.bases import Dates
from wc_bayes.model.modal.curve import Conditional, RowCache
from wc_bayes.model.modal.descriptions import eigenmodes_of, quantities_of, rings_along, terms_of
from wc_bayes.model.modal.draws import (
    N_KINDS,
    Drawn,
    draw_weights,
    in_order,
    lasting_curve,
    shares_of,
    typical_slope,
    with_noise,
)
from wc_bayes.model.modal.ensemble import NORMALS, Draws, Forms, Mixture
from wc_bayes.model.modal.jumps import Step, steps_of
from wc_bayes.model.modal.left_out import Readings, left_out
from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.statistics import row_blocks
from wc_bayes.model.modal.winsorising import Winsoriser, tightness
from wc_bayes.model.rings import EDGE, PAST, Points

# The step, in posterior sds, of the central differences that linearise the mean in the hyperparameters.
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
        return list(rings_along(self.form).values())

    @cached_property
    def cycles(self) -> list[Cycle]:
        return list(self.form.cycles)

    @property
    def marks_days(self) -> bool:
        return any(part.label.special_days for part in self.form.parts)

    @property
    def holidays(self) -> Dates | None:
        """The dates that it was given, with each holiday as its own kind."""
        factors = (one for effect in self.form.effects for one in getattr(effect, "factors", ()))
        found = [one for one in factors if isinstance(one, Dates) and not one.shifts.any()]
        return max(found, key=lambda dates: dates.size, default=None)

    @property
    def shortest_wave(self) -> float:
        """In u; 0 where the curve or its noise may jump from one day to the next."""
        if self.form.effects or self.form.noise.timetable is not None:
            return 0.0
        return min((cycle.shortest_wave for cycle in self.form.cycles), default=np.inf)

    def moments(self, points: Points, method: str) -> Moments:
        if method == "svi":
            moments = self.components(points)
            if (tight := self._tightness(points)).any():
                moments = Winsoriser.of(moments, tight, self.forms.limits).applied(moments)
            return moments if self.form.noise.rare else moments._replace(shape=self._own_kinds(moments.shape))
        mean, variance, noise, warp, _ = self._gaussians(self._given(method, points), points)
        z, forms = warp.restore(mean), self._linearised_forms
        parts = z, variance * warp.slope(z) ** 2, noise * warp.slope(z) ** 2
        z, variance, noise = (part.reshape(len(forms), len(part) // len(forms), *part.shape[1:]) for part in parts)
        slopes = (z[:, 1::2] - z[:, 2::2]) / (2 * DIFFERENCE_STEP)
        share = self.guide.weight[forms] / self.guide.weight[forms].sum()
        centre = np.tensordot(share, z[:, :1], 1)
        variance = variance[:, :1] + np.sum(slopes**2, axis=1, keepdims=True) + (z[:, :1] - centre) ** 2
        found = Moments(centre, np.tensordot(share, variance, 1), np.tensordot(share, noise[:, :1], 1))
        if (new := self._outside_guide(points)).any():
            # There the Gaussian has the moments of the draws.
            for own, drawn in zip(found[:3], self.moments(points.take(new), "svi").matched(), strict=False):
                own[:, new] = drawn
        return found

    def components(self, points: Points) -> Moments:
        """Each with the whole shape of its noise, and not winsorised."""
        return self._gaussians(self._given("svi", points), points)

    def covariance(self, points: Points) -> np.ndarray:
        return self.moments(points, "linearised").curve[0, :, :, None]

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        copies = curve.copies_of(self.form, points)
        points = points.take(slice(len(points.u) // copies))
        chosen, found, cache = self._components_of_paths(draws, generator), [], RowCache(points)
        values = np.empty((draws, copies, len(points.u)))
        for given, which, places, weights in self._drawn(chosen, points, generator):
            own = curve.paths(given, which, weights, cache[given], generator, copies=copies)
            values[places] = own.reshape(len(which), copies, -1)
            found.append((places, with_noise(given, which, points, values[places, 0])))
        drawn, tight = in_order(found), self._tightness(points)
        values[:, 0] = drawn.mean[..., 0]
        for far, free, winsoriser in self._winsorisers(points, tight):
            values[..., far] = winsoriser.paths(values[..., far].mT, free, chosen).mT
        return drawn._replace(mean=values.reshape(draws, -1, 1), noise=np.tile(drawn.noise, (1, copies, 1)))

    def common_noise(self, points: Points, draws: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For noise of the variance 1: (draws, rows) of the part that rows share, and the variance left to each."""
        return np.zeros((draws, len(points.u))), np.ones(len(points.u))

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
        """At `count` rings, or else the finest input's. A ring's weights are what each term adds at its border.

        With the `readings` at the points, the curve at each is drawn as if that one had been left out of the fit.
        """
        at_points, without, at_probes, at_ahead = [], [], [], []
        cache, probed = RowCache(points), probes and RowCache(probes)
        paths_ahead = ahead and self._winsorised_paths(ahead, generator)
        posterior = self._sample(draws, generator, prior=prior)

        def with_rows() -> Iterator[tuple[Conditional, np.ndarray]]:
            """Each block of draws is used once, for the rings and then for the rows, so that few are held at a time."""
            for given, weights in self._with_weights(posterior, generator, prior=prior):
                yield given, weights
                which = np.arange(len(weights))
                if readings is None:
                    path = curve.paths(given, which, weights, cache[given], generator)
                    drawn = with_noise(given, which, points, path)
                else:
                    gaussians, drawn = left_out(given, weights, cache, readings, generator)
                    without.append((given.draws, gaussians))
                at_points.append((given.draws, drawn))
                if probed:
                    at_probes.append((given.draws, lasting_curve(given, which, weights, probed, generator)))
                if paths_ahead:
                    at_ahead.append((given.draws, paths_ahead(given, weights)))

        return self._of_rings(posterior, with_rows(), generator, labels, past, count)._replace(
            at_points=in_order(at_points),
            at_probes=in_order(at_probes) if at_probes else None,
            ahead=in_order(at_ahead) if at_ahead else None,
            left_out=((np.ones(len(points.u)), in_order(without)),) if without else (),
        )

    def _of_rings(
        self,
        posterior: Draws,
        drawn: Iterable[tuple[Conditional, np.ndarray]],
        generator: np.random.Generator,
        labels: Labels,
        past: float,
        count: int | None,
    ) -> Trace:
        """The trace of these draws and their weights, without anything at rows."""
        count, n_inputs, draws = count or max(self.n_rings), len(self.form.days), len(posterior.form)
        extra, two_sided = round(past * count), any(trend.anchor > -EDGE for trend in self.form.trends)
        u = np.arange(-extra * two_sided, count + 1 + extra) / count - EDGE
        borders = RowCache(self.form.probe(np.repeat(u[:, None], n_inputs, axis=1)))
        names = list(terms_of(self.form, labels))
        shares, offsets = np.empty((draws, len(u), len(names))), np.empty((len(labels.features), draws))
        named: Named = {}
        sites: Named = {}
        for given, weights in drawn:
            which, form, masks = np.arange(len(weights)), given.form, terms_of(given.form, labels)
            added = [curve.paths(given, which, weights, borders[given], generator, masks[name]) for name in names]
            shares[given.draws] = shares_of(given, added)
            offsets[:, given.draws] = (weights[:, form.feature_columns()] * typical_slope(given)).T
            for name, values in quantities_of(given, weights, labels).items():
                named.setdefault(name, np.zeros(draws))[given.draws] = values
            if form.formula:
                for name, values in form.formula.formula.described(given.states[form.formula]["parameters"])[1].items():
                    sites.setdefault(name, np.zeros((draws, *values.shape[1:])))[given.draws] = values
        named = {name: values for name, values in named.items() if np.ptp(values) > 0 or draws == 1}
        nothing = Moments(*np.zeros((3, draws, 0, 1)))
        return Trace(u, shares, names, named, dict(zip(labels.features, offsets, strict=True)), nothing)._replace(
            forms=np.argsort(self.ranking)[posterior.form],
            sites=sites,
            site_axes=self.form.formula.formula.axes if self.form.formula else {},
        )

    def left_out(self, points: Points, readings: Readings, draws: int, generator: np.random.Generator) -> list[Moments]:
        """As `left_out` gives them, from the draws that predictions mix, which are taken in turn."""
        found, cache = [], RowCache(points)
        for given in self._given("svi", points):
            weights = draw_weights(given, np.arange(len(given.mean)), generator)
            found.append((given.draws, left_out(given, weights, cache, readings, generator)))
        again = generator.permutation(draws) % self.guide.n_components
        return [in_order(((places, pair[at]) for places, pair in found), again) for at in range(2)]

    def lasting(self, points: Points, draws: int, generator: np.random.Generator) -> Moments:
        """As `Trace.at_probes`, from the draws that predictions mix."""
        chosen, cache = generator.integers(self.guide.n_components, size=draws), RowCache(points)
        return in_order(
            (places, lasting_curve(given, which, weights, cache, generator))
            for given, which, places, weights in self._drawn(chosen, points, generator)
        )

    def spectrum(self, generator: np.random.Generator) -> list[Eigenmode]:
        """Of the heaviest form. phi is block-diagonal, so each part's eigenvalues are read off."""
        draws = self.guide.sample(np.full(SPECTRUM_DRAWS, self.ranking[0]), generator)
        support = self.guide.weight[[TRENDS[form.trend].levels_off for form in self.forms.forms]].sum()
        each = (list(eigenmodes_of(*pair)) for pair in self._with_weights(draws, generator, prior=False))
        return [
            modes[0]._replace(
                rate=np.concatenate([mode.rate for mode in modes]),
                amplitude=np.concatenate([mode.amplitude for mode in modes]),
                support=support if modes[0].kind in ("trend", "S-curve") else 1.0,
            )
            for modes in zip(*each, strict=True)
        ]

    def parts(self, points: Points) -> np.ndarray:
        """(rows, 2 + cycles): the mean of the trend with all else, and what each cycle and the special days add."""
        total, cache = np.zeros((len(points.u), 2 + len(self.form.cycles))), RowCache(points)
        for given in self._given("svi", points):
            parts, which, rows = given.form.parts, np.arange(len(given.mean)), cache[given]
            kinds = [
                [part is cycle or (bool(cycle.clock) and part.label.season == cycle.clock) for part in parts]
                for cycle in given.form.cycles
            ]
            kinds.append([part.label.special_days for part in parts])
            masks = np.repeat(kinds, [part.size for part in parts], axis=1)
            added = [curve.paths(given, which, given.mean, rows, None, mask) for mask in masks]
            total += shares_of(given, [curve.gaussians(given, rows)[0] - sum(added), *added]).sum(axis=0)
        return total / self.guide.n_components

    def steps(self, link: Link) -> list[Step]:
        """`link` takes the standardised scale to the target's units."""
        return list(steps_of(self.form, lambda points: link.restore(self.parts(points)[:, 0])))

    @cached_property
    def _linearised_forms(self) -> np.ndarray:
        heaviest = self.ranking[:LINEARISED_FORMS]
        return heaviest[self.guide.weight[heaviest] >= LEAST_WEIGHT * self.guide.weight.max()]

    def _outside_guide(self, points: Points) -> np.ndarray:
        """Marks the rows that depend on something which is no part of the guide, as a new level's parameters are, or
        that a first order would miss, as a new unit's timing."""
        if self.form.formula:
            return self.form.formula.has_new_levels(points)
        timed = next((form.per_unit for form in self.forms.forms if form.timing), None)
        return np.asarray(points.unit) >= timed.count if timed else np.zeros(len(points.u), bool)

    def _components_of_paths(self, draws: int, generator: np.random.Generator) -> np.ndarray:
        """A systematic sample, in random order."""
        spread = generator.permutation(np.arange(draws) + generator.random())
        return (spread * self.guide.n_components // draws).astype(int)

    def _drawn(self, chosen: np.ndarray, points: Points, generator: np.random.Generator) -> Iterator[Drawn]:
        """The weights of a path from each of the `chosen` components, as far as these rows need them."""
        for given in self._given("svi", points):
            if len(places := np.flatnonzero(np.isin(chosen, given.draws))):
                which = np.searchsorted(given.draws, chosen[places])
                yield Drawn(given, which, places, draw_weights(given, which, generator))

    def _tightness(self, points: Points) -> np.ndarray:
        return tightness(points.u) * np.isfinite(self.forms.limits[0])

    def _winsorisers(self, points: Points, tight: np.ndarray) -> Iterator[tuple[np.ndarray, Moments, Winsoriser]]:
        """For a block of the rows past the data at a time: those rows, their components, and what holds them in."""
        if not len(far := np.flatnonzero(tight)):
            return
        for rows in (far[block] for block in row_blocks(len(far))):
            free = self.components(points.take(rows))
            yield rows, free, Winsoriser.of(free, tight[rows], self.forms.limits)

    def _winsorised_paths(
        self, points: Points, generator: np.random.Generator
    ) -> Callable[[Conditional, np.ndarray], Moments]:
        """A function from any draws and their weights to paths at these rows, within the components' limits."""
        far = np.flatnonzero(tight := self._tightness(points))
        cache, outside = RowCache(points), RowCache(points.take(far))
        winsoriser = Winsoriser.of(self.components(outside.points), tight[far], self.forms.limits) if len(far) else None

        def paths(given: Conditional, weights: np.ndarray) -> Moments:
            which = np.arange(len(given.mean))
            drawn = with_noise(given, which, points, curve.paths(given, which, weights, cache[given], generator))
            if winsoriser:
                free = with_noise(given, which, outside.points, *curve.gaussians(given, outside[given]))
                drawn.mean[:, far] = winsoriser.paths(drawn.mean[:, far], free, which)
            return drawn

        return paths

    def _given(self, method: str, points: Points) -> list[Conditional]:
        """Rows that lie past the data need few of the weights, and their covariance is far quicker to find."""
        outer = points.u.shape[1] == 1 and bool((np.abs(points.u) > EDGE + 1e3 * PAST).all())
        outer = outer and self.form.trends[0].rings.borders[0] > -EDGE - PAST
        if (method, outer) not in self._conditioned:
            draws = self.guide.components if method == "svi" else self._differences()
            self._conditioned[method, outer] = list(self.forms.condition(draws, outer=outer))
        return self._conditioned[method, outer]

    def _differences(self) -> Draws:
        """For each form: its guide's mean, and then a step each way along each column of its factor."""
        forms, size = self._linearised_forms, self.guide.centre.shape[1]
        steps = DIFFERENCE_STEP * self.guide.factor[forms].mT
        pairs = np.stack([steps, -steps], axis=2).reshape(len(forms), -1, size)
        centres = self.guide.centres(np.repeat(forms, 1 + pairs.shape[1]))
        return centres._replace(values=centres.values + np.pad(pairs, ((0, 0), (1, 0), (0, 0))).reshape(-1, size))

    def _gaussians(self, conditionals: list[Conditional], points: Points) -> Moments:
        cache = RowCache(points)
        return in_order(
            (given.draws, with_noise(given, np.arange(len(given.draws)), points, *curve.gaussians(given, cache[given])))
            for given in conditionals
        )

    def _own_kinds(self, shape: NoiseShape) -> NoiseShape:
        """Each component takes one kind of noise, in proportion, so that the mixture stays small."""
        pick = special.ndtr(self.guide.components.normals[:, NORMALS.index("noise_kind")])[:, None, None]
        kind = np.minimum(np.sum(shape.share.cumsum(axis=0) < pick, axis=0, keepdims=True), N_KINDS - 1)
        mean, sd = (np.take_along_axis(part, kind, 0) for part in shape[1:])
        size = np.sqrt(mean.var() + np.mean(sd**2))
        return NoiseShape(np.ones_like(mean), (mean - mean.mean()) / size, sd / size)

    def _sample(self, count: int, generator: np.random.Generator, *, prior: bool) -> Draws:
        guide = self.guide
        draws = guide.sample(generator.choice(len(guide.weight), count, p=guide.weight), generator)
        if prior:
            return draws._replace(values=self.forms.prior_values(draws.form, generator))
        if guide.chains is None and self.form.formula and self.form.formula.formula.plated:
            # A plate's spread is skewed, which the guide misses and the importance weights restore.
            again = generator.permutation(np.resize(generator.permutation(guide.n_components), count))
            return draws._replace(values=guide.components.values[again])
        if guide.chains is None or guide.chain_forms is None:
            return draws
        kept = np.linspace(0, guide.chains.shape[1] - 1, -(-count // len(guide.chains))).round().astype(int)
        values = guide.chains[:, kept].reshape(-1, guide.chains.shape[2])
        return Draws(guide.chain_forms[:, kept].ravel()[:count], values[:count], draws.normals)

    def _with_weights(
        self, draws: Draws, generator: np.random.Generator, *, prior: bool
    ) -> Iterator[tuple[Conditional, np.ndarray]]:
        """Each draw with a draw of its ring weights, a block at a time."""
        order = np.argsort(draws.form, kind="stable")
        for block in np.split(order, range(BLOCK_DRAWS, len(order), BLOCK_DRAWS)):
            for given in self.forms.condition(draws.take(block), prior=prior):
                weights = draw_weights(given, np.arange(len(given.mean)), generator)
                yield given._replace(draws=block[given.draws]), weights
