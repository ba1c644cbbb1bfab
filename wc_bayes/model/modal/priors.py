"""The priors of the modal recurrence. priors.toml has the numbers, which are learned from many real tasks.

Most have a value for noisy data, one for clean data, one for series and one for records, and a data set takes a
smooth blend of them by its `Traits`. The functions take NumPy or JAX arrays, as the learning differentiates them.
"""

import tomllib
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.effects import Effect
from wc_bayes.model.rings import Array

PriorTable = dict[str, dict[str, Array]]

# These follow the dynamics. The rows say nothing of them, as they act only past the data: how far a slope goes on
# fading, growing or bending, and a log link compounding; how much more the curve wanders; and what the noise does.
UNSEEN = ("fade", "grow", "bend", "knee", "surprise", "noise_change", "noise_horizon")
# Where the errors have kept one size, the log of its change past the data is centred on zero, and keeps this share of
# its spread.
STEADY_SPREAD = 0.25
# The tasks that the priors are learned from have under 3,000 rows. Well past that, rows trace a curve as clean data
# do, and take the same priors for it, so that enough of them do settle the form.
MANY_ROWS = 4500
NEGLIGIBLE_NATS = 9.0
# Data count as wholly clean where the noise is this share of the target's sd, and as of usual size at this many rows.
CLEAN_NOISE, USUAL_ROWS = 0.01, 50
# Medians and spreads that the tasks say little of: log sizes of offsets, cycles and effects, from none to all of y.
GIVEN = {
    "offsets": (-0.7, 1.0),
    "smooth": (-1.0, 1.3),
    "sharp": (-2.0, 2.0),
    "unused": (0.0, 1.0),
    "standard": (0.0, 1.0),
    "effect": (-2.5, 1.5),
    "effect_drift": (-2.5, 1.2),
    # In a record the swings do the passing slope's work, so it is all but off.
    "record_passing": (-3.0, 0.1),
    "holiday": (-1.0, 1.3),
    "change": (-1.0, 1.3),
    "driver_slope": (-0.7, 1.3),
    "driver_bend": (-1.0, 1.3),
    "formula": (0.0, 1.0),
    "missed": (-3.0, 1.5),
    "stress": (-3.0, 1.5),
    "departure": (-4.0, 1.5),
    "product_wander": (-4.0, 1.5),
    "product": (-2.0, 1.3),
    "product_bends": (-3.2, 0.8),
}


class Traits(NamedTuple):
    """What the priors depend on.

    Attributes:
        noise: The sd of a row around what the others predict for it, over the target's.
        leverage: The typical share of that which is the curve's own wandering.
        stepped, dated, seasonal, several: 1 for one row at each even step; for dates; with a cycle; several inputs.
        record: 1 where swings carry the random walk.
        years: The span of a series of dates. Other series count four steps to the year.
        factors: From 0 to 1, how much more evenly a lone input's values lie as logarithms than as they are.
        decades: From 0 to 1, how plainly the target spans several.
        steady: From 0 to 1, how surely the errors of a series or a record have kept one size throughout.
    """

    rows: Array
    noise: Array
    leverage: Array
    stepped: Array
    dated: Array
    seasonal: Array
    several: Array
    record: Array
    years: Array
    factors: Array = 0.0
    decades: Array = 0.0
    steady: Array = 0.0


class Prior(NamedTuple):
    """For one data set. Each of the dynamics is a normal with the `median` and `spread` under its name.

    The evidence is raised to `power`, and `trust` is as for `log_weights`. The median of each of UNSEEN rises by
    its `law` times a draw's `lawfulness`.
    """

    power: Array
    trust: Array
    odds: dict[str, Array]
    median: dict[str, Array]
    spread: dict[str, Array]
    law: Array

    def form_odds(self, form: Form) -> Array:
        """The log prior weight, beside a straight line's."""
        return sum(self.odds[name] for name in odds_names(form))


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
    series, plain = series * (1 - traits.record), (1 - series) * (1 - traits.record)
    many = 1 / (1 + (MANY_ROWS / traits.rows) ** 3)

    def blend(name: str, value: Array) -> Array:
        own = clean if name in UNSEEN else clean + (1 - clean) * many
        return (
            xp.stack([plain * (1 - own), plain * own, series, traits.record + 0 * own], axis=-1) @ value
            if value.ndim
            else value + 0 * own
        )

    power, odds, median, spread, law = (
        {name: blend(name, value) for name, value in table[group].items()}
        for group in ("power", "odds", "median", "spread", "law")
    )
    # A series' sizes are counted in steps of its noise: a walk adds up as the root of the rows, and a slope is of
    # about the size that the walk reaches in a year.
    walk = series * (noise + rows / 2)
    wander = traits.several * median.pop("input_wander")
    median["walk"] += walk + wander
    median["passing"] += walk + series * years / 2 + wander
    median["size"] += walk + series * years / 2
    median["drift"] += noise + series * years / 2
    median["noise"] = noise + series * traits.seasonal * median.pop("seasonal_noise")
    odds["log_x"] += traits.factors * odds.pop("by_factors")
    odds["log_y"] += traits.decades * odds.pop("by_decades")
    peaked = traits.decades * odds.pop("wave_by_decades")
    odds |= {name: odds[name] + peaked for name in ("wave", "turning")}
    # Only a record has a ring for each of its walk's steps. Other walks are underestimated, and need their allowance.
    for name, share in {"noise_change": 1, "swings_ahead": 1, "surprise": traits.record}.items():
        median[name] *= 1 - share * traits.steady
        spread[name] *= 1 - share * traits.steady * (1 - STEADY_SPREAD)
    median["input_rate"] = median["midpoint"] = 0 * clean
    for name, (centre, width) in GIVEN.items():
        median[name], spread[name] = centre + 0 * clean, width + 0 * clean
    logit = power["logit"] - power["rows"] * (rows - np.log(USUAL_ROWS))
    tempered, trust = 1 / (1 + xp.exp(-logit)), xp.exp(power["trust"])
    return Prior(
        tempered, trust, odds, median, spread, xp.stack([law.get(name, 0 * clean) for name in UNSEEN], axis=-1)
    )


def log_weights(evidence: Array, odds: Array, trust: Array) -> Array:
    """The forms', up to a constant. Evidence against a form counts in full up to about `trust` nats, and then only
    as its logarithm: a form that fits these rows worse may still be the one that lasts."""
    xp = evidence.__array_namespace__()
    return odds - trust * xp.log1p((evidence.max() - evidence) / trust)


def ruled_out(trust: float) -> float:
    """How many nats behind the best a form must be for its weight to be negligible."""
    return float(trust * np.expm1(min(NEGLIGIBLE_NATS / trust, 50)))


def odds_names(form: Form) -> list[str]:
    trend, log_x, log_y = form.all(Chain)[0].trend, bool(form.noise.log_spans.any()), bool(form.link.logged)
    present = {trend: trend != "linear", "log_x": log_x, "log_y": log_y, "power_law": log_x and log_y}
    present |= {"root_y": bool(form.link.rooted), "clock": form.noise.clock is not None}
    present |= {"product": any(effect.prior == "product" for effect in form.all(Effect))}
    return [name for name, counts in present.items() if counts]


def lawfulness(form: Form, dynamics: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """0 for a curve that wanders by a tenth of the target's sd over the data, and 1 more for each e-fold less."""
    variance = sum(chain.wander_variance(form.dynamics_of(chain, dynamics)) for chain in form.all(Chain))
    return np.clip(-np.log(10 * scale * np.sqrt(variance)) - form.noise.wander_profile[[0, -1]].max(), -5, 4)
