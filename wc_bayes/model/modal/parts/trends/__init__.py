"""The trends that a form can have. Each file here declares its own, and its name is the value of `trend=` for them."""

from wc_bayes.model.discovery import subclasses_in
from wc_bayes.model.modal.parts.trends.base import Trend

_DECLARED = [kind() for kind in subclasses_in(__name__, Trend) if kind.name]
# Simplest first. Saved models hold the names.
TRENDS = {one.name: one for one in sorted(_DECLARED, key=lambda one: (len(one.parameters) + one.n_shapes, one.name))}
