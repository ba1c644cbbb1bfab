"""Files in format 3 give what they gave when tests/saved/write_format3.py wrote them."""

from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

from wc_bayes import load

SAVED = Path(__file__).parents[1] / "saved"


def line(x):
    return numpyro.sample("start", dist.Normal(0, 10)) + numpyro.sample("rise", dist.Normal(0, 10)) * x["x"]


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
@pytest.mark.parametrize(
    "name", ["record", "counts", "panel", "cubic", "fleet", "clock", "doubt", "product", "formula", "months"]
)
def test_predictions_are_kept(name):
    model = load(SAVED / f"format3_{name}.npz", trend=line if name == "formula" else None)
    expected = pd.read_csv(SAVED / f"format3_{name}.csv")
    rows = expected.assign(day=pd.to_datetime(expected["day"])) if "day" in expected else expected
    for method in ("svi", "linearised"):
        found = model.predict_frame(rows, method=method).add_prefix(f"{method}_")
        np.testing.assert_allclose(found, expected[found.columns], rtol=1e-5, atol=1e-7)
