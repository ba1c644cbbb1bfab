"""The schema of a learned recurrence. It gives the axes "dynamics" and "part_outputs" their lengths."""

import jax

from wc_bayes.model.learned.base_models import Network, OwnModel, Polynomial
from wc_bayes.model.learned.process import Architecture, LearnedProcess
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.learned.sequences import Gru, Matrix, OwnSequence
from wc_bayes.settings import MAX_RINGS
from wc_bayes.storage.schema import POSITIVE, Array, Code, Flag, Key, Number, OneOf, Place, Record, Whole

# Above any size that the settings allow, and low enough that a damaged one takes little memory.
MOST_STATES = 2000


def _check_architecture(architecture: Architecture, place: Place) -> None:
    base, sequence = architecture.base, architecture.sequence
    place.require(0 < architecture.state_size <= MOST_STATES, f"have from 1 to {MOST_STATES} states")
    place.require(not isinstance(sequence, Matrix) or sequence.size == architecture.state_size, "agree on its states")
    place.bind("part_outputs", base.n_outputs)
    if isinstance(base, Polynomial):
        place.bind("terms", base.n_weights // base.n_outputs)
    # The user's own code is checked by what it predicts.
    if not isinstance(base, OwnModel) and not isinstance(sequence, OwnSequence):
        place.bind("dynamics", jax.eval_shape(lambda: architecture.start(jax.random.key(0))).size)


OUTPUTS = Key("n_outputs", Whole(1, axis="outputs"))
FEATURES = Key("n_features", Whole(axis="features"))
BASE_MODEL = OneOf(
    {
        "polynomial": Record(
            Polynomial,
            {
                "slopes": Key("n_slopes", Whole(axis="slopes")),
                "features": FEATURES,
                "outputs": OUTPUTS,
                "degree": Key("degree", Whole(0, 10)),
            },
        ),
        "mlp": Record(Network, {"features": FEATURES, "outputs": OUTPUTS, "units": Key("width", Whole(1))}),
        "own": Record(
            OwnModel,
            {"code": Key("pair", Code("base_model")), "outputs": OUTPUTS, "weights": Key("n_weights", Whole(1))},
        ),
    }
)
SEQUENCE = OneOf(
    {
        "matrix": Record(
            Matrix,
            {
                "states": Key("size", Whole(1)),
                "extra_states": Key("extra", Whole(0, MOST_STATES)),
                "rings": Key("training_rings", Whole(1, axis="rings")),
            },
        ),
        "gru": Record(Gru, {"units": Key("hidden", Whole(1, MOST_STATES))}),
        "own": Record(OwnSequence, {"code": Key("model", Code("recurrence"))}),
    }
)
ARCHITECTURE = Record(
    Architecture,
    {
        "base_model": Key("base", BASE_MODEL),
        "sequence": Key("sequence", SEQUENCE),
        "rings": Key("n_rings", Whole(1, MAX_RINGS, axis="rings")),
        "stochastic": Key("stochastic", Flag()),
        "classifies": Key("classes", Flag()),
        "fit_at_sample": Key("fit_at_sample", Flag()),
        "prior_on_all_rows": Key("prior_everywhere", Flag()),
    },
    _check_architecture,
)
RING_DATA = OneOf(
    {
        "sums": Record(
            RingSums,
            {
                "count": Key("count", Array("rings", low=0)),
                "xx": Key("xx", Array("rings terms terms")),
                "xy": Key("xy", Array("rings outputs terms")),
                "yy": Key("yy", Array("rings outputs", low=0)),
                "xxxx": Key("fourth", Array("rings terms terms", low=0)),
            },
        ),
        "rows": Record(
            RingRows,
            {
                "count": Key("count", Array("rings", int, low=0)),
                "x": Key("x", Array("ring_rows features")),
                "y": Key("y", Array("ring_rows outputs")),
                "batch": Key("slots", Array("_", int, indexes="ring_rows")),
            },
            lambda rows, place: place.bind("ring_rows", int(rows.count.sum())),
        ),
    }
)
LEARNED = Record(
    LearnedProcess,
    {
        "architecture": Key("architecture", ARCHITECTURE),
        "start": Key("start", Array("dynamics")),
        "data": Key("rings", RING_DATA),
        "kl_noise": Key("noise", Array("outputs", low=POSITIVE)),
        "noise": Key("residual", Array("outputs", low=POSITIVE)),
        "prior_sd": Key("prior_sd", Array("", low=POSITIVE)),
        "beta": Key("beta", Number(low=0)),
    },
    lambda _, place: place.bind("chains", 1),
)
