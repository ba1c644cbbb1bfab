"""Format 2's modal recurrence, read into namespaces under the file's own keys. It must never change."""

from types import SimpleNamespace as Old

import numpy as np

from wc_bayes.schema import POSITIVE, Array, Flag, Key, Kind, Many, Nullable, Number, Place, Record, Text, Whole
from wc_bayes.storage.format3.schema import FORMS, N_UNSEEN, keys
from wc_bayes.storage.modal import WARP


def _old(**kinds: Kind) -> Record:
    return Record(Old, keys(**kinds))


def _check_modal(old: Old, place: Place) -> None:
    """The rest is checked once it has become parts."""
    for frame in old.frames:
        place.bind("dynamics", 3 + 4 * place.lengths["inputs"] + 3 * len(frame.view.weights.cycles))
        place.require(np.all(np.diff(frame.view.weights.is_offset * 1) >= 0), "have its offsets last")
        place.require((frame.unit_spread is None) == (not frame.view.units), "have a spread only if it has units")
    place.bind("dynamics", old.prior_mean.shape[1] - N_UNSEEN)
    place.bind("part_outputs", 1)


SD = Number(low=0)
CYCLE = _old(
    chain=Whole(indexes="inputs"),
    frequency=Number(low=POSITIVE),
    harmonics=Array("harmonics", int, low=1, high=1000),
    drifting=Whole(1, axis="drifting"),
    rings=Whole(1, 64),
    drift_sizes=Array("drifting"),
    waveform=Array("harmonics 2"),
    growth=Number(-50, 50),
    frequency_sd=SD,
    calendar=Text("", "day", "week", "year", "months"),
)
LAYOUT = _old(
    borders=Many(Array("_"), axis="inputs"),
    anchor=Array("inputs"),
    log_span=Array("inputs", low=0, high=100),
    is_offset=Array("features", bool),
    noise_axis=Array("noise_terms"),
    local_days=Array("inputs 2"),
    steps=Many(Number()),
    cycles=Many(CYCLE, most=16),
)
VIEW = _old(
    weights=LAYOUT,
    target=WARP,
    noise_profile=Array("5", low=-50, high=50),
    error_bars=Array("5"),
    units=Whole(axis="units"),
    unit_chain=Whole(indexes="inputs"),
    wander_follows=Number(0, 1),
)
SUMS = _old(
    rows=Number(low=2),
    log_slope=Number(),
    xx=Array("weights weights"),
    xy=Array("weights"),
    yy=SD,
    zz=Array("units unit_borders unit_borders"),
    zx=Array("units unit_borders weights"),
    zy=Array("units unit_borders"),
)
SPREAD = _old(
    offset_sd=SD, rate_sd=SD, multiple_sd=SD, walk_sd=SD, slope_sd=SD, pivot=Number(), shape=Array("unit_borders")
)
FRAME = _old(
    view=VIEW,
    sums=SUMS,
    reversion=Number(low=POSITIVE),
    unit_spread=Nullable(SPREAD),
    known_scale=Flag(),
    noise_shape=_old(shares=Array("kinds", low=0), means=Array("kinds"), sds=Array("kinds", low=POSITIVE)),
    top=Number(),
    height=SD,
    step_sd=SD,
)
MODAL_2 = Record(
    Old,
    {
        "frames": Key("frames", Many(FRAME, 1, 16, axis="frames")),
        **FORMS,
        "frame": Key("frame", Array("forms", int, indexes="frames")),
    },
    _check_modal,
)
