import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from wc_bayes import WeightCaster, WeightCasterClassifier
from wc_bayes.analysis import RingSplit

# Few rings and steps, and no search, keep the hundred small fits quick.
QUICK = {"n_rings": 2, "steps": 10, "periods": (), "trend": "exponential"}


@pytest.mark.filterwarnings("ignore::wc_bayes.FitWarning", "ignore::wc_bayes.DataWarning")
@parametrize_with_checks([WeightCaster(**QUICK), WeightCasterClassifier(**QUICK)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_pipeline_cross_validates_in_parallel(smooth):
    pipeline, cv = make_pipeline(StandardScaler(), WeightCaster()), RingSplit([0.8])
    scores = [
        cross_val_score(pipeline, *smooth, cv=cv, n_jobs=jobs, scoring="neg_mean_squared_error") for jobs in (2, 1)
    ]
    np.testing.assert_allclose(*scores)
    assert scores[0].min() > -0.3
