"""Every public method works on every kind of fit, and they all describe one distribution."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from wc_bayes import WeightCaster, WeightCasterClassifier, analysis, load, report
from wc_bayes.estimator.base import Caster

pytestmark = pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning", "ignore::wc_bayes.FitWarning")

T = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).normal(0, 0.05, 60)
X = pd.DataFrame({"t": T})
DAYS = pd.date_range("2024-03-01", periods=60, tz="Europe/Oslo")
PLANE = pd.DataFrame(np.random.default_rng(1).uniform(0, 3, (60, 2)), columns=["t", "s"])
OVENS = pd.DataFrame({"t": np.repeat(T[::3], 3), "s": np.tile([0.0, 1, 2], 20)})
WIDE = np.linspace(0, 10, 150)
RECORD = pd.DataFrame({"day": pd.date_range("2023", periods=300), "air": np.random.default_rng(2).normal(size=300)})
PERSISTENT = np.convolve(np.random.default_rng(3).normal(0, 0.3, 304), np.ones(5), "valid")
PANEL = pd.DataFrame(
    {"month": np.tile(pd.date_range("2020", periods=36, freq="MS"), 2), "shop": np.repeat(["a", "b"], 36)}
)
SMALL = np.random.default_rng(4).normal(1, 0.02, 72)
PLANTS = pd.DataFrame({"t": np.tile(np.arange(10.0), 6), "unit": np.repeat([*"abcdef"], 10)})
SPURTS = np.repeat([4.5, 3, 5, 6, 4, 5.5], 10)
# X, y, the settings, and what else `fit` takes.
FITS = {
    "targets": (
        WIDE[:, None],
        np.c_[WIDE, np.sqrt(WIDE)] + np.random.default_rng(0).normal(0, 0.05, (150, 1)) * [1, -1],
        {},
        {},
    ),
    "fleet": (X.assign(unit=list("abc") * 20), T * np.tile([1, 1.2, 0.9], 20) + NOISE, {}, {}),
    "timed": (PLANTS, 5 + 20 / (1 + np.exp(SPURTS - PLANTS["t"])) + NOISE, {}, {}),
    "dates": (pd.DataFrame({"day": DAYS}), T + 2 * (DAYS.day_of_week < 5) + NOISE, {}, {}),
    "record": (
        RECORD,
        50 + 3 * RECORD["air"] + 9 * (RECORD["day"].dt.day_of_week < 5) + PERSISTENT,
        {"holidays": "NO"},
        {},
    ),
    "panel": (
        PANEL,
        np.repeat([5, 90], 36) * (2 + np.sin(np.arange(72) * np.pi / 6 + np.repeat([0, 2], 36))) * SMALL,
        {},
        {},
    ),
    "radial": (PLANE, np.hypot(PLANE["t"], PLANE["s"]) + NOISE, {"anchor": [0, 0]}, {}),
    "sigma": (X, T + NOISE * (1 + T / 5), {"bounds": (-5, 50)}, {"sigma": 1 + T / 5}),
    "clock": (OVENS, OVENS["t"] * 2 ** OVENS["s"] + NOISE, {}, {}),
    "counts": (X, np.random.default_rng(5).poisson(10 + 10 * T), {"likelihood": "negative_binomial"}, {}),
    "monotone": (X, np.tanh(T / 8) + NOISE, {"monotone": "increasing", "noise": 0.05}, {}),
    "gru": (X, T + NOISE, {"recurrence": "gru", "steps": 60}, {}),
    "classes": (X, np.array(["low", "mid", "high"])[np.digitize(T + 10 * NOISE, [3, 7])], {}, {}),
}
SESSION_FITS = ("smooth_model", "matrix_model", "nuts_model")


class Fit(NamedTuple):
    kind: str
    model: Caster
    x: pd.DataFrame
    y: np.ndarray

    @property
    def is_modal(self):
        return self.model.recurrence == "modal"


@pytest.fixture(scope="module")
def fits(request, tmp_path_factory):
    found = {}

    def fit_of(kind):
        if kind in found:
            return found[kind]
        if kind in SESSION_FITS:
            found[kind] = Fit(kind, request.getfixturevalue(kind), *request.getfixturevalue("smooth"))
        elif kind == "loaded":
            fit_of("targets").model.save(path := tmp_path_factory.mktemp("saved") / "model.npz")
            found[kind] = fit_of("targets")._replace(kind=kind, model=load(path))
        else:
            x, y, settings, options = FITS[kind]
            estimator = WeightCasterClassifier if kind == "classes" else WeightCaster
            found[kind] = Fit(kind, estimator(**settings).fit(x, y, **options), x, np.asarray(y))
        return found[kind]

    return fit_of


def subplot():
    return Figure().subplots()


class Watched:
    """A model that notes which of its attributes were used."""

    def __init__(self, model):
        self.model, self.used = model, set()

    def __getattr__(self, name):
        self.used.add(name)
        return getattr(self.model, name)


def check_any(model, fit, path):
    assert model.chosen_["n_rings"] and len(model.diagnostics())
    model.save(path)
    pd.testing.assert_frame_equal(load(path).predict_frame(fit.x), model.predict_frame(fit.x))
    data = model.to_arviz(8, fit.x[:2])
    assert data.posterior_predictive["y"].shape[2:] == fit.y.shape and np.isfinite(data.log_likelihood["y"]).all()
    assert data.posterior["ring_weights"].shape[2] == data.constant_data["ring_position"].size
    program, guide, _ = model.to_numpyro()
    assert callable(program) and callable(guide)
    if fit.is_modal:
        assert model.forms()["weight"].sum() == pytest.approx(len(fit.model._fitted.posterior.outputs))
    else:
        with pytest.raises(ValueError, match="only recurrence"):
            model.forms()
    if fit.kind == "gru":
        with pytest.raises(ValueError, match="matrix"):
            model.modes()
    else:
        assert np.isfinite(model.modes()["amplitude"]).all()
    assert model.score(fit.x, fit.y) > 0.8


def check_classifier(model, fit):
    shares = model.predict_proba(fit.x)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert (model.predict(fit.x) == model.classes_[shares.argmax(axis=1)]).all()


def check_regressor(model, fit):
    x = fit.x[::10]
    (mean, sd), quantiles = model.predict(x, return_std=True), model.predict_quantiles(x, [0.05, 0.5, 0.95])
    frame = model.predict_frame(x)
    for name, expected in {"mean": mean, "std": sd, "lower": quantiles[:, 0], "median": quantiles[:, 1]}.items():
        found = frame.xs(name, axis=1, level=1) if fit.y.ndim > 1 else frame[name]
        np.testing.assert_allclose(found, expected, atol=1e-5)
    assert np.mean(model.sample(x, 400) < quantiles[:, 2]) == pytest.approx(0.95, abs=0.03)
    variances = np.diagonal(model.predict_covariance(x), axis1=1, axis2=2).reshape(sd.shape)
    assert np.median(np.sqrt(variances) / sd) == pytest.approx(1, abs=0.3)
    assert np.isfinite(model.summary()[["lower", "upper"]]).all(axis=None)
    assert model.set_aside_.empty and model.steps_.empty
    # The curve reaches what it predicts for a row no later than at that row.
    row, limit = pd.DataFrame(x)[3:4], np.ravel(quantiles[3, 1])[0]
    at = row.iloc[0, 0]
    stop = pd.DataFrame(fit.x).iloc[:, 0].max()
    found = model.crossing({"y0": limit} if fit.y.ndim > 1 else limit, row, along=0, stop=stop, level=0.98)
    assert found["lower"].iloc[0] <= at and found["probability"].iloc[0] > 0.5


def check_ahead(model, fit):
    at = {"record": {"air": 0.0}, "radial": {"s": 1.0}, "clock": {"s": 1.0}}.get(fit.kind)
    ahead, names = model.forecast(2, at=at), getattr(fit.x, "columns", None)
    if names is not None and fit.y.ndim == 1:
        np.testing.assert_allclose(ahead["mean"], model.predict(ahead[names]))
    assert np.isfinite(ahead.select_dtypes(float)).all(axis=None)
    life, ring_weights = model.life, model.ring_weights
    if fit.kind == "radial":
        with pytest.raises(ValueError, match="distances from an anchor"):
            ring_weights()
    else:
        assert np.isfinite((table := ring_weights())["mu"]).all() and (table["sigma"] > 0).all()
    if fit.kind == "fleet":
        assert life(12, [0.5])["median"].item() == pytest.approx(12 / 1.03, rel=0.15)
    elif fit.kind == "timed":
        assert life(15, [0.5])["median"].item() == pytest.approx(SPURTS.mean(), rel=0.15)
    elif fit.kind != "panel":
        with pytest.raises(ValueError, match="no units"):
            life(12)


def check_questions(model, fit):
    x, other = fit.x[-3:], fit.x[-6:-3]
    sums, found = model.sample(x, 400).reshape(400, 3, -1).sum(axis=1), model.total(x).to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(found[:, 0], np.ravel(model.predict(x).sum(axis=0)))
    assert np.mean((found[:, 1] <= sums) & (sums <= found[:, 3])) == pytest.approx(0.9, abs=0.06)
    lower, _, upper, _ = model.contrast(x, other).to_numpy().reshape(3, -1, 4).T
    difference = (model.predict(x) - model.predict(other)).reshape(3, -1).T
    assert ((lower <= difference) & (difference <= upper)).all()
    scores = (model.sample(x, 400, method="linearised") - model.predict(x)) / model.predict(x, return_std=True)[1]
    assert np.std(scores) == pytest.approx(1, abs=0.3)
    if fit.kind in ("fleet", "timed", "panel"):
        limit, count = {"fleet": (12.5, 2), "timed": (40, 0), "panel": (1000, 0)}[fit.kind]
        assert model.failures(limit, 3.3)["median"].item() == count
    else:
        with pytest.raises(ValueError, match="has none"):
            model.failures(12, 1)


@pytest.mark.parametrize("kind", [*SESSION_FITS, *FITS, "loaded"])
def test_every_method(fits, kind, tmp_path):
    fit = fits(kind)
    model = Watched(fit.model)
    check_any(model, fit, tmp_path / "model.npz")
    (check_classifier if kind == "classes" else check_regressor)(model, fit)
    if kind != "classes":
        check_ahead(model, fit)
        check_questions(model, fit)
    own = {name for base in (type(fit.model), Caster) for name in vars(base) if not name.startswith(("_", "set_"))}
    assert own - model.used == {"fit", "from_recipe"}, "a public method is not checked here"

    rows = analysis.score_rows(fit.model, fit.x, fit.y)
    assert len(rows) == fit.y.size and len(analysis.summarise_scores(rows))
    plots = [report.plot_forecast, report.plot_weights]
    plots += [report.plot_eigenvalues] * (kind != "gru") + [report.plot_elbo] * (kind != "nuts_model")
    drawn = [plot(fit.model, ax=subplot()) for plot in plots] + [report.plot_reliability(rows, ax=subplot())]
    drawn += report.plot_parts(fit.model, ax=subplot()) if fit.is_modal and kind != "classes" else []
    assert all(np.isfinite(ax.lines[0].get_xydata()).all() for ax in drawn)


def test_the_targets_here_have_different_rings(fits):
    first, second = (part.forecaster.n_rings for part in fits("targets").model._fitted.posterior.outputs)
    assert first != second
