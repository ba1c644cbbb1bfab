"""How a reading follows from the curve. Each likelihood is one file, and `base.py` says what it must give."""

from wc_bayes.model.discovery import subclasses_in
from wc_bayes.model.likelihoods.base import Likelihood

# The values of the setting `likelihood`, but for "normal".
LIKELIHOODS = {kind.name: kind for kind in subclasses_in(__name__, Likelihood) if kind.name}
