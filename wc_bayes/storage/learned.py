"""The schema of a learned recurrence. It gives the axes "dynamics" and "part_outputs" their lengths."""

import jax

from wc_bayes.model.learned.architecture import Architecture
from wc_bayes.model.learned.base_models import Network, OwnModel, Polynomial
from wc_bayes.model.learned.process import Belief, LearnedProcess
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.learned.sequences import Gru, Matrix, OwnSequence
from wc_bayes.model.learned.stable import StableMatrix
from wc_bayes.schema import POSITIVE, Array, Code, Flag, Key, Nullable, Number, OneOf, Place, Record, Whole
from wc_bayes.settings import MAX_RINGS

# Above any size that the settings allow, and low enough that a damaged one takes little memory.
MOST_STATES = 2000


def _check_architecture(architecture: Architecture, place: Place) -> None:
    base, sequence = architecture.base, architecture.sequence
    place.require(0 < architecture.state_size <= MOST_STATES, f"have from 1 to {MOST_STATES} states")
    if isinstance(sequence, Matrix | StableMatrix):
        place.require(sequence.size == architecture.state_size, "agree on its states")
    place.bind("part_outputs", base.n_outputs)
    if isinstance(base, Polynomial):
        place.bind("terms", base.n_weights // base.n_outputs)
    # The user's own code is checked by what it predicts.
    if not isinstance(base, OwnModel) and not isinstance(sequence, OwnSequence):
        place.bind("parameters", jax.eval_shape(lambda: architecture.start(jax.random.key(0))).size)


def _check_process(process: LearnedProcess, place: Place) -> None:
    place.bind("inputs", 1)
    elbo, architecture = process.elbo, process.architecture
    place.bind("intervals", len(elbo.sides.training) if elbo else architecture.n_rings)
    if elbo is None:
        is_whole = all(value is not None for value in (process.noise, process.residual, process.prior_sd))
        place.require(is_whole and not isinstance(architecture.sequence, StableMatrix), "have all of the paper's loss")
        place.bind("parameters", len(process.start))
        return
    is_stable = isinstance(architecture.sequence, StableMatrix)
    place.require(is_stable or elbo.anchor is None, "have a stable matrix to run both ways")
    place.require(not elbo.integrated or (is_stable and isinstance(elbo.rings, RingSums)), "have sums to integrate")
    place.bind("dynamics", elbo.n_dynamics)


OUTPUTS = Key("n_outputs", Whole(1, axis="outputs"))
FEATURES = Key("n_features", Whole(axis="features"))
MATRIX_KEYS = {
    "states": Key("size", Whole(1)),
    "extra_states": Key("extra", Whole(0, MOST_STATES)),
    "rings": Key("training_rings", Whole(1, axis="rings")),
}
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
        "matrix": Record(Matrix, MATRIX_KEYS | {"from_identity": Key("from_identity", Flag(), optional=True)}),
        "stable": Record(StableMatrix, MATRIX_KEYS),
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
        "softplus": Key("softplus", Flag(), optional=True),
    },
    _check_architecture,
)
RING_DATA = OneOf(
    {
        "sums": Record(
            RingSums,
            {
                "count": Key("count", Array("intervals", low=0)),
                "xx": Key("xx", Array("intervals terms terms")),
                "xy": Key("xy", Array("intervals outputs terms")),
                "yy": Key("yy", Array("intervals outputs", low=0)),
                "xxxx": Key("fourth", Array("intervals terms terms", low=0)),
            },
        ),
        "rows": Record(
            RingRows,
            {
                "count": Key("count", Array("intervals", int, low=0)),
                "x": Key("x", Array("ring_rows features")),
                "y": Key("y", Array("ring_rows outputs")),
                "batch": Key("slots", Array("_", int, indexes="ring_rows")),
            },
            lambda rows, place: place.bind("ring_rows", int(rows.count.sum())),
        ),
    }
)
BELIEF = Record(
    Belief,
    {
        "prior_mean": Key("origin", Array("parameters")),
        "anchor": Key("anchor", Nullable(Array(""))),
        "guide_factor": Key("factor", Nullable(Array("dynamics dynamics"))),
        "guide_sd": Key("sd", Nullable(Array("dynamics", low=0))),
        "integrated": Key("integrated", Flag()),
    },
    lambda belief, place: place.require((belief.factor is None) != (belief.sd is None), "have one kind of guide"),
)
LEARNED = Record(
    LearnedProcess,
    {
        "architecture": Key("architecture", ARCHITECTURE),
        "start": Key("start", Array("dynamics")),
        "data": Key("rings", RING_DATA),
        "kl_noise": Key("noise", Nullable(Array("outputs", low=POSITIVE))),
        "noise": Key("residual", Nullable(Array("outputs", low=POSITIVE))),
        "prior_sd": Key("prior_sd", Nullable(Array("", low=POSITIVE))),
        "beta": Key("beta", Number(low=0)),
        "elbo": Key("belief", Nullable(BELIEF), optional=True),
    },
    _check_process,
)
