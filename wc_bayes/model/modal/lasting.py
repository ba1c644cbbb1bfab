"""Paths of the lasting curve: without seasons, special days or what decays by itself, but with its innovations."""

from collections.abc import Iterator

import numpy as np

from wc_bayes.model.forecast import Moments
from wc_bayes.model.modal.autoregressive import AutoregressiveRows
from wc_bayes.model.modal.curve import Conditional, RowCache, Rows
from wc_bayes.model.modal.draws import in_order, lasting_curve
from wc_bayes.model.modal.forecast import ModalForecaster
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.innovations import Innovations
from wc_bayes.model.modal.winsorising import Winsoriser
from wc_bayes.model.rings import Points


class LastingForecaster(ModalForecaster):
    """As `whole`, but its paths are of the lasting curve. In a fleet, a new unit stands for the shared curve.

    `Trace.at_probes` has the same curve without innovations or winsorising, so its spread is wrong past the data.
    """

    def __init__(self, whole: ModalForecaster) -> None:
        super().__init__(whole.forms, whole.guide)
        self.whole = whole

    def paths(self, points: Points, draws: int, generator: np.random.Generator, *, noisy: bool = False) -> Moments:
        """Each of the components needs some dozens of the draws, since it is winsorised by their mean and sd."""
        if points.lagged is not None:
            # The drivers are taken to have always been where they are in these rows.
            points = points._replace(lagged=0 * points.lagged)
        if all(map(_all_lasts, self.forms.forms)):
            return self.whole.paths(points, draws, generator)
        count = self.guide.n_components
        chosen, cache, found = np.arange(draws) % count, RowCache(points), []
        for given, which, places, weights in self._drawn(chosen, points, generator):
            drawn = lasting_curve(given, which, weights, cache, generator)
            for one in _lasting_innovations(given, which, cache[given]):
                drawn.mean[:, one.rows, 0] += one.sample(generator)
            found.append((places, drawn))
        drawn, tight = in_order(found), self.whole._tightness(points)
        if tight.any():
            each = [drawn.mean[chosen == at] for at in range(count)]
            mean, variance = (np.array([statistic(own, axis=0) for own in each]) for statistic in (np.mean, np.var))
            free = in_order(found, slice(count))._replace(mean=mean, curve=variance)
            drawn.mean[:] = Winsoriser.of(free, tight, self.forms.limits).paths(drawn.mean, free, chosen)
        return drawn


def _all_lasts(form: Form) -> bool:
    return form.local is None and form.noise.timetable is None and all(part.label.lasting for part in form.parts)


def _lasting_innovations(given: Conditional, which: np.ndarray, rows: Rows) -> Iterator[Innovations]:
    """Those of the parts that last, and of the random walk among any autoregressive terms."""
    for part in given.form.parts:
        if part.label.lasting:
            yield from part.innovations(given.state_of(part, which), rows.points)
    if isinstance(local := rows.local, AutoregressiveRows):
        yield from (one for one in local._innovations(given.state_of(local.terms, which)) if one.rate == 0)
