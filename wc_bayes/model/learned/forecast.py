"""The forecaster of a learned recurrence, which depends on its loss."""

from wc_bayes.model.forecast import Guide
from wc_bayes.model.learned.elbo_forecast import ElboForecaster
from wc_bayes.model.learned.paper_forecast import PaperForecaster
from wc_bayes.model.learned.process import LearnedProcess


def LearnedForecaster(process: LearnedProcess, guide: Guide) -> PaperForecaster | ElboForecaster:
    if process.elbo and process.belief:
        return ElboForecaster(process.elbo, guide, process.belief.sd)
    return PaperForecaster(process, guide)
