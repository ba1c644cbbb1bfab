"""Predictions for a panel: each draw of the shared form, with what each series adds to that."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from wc_bayes.model.forecast import Eigenmode, Labels, Moments, NoiseShape, Trace
from wc_bayes.model.link import Link, Warp
from wc_bayes.model.modal import curve
from wc_bayes.model.modal.bases import OF_DAYS, Dates, Harmonics
from wc_bayes.model.modal.covariates import JUST_AFTER
from wc_bayes.model.modal.curve import Conditional, Rows
from wc_bayes.model.modal.draws import CLOSED, N_KINDS, Drawn
from wc_bayes.model.modal.ensemble import Forms, Mixture
from wc_bayes.model.modal.forecast import SPECTRUM_DRAWS, ModalForecaster
from wc_bayes.model.modal.jumps import Step
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.panel.errors import common_shocks, curve_errors
from wc_bayes.model.panel.given import GivenForm, Wanted
from wc_bayes.model.panel.panel import LOG, Panel
from wc_bayes.model.panel.sharing import scale_draws, shares
from wc_bayes.model.panel.terms import SHOCK, SLOPE, Term
from wc_bayes.model.rings import Points

# Each component has one size for a new series. This share of that size's sd is left to its Gaussian, to smooth them.
SMOOTHING = 0.25
GOLDEN = (np.sqrt(5) - 1) / 2


class PanelForecaster(ModalForecaster):
    """Its forms and ring weights are those of the shared curve, in the standardised units of a typical series."""

    def __init__(self, forms: Forms, guide: Mixture, panel: Panel) -> None:
        super().__init__(forms, guide)
        self.panel, self.whole = panel, Wanted(np.ones(len(panel.terms), bool))
        self.lasts = Wanted(np.array([term.lasting for term in panel.terms]), typical=True)

    @cached_property
    def given(self) -> GivenForm:
        return GivenForm(self.panel, self.form)

    @property
    def n_rings(self) -> list[int]:
        """A driver has one set of weights over all of its range."""
        return [
            super(PanelForecaster, self).n_rings[0] if at == self.panel.rings.input else 1
            for at in range(len(self.form.days))
        ]

    @property
    def marks_days(self) -> bool:
        return "days" in self.panel.seasons or bool(self.panel.closures.closed.any())

    @property
    def holidays(self) -> Dates | None:
        return self.panel.closures.holidays

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        chosen = self._components_of_paths(draws, generator)
        drawn = list(self._drawn(chosen, points, generator))
        found = self._paths(drawn, points, self.whole, generator)
        found = self._winsorised(found, points, chosen)
        return self._with_shocks(found, drawn, points, generator) if noisy else found

    def common_noise(self, points: Points, draws: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        (shocks, left), (own, shared) = common_shocks(self.given, points, draws, generator), self.given.noise(points)
        return shocks / np.sqrt(own + shared**2), left / (own + shared**2)

    def lasting(self, points: Points, draws: int, generator: np.random.Generator) -> Moments:
        drawn = self._weights_of_paths(draws, points, generator)
        return self._paths(drawn, points, self.lasts._replace(still=True), generator)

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
        readings: Any = None,
    ) -> Trace:
        posterior = self._sample(draws, generator, prior=prior)
        pairs = list(self._with_weights(posterior, generator, prior=prior))
        found = self._of_rings(posterior, pairs, generator, labels._replace(features=()), past, count)
        drawn = [Drawn(given, np.arange(len(weights)), given.draws, weights) for given, weights in pairs]
        whole, lasts = self.whole._replace(prior=prior), self.lasts._replace(still=True, prior=prior)
        if readings is None:
            found = found._replace(at_points=self._paths(drawn, points, whole, generator))
        else:
            without = self._left_out([given for given, _ in pairs], points)
            path = without.mean + np.sqrt(without.curve) * generator.standard_normal(without.mean.shape)
            found = found._replace(
                at_points=without._replace(mean=path, curve=np.zeros((draws, 1, 1))),
                left_out=((np.ones(len(points.u)), without),),
            )
        if ahead is not None:
            found = found._replace(
                ahead=self._with_shocks(self._paths(drawn, ahead, whole, generator), drawn, ahead, generator)
            )
        at_probes = None if probes is None else self._paths(drawn, probes, lasts, generator)
        if prior:
            return found._replace(at_probes=at_probes)
        if at_probes is not None:
            sizes = np.exp(2 * self.panel.scale_sds[1, self.panel.shocks] * generator.standard_normal((draws, 1, 1)))
            at_probes = at_probes._replace(noise=at_probes.noise * sizes)
        dynamics = {name: values for name, values in found.dynamics.items() if not name.startswith("noise")}
        return found._replace(
            at_probes=at_probes,
            dynamics=dynamics | self._scales(draws, labels, generator),
            shares=shares(self.panel, list(labels.inputs), draws, generator),
        )

    def spectrum(self, generator: np.random.Generator) -> list[Eigenmode]:
        """Those of the shared curve, in a typical series' units."""
        panel, found = self.panel, super().spectrum(generator)
        scales, width = scale_draws(panel, SPECTRUM_DRAWS, generator)[0], 1 / self.n_rings[panel.rings.input]
        for term, sd in zip(panel.terms, scales.T, strict=True):
            if not (term.factors or term.constant or term.kind in (SHOCK, SLOPE)):
                kind = "swing" if term.rate else "random walk"
                found.append(Eigenmode(kind, panel.rings.input, np.full(len(sd), -term.rate), sd, width))
        typical = panel.links.warp(np.array(panel.count))
        unit = typical.slope(typical.restore(np.zeros(1)))
        return [mode._replace(amplitude=unit * mode.amplitude) for mode in found]

    def parts(self, points: Points) -> np.ndarray:
        form, panel = self.form, self.panel
        kinds = [
            ([_is_of(term, cycle) for term in panel.terms], [part is cycle for part in form.parts])
            for cycle in form.cycles
        ]
        special = [
            self.marks_days and not term.season and any(isinstance(one, OF_DAYS) for one in term.factors)
            for term in panel.terms
        ]
        kinds.append((special, [False] * len(form.parts)))
        added = [self._mean(points, Wanted(np.array(terms)), parts) for terms, parts in kinds]
        totals = np.cumsum([self._mean(points, self.whole, [True] * len(form.parts)) - sum(added), *added], axis=0)
        totals = self._warp(points, np.zeros((1, 1))).restore(totals)
        totals[-1, panel.closures.is_zero(series := self.given.series_of(points), points)] = panel.zero
        totals[:, panel.closures.is_inactive(series, points)] = panel.zero
        return np.diff(totals, axis=0, prepend=0).T

    def steps(self, link: Link) -> list[Step]:
        """A shared step's size is that of the typical series."""
        panel, lead = self.panel, self.panel.rings.input
        series, place = np.nonzero(np.isfinite(panel.series.steps))
        at = np.append(self.form.steps.at, panel.series.steps[series, place])
        series = np.append(np.full(len(self.form.steps.at), panel.count), series)
        if not len(at):
            return []
        u = np.zeros((len(at), 2, len(self.form.days)))
        u[..., lead] = at[:, None] + [0, JUST_AFTER]
        points = self.form.probe(u.reshape(2 * len(at), -1))
        points = points._replace(unit=np.repeat(series, 2), features=np.zeros((2 * len(at), panel.n_features)))
        lasting = self._mean(points, self.lasts, [part.label.lasting for part in self.form.parts])
        sides = link.restore(self._warp(points, np.zeros((1, 1))).restore(lasting)).reshape(-1, 2)
        units = [None if one == panel.count else one for one in series.tolist()]
        return [Step(lead, *step) for step in zip(at.tolist(), np.diff(sides)[:, 0].tolist(), units, strict=True)]

    def _given(self, method: str, points: Points) -> list[Conditional]:
        """Every row needs all the weights, through its series' own rings."""
        return super()._given(method, self.form.probe(np.zeros((1, len(self.form.days)))))

    def _gaussians(self, conditionals: list[Conditional], points: Points) -> Moments:
        added, multiple = self.given.added(points, self.whole), self._multiple(points)
        count = sum(len(given.draws) for given in conditionals)
        (mean, variance), factor = np.empty((2, count, len(points.u))), np.empty((count, 1))
        rows = Rows(conditionals[0], points)
        rows.design = rows.design - added.gain / multiple[:, None]
        for given in conditionals:
            mean[given.draws], variance[given.draws] = curve.gaussians(given, rows)
            factor[given.draws] = np.exp(given.noise["change"])
        factor = np.where(self._is_past(points), factor, 1)
        scores = special.ndtri((np.argsort(np.argsort(np.arange(count) * GOLDEN % 1)) + 0.5) / count)[:, None]
        warp = self._warp(points, np.sqrt(1 - SMOOTHING**2) * scores / np.sqrt(np.mean(scores**2) + 1e-300))
        power = self.panel.links.power[-1]
        of_size = (
            (power * warp.centre - power * self._offset(warp) + (power == LOG)) if self.panel.population.positive else 1
        )
        smoothing = SMOOTHING**2 * self.given.sizes(points)[1] * (of_size / warp.scale) ** 2
        variance = multiple**2 * variance + factor**2 * added.variance + smoothing
        return self._moments(points, added.mean + multiple * mean, variance, factor, warp)

    def _outside_guide(self, points: Points) -> np.ndarray:
        """A new series' size is no part of it."""
        return self.given.series_of(points) == self.panel.count

    def _weights_of_paths(self, draws: int, points: Points, generator: np.random.Generator) -> list[Drawn]:
        return list(self._drawn(self._components_of_paths(draws, generator), points, generator))

    def _paths(self, drawn: list[Drawn], points: Points, wanted: Wanted, generator: np.random.Generator) -> Moments:
        count, multiple = sum(len(one.places) for one in drawn), self._multiple(points)
        added, found = curve_errors(self.given, points, wanted, count, generator)
        # A slope of the lasting curve would show the jump in that factor at the end of the data.
        found *= (factor := np.ones((count, 1)) if wanted.typical else self._factor(drawn, points))
        _, first, date = np.unique(points.u[:, self.panel.rings.input], return_index=True, return_inverse=True)
        rows, sizes = Rows(drawn[0].given, points.take(first)), [part.size for part in self.form.parts]
        mask = np.repeat([part.label.lasting for part in self.form.parts], sizes) if wanted.typical else None
        for given, which, places, weights in drawn:
            shared = curve.paths(given, which, weights, rows, None if wanted.still else generator, mask)
            found[places] += added.mean + multiple * shared[:, date] - weights @ added.gain.T
        scores = np.zeros((1, 1))
        if not wanted.typical and (new := np.maximum(np.asarray(points.unit) - self.panel.count + 1, 0)).any():
            codes, back = np.unique(new, return_inverse=True)
            scores = generator.standard_normal((count, len(codes)))[:, back]
        warp = self._warp(points, scores)
        return self._moments(points, found, np.zeros((count, 1)), factor, warp, closes=not wanted.typical)

    def _winsorised(self, paths: Moments, points: Points, chosen: np.ndarray) -> Moments:
        """A new series' paths are on links of their own, and are left as they are."""
        tight = self._tightness(points) * (self.given.series_of(points) < self.panel.count)
        for rows, free, winsoriser in self._winsorisers(points, tight):
            paths.mean[:, rows] = winsoriser.paths(paths.mean[:, rows], free, chosen)
        return paths

    def _with_shocks(
        self, paths: Moments, drawn: list[Drawn], points: Points, generator: np.random.Generator
    ) -> Moments:
        """With the noise that rows have in common moved into the paths, so that what is left is independent."""
        shocks, left = common_shocks(self.given, points, len(paths.mean), generator)
        factor = self._factor(drawn, points) * ~(
            closed := self.panel.closures.is_zero(self.given.series_of(points), points)
        )
        paths.mean[..., 0] += factor * shocks
        return paths._replace(noise=np.where(closed[:, None], paths.noise, (factor**2 * left)[..., None]))

    def _left_out(self, conditionals: list[Conditional], points: Points) -> Moments:
        """Each training row's curve given all the others. One in a wide ring has little weight, and is left in."""
        found, series = self._gaussians(conditionals, points), self.given.series_of(points)
        ring = self.panel.rings.own_ring(points.u[:, self.panel.rings.input])
        value, precision = (one[series, ring, None] for one in (self.panel.series.values, self.panel.series.precision))
        kept = np.maximum(1 - found.curve * precision * (ring >= 0)[:, None], 1e-9)
        return found._replace(mean=found.mean - (value - found.mean) * (1 - kept) / kept, curve=found.curve / kept)

    def _mean(self, points: Points, wanted: Wanted, parts: Iterable[bool]) -> np.ndarray:
        """Of these terms and these parts of the form together, on each series' own scale."""
        added, mask = self.given.added(points, wanted), np.repeat(list(parts), [part.size for part in self.form.parts])
        total = np.zeros(len(points.u))
        for given in self._given("svi", points):
            shared = curve.paths(given, np.arange(len(given.mean)), given.mean, Rows(given, points), None, mask)
            total += np.sum(self._multiple(points) * shared - given.mean @ added.gain.T, axis=0)
        return added.mean + total / self.guide.n_components

    def _moments(
        self,
        points: Points,
        mean: np.ndarray,
        variance: np.ndarray,
        factor: np.ndarray,
        warp: Warp,
        closes: bool = True,
    ) -> Moments:
        own, shared = self.given.noise(points)
        noise = np.broadcast_to(factor**2 * (own + shared**2), mean.shape)
        if closes and (closed := self.panel.closures.is_zero(self.given.series_of(points), points)).any():
            # Just under zero, so that a floor there takes all of it.
            flat = Warp(self.panel.zero - CLOSED, CLOSED / 100)
            warp = Warp(*(np.where(closed, *pair) for pair in zip(flat, warp, strict=True)))
            mean, variance, noise = mean * ~closed, variance * ~closed, np.where(closed, 1.0, noise)
        size = (N_KINDS, len(mean), 1, 1)
        shape = NoiseShape(*(np.broadcast_to(part[:, None, None, None], size) for part in self.form.noise.shape))
        warp = Warp(*(np.asarray(part)[..., None] for part in warp))
        return Moments(mean[..., None], variance[..., None], noise[..., None], warp, shape)

    def _warp(self, points: Points, scores: np.ndarray) -> Warp:
        """With the fields (draws or 1, rows). A new series has its groups' size, plus these `scores` of its sd."""
        series, population = self.given.series_of(points), self.panel.population
        warp = self.panel.links.warp(series[None])
        if not (series == self.panel.count).any():
            return warp
        added, variance = self.given.sizes(points)
        change = added[:, 0] + np.sqrt(variance) * scores
        if not population.positive:
            return warp._replace(centre=warp.centre + change)
        change, links, zero = change.clip(-50, 50), self.panel.links, self.panel.zero
        resized = links._replace(
            zero=zero + (links.zero[series] - zero) * np.exp(change),
            centre=links.centre[series] * np.exp(links.power[series] * change) + (links.power[series] == LOG) * change,
            scale=links.scale[series] * np.exp(population.slope * change),
            knee=links.knee[series] + change,
            power=links.power[series][None],
        )
        return resized.warp(slice(None))

    def _offset(self, warp: Warp) -> np.ndarray:
        """What a plain link's centre has besides the series' level."""
        return warp.zero * ~warp.bends

    def _multiple(self, points: Points) -> np.ndarray:
        return self.panel.series.multiple[self.given.series_of(points)]

    def _is_past(self, points: Points) -> np.ndarray:
        rings, u = self.panel.rings, points.u[:, self.panel.rings.input]
        return (u > rings.u[-1] + rings.step / 2) | (u < rings.u[0] - rings.step / 2)

    def _factor(self, drawn: list[Drawn], points: Points) -> np.ndarray:
        """(paths, rows): how much larger the errors are than the fit would have them. Inside the data it is 1."""
        factor = np.empty((sum(len(one.places) for one in drawn), 1))
        for given, which, places, _ in drawn:
            factor[places] = np.exp(given.noise["change"][which])
        return factor if (past := self._is_past(points)).all() else np.where(past, factor, 1)

    def _scales(self, count: int, labels: Labels, generator: np.random.Generator) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for whose, draws in zip(("shared", "own"), scale_draws(self.panel, count, generator), strict=True):
            for term, values in list(zip(self.panel.terms, draws.T, strict=True))[1:]:
                found |= {f"{whose}_sd({term.text(list(labels.inputs))})": values} if np.ptp(values) else {}
        return found


class LastingPanel(PanelForecaster):
    """Its paths are of the lasting curve, with the innovations. A new series stands for the typical one."""

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        return self._paths(self._weights_of_paths(draws, points, generator), points, self.lasts, generator)


def _is_of(term: Term, cycle: Cycle) -> bool:
    given = [factor.frequency for factor in term.factors if isinstance(factor, Harmonics)]
    return term.season == cycle.clock if cycle.clock else given == [cycle.frequency]
