"""Files in format 2 give what they gave when tests/saved/write_format2.py wrote them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from wc_bayes import load

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
@pytest.mark.parametrize("name", ["series", "power", "cycle", "bathtub", "fleet", "matrix"])
def test_predictions_are_kept(name):
    model, expected = load(SAVED / f"format2_{name}.npz"), pd.read_csv(SAVED / f"format2_{name}.csv")
    rows = expected.assign(day=pd.to_datetime(expected["day"], utc=True)) if "day" in expected else expected
    for method in ("svi", "linearised"):
        found = model.predict_frame(rows, method=method).drop(columns="median").add_prefix(f"{method}_")
        np.testing.assert_allclose(found, expected[found.columns], rtol=1e-5, atol=1e-7)


def test_what_the_fit_found_is_kept():
    model = load(SAVED / "format2_series.npz")
    assert model.set_aside_["y"].to_dict() == {20: 99} and model.steps_["size"].item() == pytest.approx(12, abs=1)
    assert model.chosen_["periods"] == {"day": [7]} and list(model.bounds) == [0, 100]
