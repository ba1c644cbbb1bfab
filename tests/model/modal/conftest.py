"""Small forms with simulated rows, and dense calculations on them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.autoregressive import Autoregressive
from wc_bayes.model.modal.bases import Dates, Levels, MonthDays, Ramps, Smooth, Value, Waves, Weekdays, YearDays
from wc_bayes.model.modal.covariates import Treatments
from wc_bayes.model.modal.ensemble import NORMALS, Draws, Ensemble, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.marginal import N_SHAPES, trend_codes
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.by_covariate import ByCovariate
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets, Steps
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.effects import Drift, Effect
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.slope import Slope
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.unit_lines import UnitLines
from wc_bayes.model.modal.per_group import PerGroup
from wc_bayes.model.modal.per_unit import PerUnit
from wc_bayes.model.modal.priors import FUTURE, Normal
from wc_bayes.model.modal.process import ModalProcess
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.rings import Observed

BORDERS = np.array([-0.5, -0.3, -0.1, 0.05, 0.2, 0.3, 0.4, 0.45, 0.5])
REVERSION, N_UNITS, N_ROWS = 3.0, 4, 40
# Forty days from a Thursday, on a grid of 64 steps with gaps.
DAYS = np.array([[19_005.0, 19_045.0], [0, 0]])
STEPS = np.r_[0, np.sort(np.random.default_rng(0).choice(np.arange(1, 64), N_ROWS - 2, replace=False)), 64]
WAVEFORM = np.array([[1, 0.3], [0.2, 0], [0, 0]])
WEEKEND = Weekdays(0, np.array([[0.0, 0, 0, 0, 0, 1, 1]]))
HOLIDAYS = Dates(0, np.array([19_010, 19_020, 19_060]), np.array([0, 1, 0]), np.array([0, 1]))
OF_A_UNIT = UnitLines(Rings(0, BORDERS), np.sin(3 * BORDERS), -0.4), LocalTrend(Rings(0, BORDERS), -0.5, REVERSION)
TREATMENTS = Treatments(np.arange(2), np.zeros(0, int), np.zeros(0), np.full(2, 0.5))
PARTS = {
    "steps": Steps(0, (-0.2, 0.33)),
    "offsets": Offsets(2),
    "cycle": Cycle(0, 3.2, np.array([1, 2, 3]), 4, np.array([0.8, 0.6]), WAVEFORM, 0.4, 1.5),
    "season": Cycle(0, 40 / 7, np.array([1, 2, 3]), 4, np.zeros(0), 0 * WAVEFORM, clock="week"),
    "driver": Driver(Rings(1, np.linspace(-0.5, 0.5, 5))),
    "effect": Effect((WEEKEND, Waves(0, "day", 2)), "the day at weekends", "effect", "week"),
    "holidays": Effect((HOLIDAYS,), "holidays", "holiday", ""),
    "month": Effect((MonthDays(0, np.array([1, 2, -1])), Levels(np.array([0.5, 0.5]))), "pay days", "effect", ""),
    "change": Effect((WEEKEND._replace(centred=False), Ramps(0, np.array([-0.1, 0, 0.2]))), "a change", "change", ""),
    "dates": Effect((YearDays(0, np.array([120, 203, 301])),), "dates", "holiday", ""),
    "product": Effect((Smooth(0, 0.0, np.eye(4), 2.0), Smooth(1, 1.5, np.ones((4, 1)), 1.0)), "a", "product", ""),
    "drift": Drift((Value(1, 0.1, 0.3), Waves(0, "week", 1)), "drift", "effect_drift", "", 0, BORDERS, 4.0),
    "autoregressive": Autoregressive(
        0,
        1 / 64,
        STEPS * 1.0,
        np.ones(N_ROWS),
        np.array([0.5, 0.05, 0]),
        np.array([1.0, 0.6, 0.3]),
        np.ones(2),
        np.zeros(N_ROWS),
    ),
    "slope": Slope(0),
    "units": PerUnit(N_UNITS, 0, OF_A_UNIT, np.array([2.0, 1.5, 0.7, 0.8, 1.2]), uncertain=False),
}
PARTS |= {
    "each group's slope": PerGroup(PARTS["slope"], 2),
    "treatments": ByCovariate(OF_A_UNIT[0], ("rate", "multiple"), TREATMENTS),
    "each group's drift": PerGroup(PARTS["drift"], 2),
    "each unit's drift and season": PerUnit(N_UNITS, 0, (PARTS["drift"], PARTS["effect"]), np.array([1.5, 0.7]), False),
}
FIELDS = {Steps: "steps", Offsets: "offsets", PerUnit: "per_unit", Autoregressive: "autoregressive"}
LISTS = {Cycle: "cycles", Driver: "drivers"}


class Example(NamedTuple):
    """One form on some rows. It has one draw, of these `values` and `normals`, and its trend goes on bending for
    ever."""

    ensemble: Ensemble
    rows: Observed
    values: np.ndarray
    normals: np.ndarray

    @property
    def form(self):
        return self.ensemble.forms[0]

    @property
    def regression(self):
        return self.ensemble.regressions[0]

    @property
    def trend(self):
        return trend_codes(self.form.trend)

    @property
    def named(self):
        return self.regression.marginal.unpack(self.values)

    @property
    def draws(self):
        return Draws(np.zeros(1, int), self.values[None], self.normals[None])

    def whole(self, **changes):
        return ModalProcess.of(replace(self.ensemble, **changes), 0, self.values, 1.0, ["x", "driver"])

    def points(self, u, driver=0.0, unit=0):
        return points(self.form, u, driver, unit)

    def prior(self):
        return next(self.ensemble.condition(self.draws, prior=True))

    def forecaster(self):
        eye = np.eye(len(self.values))[None]
        return ModalForecaster(self.ensemble, Mixture(np.ones(1), self.values[None], eye, self.draws))


def points(form, u, driver, unit):
    found = form.probe(np.column_stack(np.broadcast_arrays(np.asarray(u, float), driver)))
    levels = np.eye(2)[np.arange(len(found.u)) % 2, : found.features.shape[1]]
    return found._replace(features=levels, unit=np.broadcast_to(unit, len(found.u)))


def build(*parts, trend="fading", profile=0.0, power=1.0, borders=BORDERS, u=STEPS / 64 - 0.5):
    generator = np.random.default_rng(0)
    parts = [PARTS[part] if isinstance(part, str) else part for part in parts]
    parts += [PARTS["offsets"]] * any(
        part is PARTS["month"] or isinstance(part, PerGroup | ByCovariate) for part in parts
    )
    noise = Noise(np.array([1.0, 0, 0]), np.zeros(2), profile * np.linspace(-1, 1, 5))
    local_trend = LocalTrend(Rings(0, borders), -0.5, REVERSION, trend, N_SHAPES)
    form = Form(noise, Warp(), DAYS, (local_trend,), Steps(0), Intercept())
    for part in parts:
        field = FIELDS.get(type(part)) or LISTS.get(type(part), "effects")
        form = replace(form, **{field: part if type(part) in FIELDS else (*getattr(form, field), part)})
    at = points(form, u, generator.uniform(-0.5, 0.5, len(u)), np.arange(len(u)) % N_UNITS)
    rows = Observed(at, np.sin(20 * u[:, None]) + generator.normal(0, 0.3, (len(u), 1)), np.ones(len(u)))
    size, weighted = len(form.hyperparameters), form.weigh(rows)
    prior = Normal(np.full((1, size), -0.5), np.ones((1, size)))
    future = Normal(5.0 * np.isin([list(FUTURE)], ("fade", "grow", "bend")), np.zeros((1, len(FUTURE))))
    regressions, first = (Regression(form, form.summarise(weighted), rows=weighted),), np.zeros(1, int)
    ensemble = Ensemble(regressions, first, (trend,), np.zeros(1), prior, future, power, np.zeros(len(FUTURE)))
    return Example(ensemble, rows, 0.6 * generator.standard_normal(size) - 0.5, np.zeros(len(NORMALS)))


@pytest.fixture(scope="session")
def make():
    """`make(*parts, trend=)`, where a part may be given by its name in PARTS."""
    return build


@pytest.fixture(scope="session")
def parts():
    return PARTS


@pytest.fixture(params=[*PARTS, *TRENDS])
def example(request):
    """Each part beside a local trend, and a local trend with each trend."""
    name = request.param
    return build(name, profile=0.5) if name in PARTS else build(trend=name)
