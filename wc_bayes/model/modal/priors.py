"""Every prior of the default model. Those in priors.toml are learned from many real tasks, and the rest are set here.

A scale's prior is a normal for its natural logarithm, for a standardised target over an input whose range is 1. Most
learned priors have a value for noisy data, one for clean data, one for series and one for high-frequency series, and
a data set takes a smooth blend of them by its `Traits`. The functions take NumPy or JAX arrays, since the script that
learns the priors differentiates them.
"""

import tomllib
from collections.abc import Iterable
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from wc_bayes.model.rings import Array


class Normal(NamedTuple):
    mean: Array
    sd: Array

    @classmethod
    def stacked(cls, each: Iterable[tuple[Array, Array]]) -> "Normal":
        return cls(*np.array(list(each), float).reshape(-1, 2).T)


# The priors that the tasks say little about, under the names that the parts give. A new part's prior goes here.
FIXED_PRIORS = {
    "standard": Normal(0.0, 1.0),
    # Offsets, cycles and effects may be anything from none to all of the target's sd.
    "offsets": Normal(-0.7, 1.0),
    "smooth": Normal(-1.0, 1.3),
    "sharp": Normal(-2.0, 2.0),
    "effect": Normal(-2.5, 1.5),
    "faint": Normal(-2.3, 1.1),
    "trading_days": Normal(-3.0, 1.2),
    "effect_drift": Normal(-2.5, 1.2),
    "holiday": Normal(-1.0, 1.3),
    "change": Normal(-1.0, 1.3),
    "group_slope": Normal(-2.5, 1.5),
    "driver_slope": Normal(-0.7, 1.3),
    "driver_bend": Normal(-1.0, 1.3),
    # Autoregressive terms do the damped slope's work, so beside them it is all but off.
    "slope_beside_autoregression": Normal(-3.0, 0.1),
    # What a formula, a clock or a plain product leaves is mostly small.
    "missed": Normal(-3.0, 1.5),
    "stress": Normal(-3.0, 1.5),
    "departure": Normal(-4.0, 1.5),
    "product": Normal(-2.0, 1.3),
    "product_bends": Normal(-3.2, 0.8),
    "product_wander": Normal(-4.0, 1.5),
    # How units differ. A part whose scope is a unit takes one of these in place of the prior of the same name.
    "unit_offset": Normal(-1.2, 1.5),
    "unit_rate": Normal(-1.8, 1.5),
    "unit_multiple": Normal(-2.3, 1.2),
    "unit_start": Normal(-3.0, 1.2),
    "unit_pace": Normal(-2.3, 1.0),
    "unit_walk": Normal(-3.0, 1.5),
    "unit_damped_slope": Normal(-2.0, 1.5),
    # A treatment may do about as much as sets units apart. A repair mostly sets its unit's own time back.
    "treatment_rate": Normal(-1.8, 1.5),
    "treatment_multiple": Normal(-2.3, 1.2),
    "treatment_start": Normal(-3.0, 1.2),
    "treatment_pace": Normal(-2.3, 1.0),
    "repair_offset": Normal(-1.0, 1.5),
    "repair_rate": Normal(-2.3, 1.5),
    "repair_start": Normal(-0.7, 0.7),
}
# The learned priors depend on the traits that a preliminary fit finds, so that fit has these broad ones.
PRELIMINARY_PRIORS = {
    "noise": Normal(-1.5, 2.0),
    "trend": Normal(-0.7, 1.0),
    "input_trend": Normal(-1.2, 1.2),
    "walk": Normal(-2.3, 1.8),
    "damped_slope": Normal(-0.7, 1.8),
    "drift": Normal(-3.0, 1.5),
}
# Beside a user's formula, in units of its residuals' sd. Most of their weight is on too little to matter, so a right
# formula keeps the band of least squares, and the rows can raise them a hundredfold.
FORMULA_PRIORS = {
    "noise": Normal(-0.3, 1.5),
    "walk": Normal(-3.0, 1.5),
    "damped_slope": Normal(-2.0, 2.0),
    "volatility_change": Normal(0.4, 0.3),
    "noise_change": Normal(0.0, 0.1),
}
# Under a likelihood that accounts for all the scatter, the noise is only a unit for the rows' known variances.
KNOWN_NOISE_SD = 1e-6
# An autoregressive term's innovation in one step, over the noise: for a term that decays in two steps, and for the
# random walk. The first falls as this power of the term's lifetime.
AUTOREGRESSION, AUTOREGRESSIVE_WALK, LIFETIME_POWER = Normal(-0.5, 1.3), Normal(-3.0, 1.3), 0.4
# The coefficients of the noise's profile are Student's t with these degrees of freedom and these scales.
PROFILE_FREEDOM, PROFILE_SCALES = 3, np.array([0.5, 0.2, 0.03, 0.02])
# The belief that the noise is Gaussian is worth this many rows.
GAUSSIAN_ROWS = 25
# Bad readings are one of these shares of the rows, each with its log prior weight, and follow a Cauchy distribution
# of BAD_SCALE times the noise.
BAD_SHARES, BAD_ODDS, BAD_SCALE = np.array([0.002, 0.02, 0.08]), np.array([0, -1.5, -4]), 20.0
# The errors of a series keep one size with this probability. Otherwise the sd of their log size among stretches of it
# is log-normal, mostly near 0.3.
STEADY_SHARE, SIZE_CHANGE = 0.1, Normal(np.log(0.3), 0.5)
# Radians over the data by which a frequency may be off: one that was searched for, and one that was given.
SEARCHED_SHIFT_SD, GIVEN_SHIFT_SD = 1.5, 0.1
# A clock: the log of its power of time, and the sd of a stress's rate over its range. The coefficient of a bend has
# BEND_SHARE of the rate plus LEAST_BEND as its sd. On a plain scale its mean is ARRHENIUS times the rate, as in that
# law.
CLOCK_POWER, CLOCK_RATE_SD, BEND_SHARE, LEAST_BEND, ARRHENIUS = Normal(-0.3, 0.7), 3.0, 0.08, 0.05, -0.05
# The sd of each bend in a numeric treatment's effect, over that of its slope. A bend is a much smaller shape.
TREATMENT_BEND = 2.0
# Units' own timing: its log prior odds; the nats for each unit by which its first-order evidence is taken to flatter
# it; and the `cap` on that evidence, as in `log_weights`, where units wander far beyond their noise, and where not.
TIMING_ODDS, TIMING_COST, TIMING_CAPS = -1.3, 1.0, (0.1, 6.0)
# A panel's scales have their priors in panel_priors.toml. Each series' log scales are drawn around the panel's, with
# about this sd, and a group's scales are about this share of a series'. A series' level is vague, and its multiple of
# the shared curve is known to within this share.
SERIES_SPREAD, GROUP_SHARE, LEVEL_SD, MULTIPLE_SD = 0.7, 0.6, 5.0, 0.5
# The panels that those priors are learned from have no drivers. The slopes are held lower than their evidence would put
# them: a slope that is free to follow a few months' momentum carries it on for years.
FIXED_PANEL_PRIORS = {
    "own": {
        "slope": Normal(-1.0, 0.8),
        "fine_slope": Normal(-1.9, 0.8),
        "driver": Normal(-1.5, 1.5),
        "driver_bend": Normal(-2.0, 1.2),
    },
    "shared": {
        "slope": Normal(-1.0, 0.8),
        "fine_slope": Normal(-2.3, 0.8),
        "driver": Normal(-0.5, 1.5),
        "driver_bend": Normal(-1.5, 1.3),
    },
}
# Those of its shared form that are not a high-frequency series'. `noise_change` acts on all of a series' errors.
PANEL_FORM_PRIORS = {
    "trend": Normal(-1.8, 1.0),
    "noise_change": Normal(0.05, 0.33),
    "volatility_change": Normal(0.1, 0.25),
}

# A saved model keeps the priors above as numbers. It does not keep those below, so they are part of the file format.

# The overall scale's square is inverse gamma, as if it had been estimated as 1 from this many rows; or it is known.
SCALE_ROWS, KNOWN_SCALE_ROWS = 1.0, 1e10
# Vague, for a standardised target: the intercept, a tilt and a step.
COEFFICIENT_SD = 3.0
# A cycle's amplitude may double or halve across the data.
GROWTH_SD = 0.7
# A step that has happened may happen again. This is the log of the share of it that is added to the walk's sd.
STEP_AGAIN = Normal(-3.0, 1.2)
# Saved models whose new units are not skewed have this factor on the variance of the log of their spread.
UNSKEWED_SPREAD = 3.0
# A new unit's growth is log-normal, unless its sd is well over this share of the mean, so that it may have either sign.
ONE_SIGN = 0.8
# A unit that does not grow at all still strays from its course by about this share of what the average one does.
LEAST_VOLATILITY = 0.3
# The quantities that act only past the data. The rows say nothing of them, so a forecast draws them from their priors.
FUTURE = {
    "fade": "the log of the distance over which a slope goes on fading",
    "grow": "the same for a slope that grows",
    "bend": "the same for a polynomial's curvature",
    "knee": "the log of how far above the data a logarithmic link goes on compounding",
    "volatility_change": "the log of the factor on the innovations of random walks and damped slopes",
    "noise_change": "the log of the factor on the noise",
    "noise_horizon": "the log of the distance over which the noise's profile goes on",
    "autoregressive_change": "the log of the factor on the innovations of the autoregressive terms",
    "unit_spread": "a standard normal for how much a new unit may differ, which a few units tell only roughly",
}

# Where the errors have kept one size, the log of its change past the data is centred on zero, and keeps this share of
# its sd.
STEADY_SD = 0.25
# The tasks that the priors are learned from have under 3,000 rows. Well past that, rows trace a curve as clean data
# do, and take the same priors for it, so that enough of them do settle the form.
MANY_ROWS = 4500
# Data count as wholly clean where the noise is this share of the target's sd, and as of usual size at this many rows.
CLEAN_NOISE, USUAL_ROWS = 0.01, 50
# A series of this many years has half of the allowance `few_years` for its errors to come. Finer dates than months
# count as months there.
FEW_YEARS = 4.0
# A form whose log weight is this far below the best one's does not matter.
NEGLIGIBLE_NATS = 9.0

PriorTable = dict[str, dict[str, Array]]


class Traits(NamedTuple):
    """What the learned priors depend on.

    Attributes:
        noise: The sd of a row around what the others predict for it, over the target's sd.
        leverage: The typical share of that which is due to the curve's own innovations.
        stepped, dated, seasonal, several: 1 for one row at each even step; for dates; with a cycle; several inputs.
        high_frequency: 1 where autoregressive terms carry the random walk.
        years: The span of a series of dates. Other series count four steps to the year.
        factors: From 0 to 1, how much more evenly a lone input's values lie as logarithms than as they are.
        decades: From 0 to 1, how plainly the target spans several decades.
        steady: From 0 to 1, how surely the errors of a series have kept one size throughout.
        fall: From 0 to 1, how plainly the target ends at a small share of its peak.
        fleet: 1 where the curve is the average of several units.
    """

    rows: Array
    noise: Array
    leverage: Array
    stepped: Array
    dated: Array
    seasonal: Array
    several: Array
    high_frequency: Array
    years: Array
    factors: Array = 0.0
    decades: Array = 0.0
    steady: Array = 0.0
    fall: Array = 0.0
    fleet: Array = 0.0


class Prior(NamedTuple):
    """The priors for one data set.

    Attributes:
        power, cap: The evidence is raised to this power, and `cap` is as for `log_weights`.
        odds: The log prior odds of each feature of a form, beside a straight line in plain x and y.
        normals: The prior of each hyperparameter, and of each of FUTURE, by name.
        by_smoothness: How much the mean of each of FUTURE rises with a draw's smoothness.
    """

    power: Array
    cap: Array
    odds: dict[str, Array]
    normals: dict[str, Normal]
    by_smoothness: Array


@cache
def learned_table() -> PriorTable:
    text = (resources.files(__package__) / "priors.toml").read_text("utf-8")
    return {group: {name: np.array(v) for name, v in rows.items()} for group, rows in tomllib.loads(text).items()}


def prior_for(table: PriorTable, traits: Traits) -> Prior:
    gate = table["series"]
    xp = gate["bias"].__array_namespace__()
    noise, rows, years = xp.log(traits.noise), xp.log(traits.rows), xp.log(traits.years)
    clean = xp.clip(noise / np.log(CLEAN_NOISE), 0, 1)
    logit = gate["bias"] + gate["dated"] * traits.dated + gate["clean"] * clean
    series = traits.stepped / (1 + xp.exp(-logit - gate["leverage"] * xp.log(2 * traits.leverage)))
    series, plain = series * (1 - traits.high_frequency), (1 - series) * (1 - traits.high_frequency)
    many, zero = 1 / (1 + (MANY_ROWS / traits.rows) ** 3), 0 * clean

    def blend(name: str, value: Array) -> Array:
        own = clean if name in FUTURE else clean + (1 - clean) * many
        shares = xp.stack([plain * (1 - own), plain * own, series, traits.high_frequency + zero], axis=-1)
        return shares @ value if value.ndim else value + zero

    power, odds, mean, sd, by_smoothness = (
        {name: blend(name, value) for name, value in table[group].items()}
        for group in ("power", "odds", "mean", "sd", "smoothness")
    )
    # The scales of a series are counted in steps of its noise: a walk adds up as the root of the rows, and a slope is
    # of about the size that the walk reaches in a year.
    walk, several = series * (noise + rows / 2), traits.several * mean.pop("several_inputs")
    mean["walk"] += walk + several
    mean["damped_slope"] += walk + series * years / 2 + several
    mean["trend"] += walk + series * years / 2
    mean["drift"] += noise + series * years / 2
    mean["noise"] = noise + series * traits.seasonal * mean.pop("seasonal_noise")
    odds["log_x"] += traits.factors * odds.pop("by_factors")
    odds["log_y"] += traits.decades * odds.pop("by_decades")
    peaked = traits.decades * odds.pop("wave_by_decades")
    odds |= {name: odds[name] + peaked for name in ("wave", "turning")}
    odds["tail"] += traits.fall * odds.pop("tail_by_fall")
    for name, change in table["fleets"].items():
        (odds if name in odds else mean)[name] += traits.fleet * change
    # A short series has not yet shown all that it can do. Only a high-frequency series has a ring for each step of its
    # walk. Other walks are underestimated, and need their allowance even where the errors are steady.
    unseen = mean.pop("few_years") * FEW_YEARS / (FEW_YEARS + xp.maximum(traits.years, traits.rows / 12))
    for name, share in {
        "noise_change": 1,
        "autoregressive_change": 1,
        "volatility_change": traits.high_frequency,
    }.items():
        mean[name] = (mean[name] + unseen) * (1 - share * traits.steady)
        sd[name] *= 1 - share * traits.steady * (1 - STEADY_SD)
    normals = {name: Normal(mean.get(name, zero), sd[name]) for name in sd}
    normals |= {name: Normal(zero + own.mean, zero + own.sd) for name, own in FIXED_PRIORS.items()}
    normals["unit_spread"] = normals["standard"]
    logit = power["logit"] - power["rows"] * (rows - np.log(USUAL_ROWS))
    slopes = xp.stack([by_smoothness.get(name, zero) for name in FUTURE], axis=-1)
    return Prior(1 / (1 + xp.exp(-logit)), xp.exp(power["cap"]), odds, normals, slopes)


def log_weights(evidence: Array, odds: Array, cap: Array) -> Array:
    """The forms' posterior log weights, up to a constant. Evidence against a form counts in full up to about `cap`
    nats, and then only as its logarithm: a form that fits these rows worse may still be the one that lasts."""
    xp = evidence.__array_namespace__()
    return odds - cap * xp.log1p((evidence.max() - evidence) / cap)


def ruled_out(cap: float) -> float:
    """How many nats behind the best a form must be for its weight to be negligible."""
    return float(cap * np.expm1(min(NEGLIGIBLE_NATS / cap, 50)))


@cache
def panel_table() -> dict[str, dict[str, Normal]]:
    text = (resources.files(__package__) / "panel_priors.toml").read_text("utf-8")
    return {group: {name: Normal(*pair) for name, pair in rows.items()} for group, rows in tomllib.loads(text).items()}
