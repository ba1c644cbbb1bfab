"""The schema of the modal recurrence and its guide. It gives the axes "dynamics" and "part_outputs" their lengths."""

import numpy as np

from wc_bayes.model.forecast import NoiseShape
from wc_bayes.model.link import Warp
from wc_bayes.model.modal.calendar import CLOCKS
from wc_bayes.model.modal.ensemble import N_UNSEEN, Ensemble, Mixture
from wc_bayes.model.modal.frame import Frame
from wc_bayes.model.modal.kernels import n_dynamics
from wc_bayes.model.modal.layout import Cycle, Layout
from wc_bayes.model.modal.priors import UNSEEN
from wc_bayes.model.modal.sums import Lens, Sums
from wc_bayes.model.modal.trends import TRENDS
from wc_bayes.model.modal.units import Spread
from wc_bayes.storage.schema import POSITIVE, Array, Flag, Key, Many, Nullable, Number, Place, Record, Text, Whole


def _check_cycle(cycle: Cycle, place: Place) -> None:
    place.require(cycle.chain < place.lengths["chains"], "run on one of the chains")
    place.require(cycle.n_drifting <= len(cycle.harmonics), "have the harmonics that drift")


def _check_layout(layout: Layout, place: Place) -> None:
    place.require(all(len(own) > 1 and (np.diff(own) > 0).all() for own in layout.borders), "have rising borders")
    place.bind("noise_terms", layout.n_chains + 1)
    place.bind("weights", layout.n_weights)


def _check_lens(lens: Lens, place: Place) -> None:
    place.require(lens.unit_chain < lens.layout.n_chains, "have its units on one of the chains")
    place.bind("unit_borders", len(lens.layout.borders[lens.unit_chain]))


def _check_frame(frame: Frame, place: Place) -> None:
    place.require((frame.spread is None) == (not frame.lens.n_units), "have a spread if, and only if, it has units")
    place.require(
        len(frame.shape.share) in (1, 3) and np.isclose(frame.shape.share.sum(), 1), "have 1 or 3 shares of 1"
    )


def _check_ensemble(ensemble: Ensemble, place: Place) -> None:
    for frame in ensemble.frames:
        place.bind("dynamics", n_dynamics(frame.layout))
    place.bind("dynamics", ensemble.n_dynamics)
    place.bind("part_outputs", 1)


def _check_mixture(mixture: Mixture, place: Place) -> None:
    place.require(np.isclose(mixture.weight.sum(), 1), "have weights that add up to 1")
    place.require(mixture.components.shape[1] == place.lengths["dynamics"] + N_UNSEEN, "have whole draws")
    place.require((mixture.chains is None) == (mixture.chain_owners is None), "have a form for each sampled draw")


CYCLE = Record(
    Cycle,
    {
        "chain": Key("chain", Whole()),
        "frequency": Key("frequency", Number(low=POSITIVE)),
        "harmonics": Key("harmonics", Array("harmonics", int, low=1, high=1000)),
        "drifting": Key("n_drifting", Whole(1, axis="drifting")),
        "rings": Key("n_rings", Whole(1, 64)),
        "drift_sizes": Key("spectrum", Array("drifting")),
        "waveform": Key("waveform", Array("harmonics 2")),
        "growth": Key("growth", Number(-50, 50)),
        "frequency_sd": Key("shift_sd", Number(low=0)),
        "calendar": Key("clock", Text("", *CLOCKS)),
    },
    _check_cycle,
)
LAYOUT = Record(
    Layout,
    {
        "borders": Key("borders", Many(Array("_"), axis="chains")),
        "anchor": Key("anchor", Array("chains")),
        "log_span": Key("log_span", Array("chains", low=0, high=100)),
        "is_offset": Key("is_offset", Array("features", bool)),
        "noise_axis": Key("noise_axis", Array("noise_terms")),
        "local_days": Key("days", Array("chains 2")),
        "steps": Key("steps", Many(Number())),
        "cycles": Key("cycles", Many(CYCLE, most=16)),
    },
    _check_layout,
)
WARP = Record(
    Warp,
    {
        "centre": Key("centre", Number()),
        "scale": Key("scale", Number(low=POSITIVE)),
        "logarithm": Key("logged", Flag()),
        "zero": Key("zero", Number()),
        "knee": Key("knee", Number(high=700)),
    },
)
LENS = Record(
    Lens,
    {
        "weights": Key("layout", LAYOUT),
        "target": Key("warp", WARP),
        "noise_profile": Key("profile", Array("5", low=-50, high=50)),
        "error_bars": Key("bars", Array("5")),
        "units": Key("n_units", Whole(axis="units")),
        "unit_chain": Key("unit_chain", Whole()),
        "wander_follows": Key("follow", Number(0, 1)),
    },
    _check_lens,
)
SUMS = Record(
    Sums,
    {
        "rows": Key("n_rows", Number(low=2)),
        "log_slope": Key("log_slope", Number()),
        "xx": Key("xx", Array("weights weights")),
        "xy": Key("xy", Array("weights")),
        "yy": Key("yy", Number(low=0)),
        "zz": Key("zz", Array("units unit_borders unit_borders")),
        "zx": Key("zx", Array("units unit_borders weights")),
        "zy": Key("zy", Array("units unit_borders")),
    },
)
SPREAD = Record(
    Spread,
    {
        "offset_sd": Key("offset", Number(low=0)),
        "rate_sd": Key("rate", Number(low=0)),
        "multiple_sd": Key("multiple", Number(low=0)),
        "walk_sd": Key("walk", Number(low=0)),
        "slope_sd": Key("passing", Number(low=0)),
        "pivot": Key("pivot", Number()),
        "shape": Key("shape", Array("unit_borders")),
    },
)
NOISE = Record(
    NoiseShape,
    {
        "shares": Key("share", Array("kinds", low=0)),
        "means": Key("mean", Array("kinds")),
        "sds": Key("sd", Array("kinds", low=POSITIVE)),
    },
)
FRAME = Record(
    Frame,
    {
        "view": Key("lens", LENS),
        "sums": Key("sums", SUMS),
        "reversion": Key("reversion", Number(low=POSITIVE)),
        "unit_spread": Key("spread", Nullable(SPREAD)),
        "known_scale": Key("known_scale", Flag()),
        "noise_shape": Key("shape", NOISE),
        "top": Key("top", Number()),
        "height": Key("height", Number(low=0)),
        "step_sd": Key("step_sd", Number(low=0)),
    },
    _check_frame,
)
MODAL = Record(
    Ensemble,
    {
        "frames": Key("frames", Many(FRAME, 1, 16, axis="frames")),
        "trends": Key("trends", Many(Text(*TRENDS), 1, 256, axis="forms")),
        "frame": Key("frame_of", Array("forms", int, indexes="frames")),
        "log_odds": Key("odds", Array("forms")),
        "prior_mean": Key("mean", Array("forms priors")),
        "prior_sd": Key("sd", Array("forms priors", low=0)),
        "power": Key("power", Number(0, 1)),
        "law": Key("law", Array(str(len(UNSEEN)))),
        "beta": Key("beta", Number(low=0)),
    },
    _check_ensemble,
)
MIXTURE = Record(
    Mixture,
    {
        "weights": Key("weight", Array("forms", low=0)),
        "means": Key("centre", Array("forms dynamics")),
        "factors": Key("factor", Array("forms dynamics dynamics")),
        "draws": Key("components", Array("draws _")),
        "draw_forms": Key("owners", Array("draws", int, indexes="forms")),
        "sampled": Key("chains", Nullable(Array("runs steps dynamics"))),
        "sampled_forms": Key("chain_owners", Nullable(Array("runs steps", int, indexes="forms"))),
    },
    _check_mixture,
)
