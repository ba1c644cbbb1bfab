"""A sum of exponentials, as of a drug in two compartments or a mixture of isotopes. It is a trend of log y.

Its last phase is straight in x itself. Its first ones may be over within a few hundredths of the range, which only
rings in log x can resolve. So it is a function of x itself, however the rings are spaced.
"""

import numpy as np
from scipy import special

from wc_bayes.model.modal.parts.base import Named
from wc_bayes.model.modal.parts.trends.base import Edge, Trend, half_swing
from wc_bayes.model.modal.parts.trends.exponential import rise, slope
from wc_bayes.model.rings import EDGE, Array

# The log of the quick exponential over the slow one, at the first row. It only shapes the bend between the two phases,
# since the depth of the fall is a state.
LOG_RATIO = float(np.log(4))


class Tail(Trend):
    """Its shapes are t, log(1 + 4 exp(-fall t)) and exp(-uptake t), where t runs from 0 to 1 over the data.

    They are the slow phase, the quick one, and any rise before that. The `uptake` is the faster of the two rates.
    """

    name, words = "tail", "a quick fall and a slow tail"
    several, plain, in_plain_x, n_shapes = False, False, True, 3
    parameters = {"rate": "tail_rate", "uptake": "uptake"}

    def numbers(self, anchor: Array, parameters: Named) -> Named:
        xp = parameters["rate"].__array_namespace__()
        fall, zero = xp.exp(parameters["rate"]), 0 * parameters["rate"]
        rates = {"fall": fall, "uptake": fall * (1 + xp.exp(parameters["uptake"]))}
        return rates | {"start": zero - EDGE - anchor, "log_span": zero + parameters["log_span"]}

    def shapes(self, offset: Array, numbers: Named) -> list[Array]:
        """Below the data the last goes on straight, as the others do."""
        t, xp = _time(offset, numbers), numbers["fall"].__array_namespace__()
        taken_up = numbers["uptake"] * t
        absorbing = xp.exp(-xp.maximum(taken_up, 0)) - xp.minimum(taken_up, 0)
        return [t, xp.logaddexp(0, LOG_RATIO - numbers["fall"] * t), absorbing]

    def slopes(self, offset: np.ndarray, numbers: Named) -> list[Array]:
        t, fall, uptake, span = _time(offset, numbers), numbers["fall"], numbers["uptake"], numbers["log_span"]
        in_time = 1.0, -fall * special.expit(LOG_RATIO - fall * t), -uptake * slope(np.maximum(t, 0), -uptake)
        return [one * slope(offset - numbers["start"], span) / rise(1.0, span) for one in in_time]

    def horizons(self, edge: Edge, state: Named, states: np.ndarray) -> list[Array]:
        """A slow phase that rises is no decay. On rings in log x it goes on as a power, and does not compound."""
        return [np.where((states[:, :1] > 0) & (edge.side > 0), 0.0, np.inf), np.inf, np.inf]

    def modes(self, offset: np.ndarray, numbers: Named, states: np.ndarray) -> list[tuple[str, Array, np.ndarray]]:
        slow, quick, absorbing = map(half_swing, states.T, self.shapes(offset, numbers))
        return [("trend", 0.0, slow), ("run-in", -numbers["fall"], quick), ("run-in", -numbers["uptake"], absorbing)]


def _time(offset: Array, numbers: Named) -> Array:
    """The share of the range of x itself that lies below this position."""
    return rise(offset - numbers["start"], numbers["log_span"]) / rise(1.0, numbers["log_span"])
