"""Format 3's modal recurrence, read into namespaces under the file's own keys. It must never change.

Parts that have kept their fields are read as they are. The rest is checked once it has become today's records.
"""

from types import SimpleNamespace as Old

from wc_bayes.model.modal.noise import Noise
from wc_bayes.model.modal.parts.coefficients import Intercept, Offsets, Steps
from wc_bayes.model.modal.parts.cycle import Cycle
from wc_bayes.model.modal.parts.driver import Driver
from wc_bayes.model.modal.parts.effects import Drift, Effect
from wc_bayes.model.modal.parts.pace import Pace
from wc_bayes.model.modal.parts.trends import TRENDS
from wc_bayes.model.modal.rings import N_EDGES, Rings
from wc_bayes.model.modal.statistics import Statistics
from wc_bayes.schema import POSITIVE, Array, Flag, Key, Kind, Many, Nullable, Number, OneOf, Place, Record, Text, Whole
from wc_bayes.storage.format3.formula import OldFormula
from wc_bayes.storage.modal import WARP, WINDOW, Alone

# The quantities that acted only past the data, which are the first of today's. A draw had two more normals after them.
N_UNSEEN, N_EXTRAS = 7, 9


class OldChain(Old):
    """Today's `LocalTrend`, with room for `n_parameters` of its trend."""

    @property
    def size(self) -> int:
        return self.n_states + N_EDGES + len(self.rings.borders)


class OldUnits(Old):
    size = 0


class OldSwings(Old):
    size = 0


def keys(*optional: str, **kinds: Kind) -> dict[str, Key]:
    return {name: Key(name, kind, name in optional) for name, kind in kinds.items()}


def _check_form(form: Old, place: Place) -> None:
    place.bind("weights", sum(part.size for part in form.terms))


def _check_modal(old: Old, place: Place) -> None:
    place.bind("dynamics", old.prior_mean.shape[1] - N_UNSEEN)
    place.bind("part_outputs", 1)


def _check_mixture(old: Old, place: Place) -> None:
    place.require(old.draws.shape[1] == place.lengths["dynamics"] + N_EXTRAS, "have whole draws")


SD, RINGS = Number(low=0), Record.of(Rings)
CHAIN = keys(
    rings=RINGS,
    anchor=Number(),
    reversion=Number(low=POSITIVE),
    trend=Text(*TRENDS),
    n_states=Whole(1, 16),
    n_parameters=Whole(1, 16),
    alone=Flag(),
    walks=Flag(),
    step_sd=SD,
)
SPREAD = Record(Old, keys(offset=SD, rate=SD, multiple=SD, walk=SD, passing=SD, pivot=Number(), shape=Array("_")))
UNITS = keys(count=Whole(1, axis="units"), rings=RINGS, reversion=Number(low=POSITIVE), spread=SPREAD, doubted=Flag())
SWINGS = keys(
    input=Whole(indexes="inputs"),
    step=Number(),
    times=Array("times"),
    volatility=Array("times"),
    rates=Array("modes"),
    sizes=Array("modes"),
    ahead=Array("2"),
    bursts=Array("times"),
    burst_cost=Number(),
)
PART = OneOf(
    {kind.__name__.lower(): Record.of(kind) for kind in (Cycle, Drift, Driver, Effect, Intercept, Offsets, Pace, Steps)}
    | {"chain": Record(OldChain, CHAIN), "owntrend": Record.of(OldFormula)}
    | {"swings": Record(OldSwings, SWINGS), "units": Record(OldUnits, UNITS)}
)
FORM = keys(
    "doubt",
    terms=Many(PART, 1, 512),
    noise=Record.of(Noise),
    link=WARP,
    local_days=Array("inputs 2"),
    doubt=Array("_ _"),
)
REGRESSION = keys(
    form=Record(Old, FORM, _check_form), sums=Record.of(Statistics), known_scale=Flag(), top=Number(), height=SD
)
# What the forms have in format 2 as well.
FORMS = keys(
    trends=Many(Text(*TRENDS), 1, 256, axis="forms"),
    log_odds=Array("forms"),
    prior_mean=Array("forms priors"),
    prior_sd=Array("forms priors", low=0),
    power=Number(0, 1),
    law=Array(str(N_UNSEEN)),
    beta=SD,
)
MODAL_3 = Record(
    Old,
    keys(regressions=Many(Record(Old, REGRESSION), 1, 16, axis="regressions"))
    | FORMS
    | keys(
        "far_reach",
        regression=Array("forms", int, indexes="regressions"),
        reach=Number(finite=False),
        far_reach=Number(finite=False),
    ),
    _check_modal,
)
MIXTURE_3 = Record(
    Old,
    keys(
        weights=Array("forms", low=0),
        means=Array("forms dynamics"),
        factors=Array("forms dynamics dynamics"),
        draws=Array("draws _"),
        draw_forms=Array("draws", int, indexes="forms"),
        sampled=Nullable(Array("runs steps dynamics")),
        sampled_forms=Nullable(Array("runs steps", int, indexes="forms")),
    ),
    _check_mixture,
)
MEMBER_3 = Alone(
    Old, keys(unit=Whole(indexes="fleet"), share=Number(0, 1), window=WINDOW, recurrence=MODAL_3, dynamics=MIXTURE_3)
)
