"""What the draws of a form amount to, by name: the terms and quantities that ArviZ is given, and the eigenmodes."""

from collections.abc import Iterator

import numpy as np

from wc_bayes.model.forecast import Eigenmode, Labels
from wc_bayes.model.modal.curve import Conditional
from wc_bayes.model.modal.draws import typical_slope
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.parts.base import Named


def rings_along(form: Form) -> dict[int, int]:
    """The number of rings along each input."""
    rings = [*(trend.rings for trend in form.trends), *(driver.rings for driver in form.drivers)]
    return {own.input: len(own.borders) - 1 for own in sorted(rings, key=lambda own: own.input)}


def terms_of(form: Form, labels: Labels) -> dict[str, np.ndarray]:
    """A mask of the weights for each term of ArviZ's `ring_weights`: each input's trend, and the harmonics."""
    inputs, found = np.full(form.n_weights, -1), {}
    for part in (form.steps, *form.trends, *form.drivers):
        inputs[form.weights_of(part)] = part.label.inputs[0]
    if form.intercept:
        inputs[form.weights_of(form.intercept).start] = 0
    for at in rings_along(form):
        found[f"trend({labels.inputs[at]})"] = inputs == at
    for number, cycle in enumerate(form.cycles, 1):
        for name, mask in cycle.by_harmonic().items():
            found.setdefault(f"cycle {number}, {name}", np.zeros(form.n_weights, bool))[form.weights_of(cycle)] = mask
    return found


def quantities_of(given: Conditional, weights: np.ndarray, labels: Labels) -> Named:
    """ArviZ's `dynamics`, each on the scale of its own form."""
    form = given.form
    found = form.noise.quantities(given.noise)
    for part, number in form.numbered():
        found |= part.quantities(given.states[part], weights[:, form.weights_of(part)], labels.inputs, number)
    return found | (form.local.quantities(given.states[form.local], labels.inputs) if form.local else {})


def eigenmodes_of(given: Conditional, weights: np.ndarray) -> Iterator[Eigenmode]:
    """On the standardised scale. An eigenvalue is for one ring of the input that its part runs along."""
    form, unit = given.form, typical_slope(given)[:, 0]
    names: dict[object, str] = {cycle: cycle.name(form.cycles) for cycle in form.cycles}
    found = {part: part.eigenmodes(given.states[part], weights[:, form.weights_of(part)]) for part in form.parts}
    of_terms = form.autoregressive.eigenmodes(given.states[form.autoregressive]) if form.autoregressive else []
    for part, modes in (*found.items(), (None, of_terms)):
        for mode in modes:
            width = 1 / rings_along(form)[mode.input]
            yield mode._replace(amplitude=unit * mode.amplitude, width=width, name=names.get(part, ""))
