"""The last stage of a panel's fit: the shared trend and seasons become a form, and the NumPyro program runs on it."""

from dataclasses import replace

import numpy as np

from wc_bayes.infer.modal.average import average
from wc_bayes.infer.modal.candidates import candidates, laplace_approximations
from wc_bayes.infer.modal.layout import PRELIMINARY_TREND
from wc_bayes.infer.modal.mode import find_modes
from wc_bayes.infer.modal.output import RARE_KIND
from wc_bayes.infer.modal.preliminary import TREND
from wc_bayes.infer.svi import Run
from wc_bayes.model.forecast import NoiseShape
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.bases import Harmonics, Waves
from wc_bayes.model.modal.calendar import CLOCKS
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.coefficients import Steps
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.local_trend import LocalTrend
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.priors import (
    FIXED_PANEL_PRIORS,
    FUTURE,
    KNOWN_NOISE_SD,
    PANEL_FORM_PRIORS,
    STEADY_SD,
    Normal,
    Traits,
    learned_table,
    prior_for,
)
from wc_bayes.model.modal.regression import Regression
from wc_bayes.model.modal.rings import Rings
from wc_bayes.model.modal.specification import Specification
from wc_bayes.model.modal.statistics import Statistics
from wc_bayes.model.panel.given import GivenForm
from wc_bayes.model.panel.panel import Panel
from wc_bayes.model.panel.terms import SLOPE, Term
from wc_bayes.model.posterior import OutputFit
from wc_bayes.model.rings import EDGE

# The shared trend is smooth, since the shared random walk has a ring for each date.
RINGS = 24


def fit_form(
    panel: Panel, steps: tuple[float, ...], shape: NoiseShape, steady: float, spec: Specification, run: Run, engine: str
) -> OutputFit:
    """`steps` are the shared ones, `shape` is the noise's, and `steady` is as in `Traits`."""
    known, spec = spec.noise is not None, spec._replace(timed=True, known_noise=0.0, noise=None)
    slope = next(term for term in panel.terms if term.kind == SLOPE)
    seasons = [term for term in panel.terms if term.prior == "season" and term.season in panel.seasons]
    n_states = max(trend.n_shapes for trend in (TRENDS[PRELIMINARY_TREND], *spec.trends))
    rings = Rings(spec.lead, np.linspace(-EDGE, EDGE, (spec.n_rings or RINGS) + 1))
    form = Form(
        Noise(
            np.eye(len(spec.days) + 1)[spec.lead],
            0 * spec.log_spans,
            shape=shape,
            rare=bool(shape.share.min() < RARE_KIND),
        ),
        Warp(),
        spec.days,
        trends=(LocalTrend(rings, spec.anchors[spec.lead], slope.rate, PRELIMINARY_TREND, n_states, walks=False),),
        steps=Steps(spec.lead, steps),
        cycles=tuple(_cycle(term, spec) for term in seasons),
    )
    in_form = np.array([any(term is one for one in (slope, *seasons)) for term in panel.terms])
    panel = replace(panel, shared=panel.shared._replace(in_form=in_form))
    design, values = GivenForm(panel, form).form_observations()
    local = np.zeros((0, 0, 0)), np.zeros((0, 0, form.n_weights)), np.zeros((0, 0))
    sums = Statistics(float(len(values)), 0.0, design.T @ design, design.T @ values, float(values @ values), *local)
    regression = Regression(form, sums, known_scale=True)

    prior = prior_for(learned_table(), Traits(float(len(values)), 0.3, 0.5, 1.0, 1.0, 1.0, 0.0, 1.0, spec.years))
    normals = prior.normals | PANEL_FORM_PRIORS
    normals["slope_beside_autoregression"] = FIXED_PANEL_PRIORS["shared"][slope.prior]
    for name in ("noise_change", "volatility_change"):
        normals[name] = Normal(normals[name].mean * (1 - steady), normals[name].sd * (1 - steady * (1 - STEADY_SD)))
    normals |= {"noise": Normal(0.0, KNOWN_NOISE_SD)} | ({"noise_change": Normal(0.0, 0.0)} if known else {})
    prior = prior._replace(normals=normals, power=1.0, by_smoothness=np.zeros(len(FUTURE)))
    start = Normal.stacked(normals[one.prior] for one in form.hyperparameters)
    values = find_modes(regression.marginal, TREND, Normal(start.mean[None], start.sd[None]), start.mean[None]).centre[
        0
    ]
    ensemble = candidates([regression], prior, spec)
    return replace(
        average(ensemble, laplace_approximations(ensemble, [values], prior.cap), prior.cap, run, engine), panel=panel
    )


def _cycle(term: Term, spec: Specification) -> Cycle:
    (waves,) = term.factors
    assert isinstance(waves, Waves | Harmonics)
    clock = waves.clock if isinstance(waves, Waves) else ""
    frequency = waves.frequency if isinstance(waves, Harmonics) else float(np.ptp(spec.days[spec.lead]) / CLOCKS[clock])
    harmonics = np.arange(1, waves.count + 1)
    return Cycle(
        spec.lead, frequency, harmonics, 1, np.zeros(0), np.zeros((waves.count, 2)), 0.0, 0.0, clock, term.early
    )
