"""Files in format 4 give what they gave when the scripts tests/saved/write_format4*.py wrote them."""

from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from wc_bayes import load

SAVED = Path(__file__).parents[1] / "saved"
NAMES = ["far", "months", "identity", "censored", "apart", "corner", "fleet", "daily", "counts", "shares"]


def by_unit(x):
    typical = numpyro.sample("typical", dist.Normal(0, 5))
    with x.plate("unit"):
        rate = numpyro.sample("rate", dist.Normal(typical, 0.2))
    return rate[x["unit"]] * x["x"]


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
@pytest.mark.parametrize("name", [*NAMES, "plate", "panel", "timing"])
def test_predictions_are_kept(name):
    model = load(SAVED / f"format4_{name}.npz", trend=by_unit if name == "plate" else None)
    expected = pd.read_csv(SAVED / f"format4_{name}.csv")
    rows = expected.assign(day=pd.to_datetime(expected["day"])) if "day" in expected else expected
    found = np.hstack([model.predict_frame(rows, method=method) for method in ("svi", "linearised")])
    np.testing.assert_allclose(found, expected.filter(like="result_"), rtol=1e-5, atol=1e-7)


def test_a_columns_unit_is_kept():
    with pytest.raises(ValueError, match="kg"):
        load(SAVED / "format4_far.npz").predict(pd.DataFrame({"x": ["25.5 lb"]}))
