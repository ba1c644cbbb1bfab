"""Small forms with simulated rows, and dense calculations on them."""

from typing import NamedTuple

import numpy as np
import pytest

from wc_bayes.model.link import Warp
from wc_bayes.model.modal.bases import Dates, Levels, MonthDays, Ramps, Smooth, Value, Waves, Weekdays, YearDays
from wc_bayes.model.modal.ensemble import N_UNSEEN, Ensemble, Mixture
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.marginal import N_PARAMETERS, N_SHAPES
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.effects import Drift, Effect
from wc_bayes.model.modal.parts.steps import Steps
from wc_bayes.model.modal.parts.swings import Swings
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.parts.units import Spread, Units
from wc_bayes.model.modal.priors import UNSEEN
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
    "swings": Swings(
        0,
        1 / 64,
        STEPS * 1.0,
        np.ones(N_ROWS),
        np.array([0.5, 0.05, 0]),
        np.array([1.0, 0.6, 0.3]),
        np.ones(2),
        np.zeros(N_ROWS),
    ),
    "units": Units(N_UNITS, Rings(0, BORDERS), REVERSION, Spread(2.0, 1.5, 0.7, 0.8, 1.2, -0.4, np.sin(3 * BORDERS))),
}


class Example(NamedTuple):
    """One form on some rows. Its dynamics are `standard` less a half, and its trend goes on bending for ever."""

    ensemble: Ensemble
    rows: Observed
    standard: np.ndarray

    @property
    def form(self):
        return self.ensemble.forms[0]

    @property
    def regression(self):
        return self.ensemble.regressions[0]

    @property
    def dynamics(self):
        return self.standard - 0.5

    @property
    def components(self):
        return np.pad(self.standard, (0, N_UNSEEN))[None]

    def points(self, u, driver=0.0, unit=0):
        return points(self.form, u, driver, unit)

    def prior(self):
        return next(self.ensemble.condition(np.zeros(1, int), self.components, prior=True))

    def forecaster(self):
        eye, owners = np.eye(len(self.standard))[None], np.zeros(1, int)
        return ModalForecaster(self.ensemble, Mixture(np.ones(1), self.standard[None], eye, self.components, owners))


def points(form, u, driver, unit):
    found = form.probe(np.column_stack(np.broadcast_arrays(np.asarray(u, float), driver)))
    levels = np.eye(2)[np.arange(len(found.u)) % 2, : found.features.shape[1]]
    return found._replace(features=levels, unit=np.broadcast_to(unit, len(found.u)))


def build(*parts, trend="fading", profile=0.0, power=1.0, borders=BORDERS, u=STEPS / 64 - 0.5):
    generator = np.random.default_rng(0)
    chain = Chain(Rings(0, borders), -0.5, REVERSION, trend, N_SHAPES, N_PARAMETERS)
    parts = [PARTS[part] if isinstance(part, str) else part for part in parts]
    parts += [PARTS["offsets"]] * (PARTS["month"] in parts and PARTS["offsets"] not in parts)
    noise = Noise(np.array([1.0, 0, 0]), np.zeros(2), profile * np.linspace(-1, 1, 5))
    form = Form((Intercept(), chain, *parts), noise, Warp(), DAYS)
    at = points(form, u, generator.uniform(-0.5, 0.5, len(u)), np.arange(len(u)) % N_UNITS)
    rows = Observed(at, np.sin(20 * u[:, None]) + generator.normal(0, 0.3, (len(u), 1)), np.ones(len(u)))
    size = len(form.priors)
    mean = np.r_[np.full(size, -0.5), np.isin(UNSEEN, ("fade", "grow", "bend")) * 5.0][None]
    mean[0, 1 + np.flatnonzero(np.array(form.priors[1:]) == "swings_ahead")] = 0
    regression, sd = Regression(form, form.summarise(form.weigh(rows))), 1.0 * (mean == -0.5)
    ensemble = Ensemble((regression,), np.zeros(1, int), (trend,), np.zeros(1), mean, sd, power, np.zeros(len(UNSEEN)))
    return Example(ensemble, rows, 0.6 * generator.standard_normal(size))


@pytest.fixture(scope="session")
def make():
    """`make(*parts, trend=)`, where a part may be given by its name in PARTS."""
    return build


@pytest.fixture(scope="session")
def parts():
    return PARTS


@pytest.fixture(params=[*PARTS, *TRENDS])
def example(request):
    """Each part beside a chain, and a chain with each trend."""
    name = request.param
    return build(name, profile=0.5) if name in PARTS else build(trend=name)
