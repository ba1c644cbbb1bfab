"""How later formats hold a modal fit that was opened from format 1, so that it can be saved again."""

from wc_bayes.schema import Array, Key, Number, Place, Record
from wc_bayes.storage.format1.forms import TRENDS, BandSums, OldForms
from wc_bayes.storage.format1.prior import Modes, Priors


def _check_modes(modes: Modes, place: Place) -> None:
    place.require(len(modes.is_offset) == 1 + place.lengths["features"], "have a coefficient for each feature")
    place.require(len(modes.noise_axis) == modes.n_chains + 1, "have a noise slope for each chain")
    place.bind("weights", modes.n_weights)
    place.bind("dynamics", modes.n_dynamics)
    place.bind("values", modes.n_dynamics)
    place.bind("part_outputs", 1)
    place.bind("forms", 1)


MODES = Record(
    Modes,
    {
        "borders": Key("borders", Array("inputs borders")),
        "rings": Key("n_rings", Array("inputs", int, indexes="borders")),
        "anchor": Key("anchor", Array("inputs")),
        "trend": Key("trend", Array("inputs", int, low=0, high=len(TRENDS) - 1)),
        "is_offset": Key("is_offset", Array("_", bool)),
        "noise_axis": Key("noise_axis", Array("_")),
        "frequency": Key("frequency", Array("cycles")),
        "chain": Key("chain", Array("cycles", int, indexes="inputs")),
        "cycle": Key("cycle", Array("rotations", int, indexes="cycles")),
        "harmonic": Key("harmonic", Array("rotations")),
        "amplitude": Key("amplitude", Array("rotations", low=0)),
        "priors": Key("priors", Record(Priors, {name: Key(name, Number(low=0)) for name in Priors._fields})),
    },
    _check_modes,
)
SUMS = Record(
    BandSums,
    {
        "count": Key("n_rows", Array("bands", low=0)),
        "position": Key("position", Array("bands")),
        "xx": Key("xx", Array("bands weights weights")),
        "xy": Key("xy", Array("bands weights")),
        "yy": Key("yy", Array("bands")),
    },
)
OLD_MODAL = Record(
    OldForms,
    {
        "modes": Key("modes", MODES),
        "sums": Key("sums", SUMS),
        "beta": Key("beta", Number(low=0)),
        "mean": Key("centre", Array("dynamics")),
    },
)
