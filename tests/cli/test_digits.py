import numpy as np
import pandas as pd
import pytest

from wc_bayes.cli import main
from wc_bayes.cli.digits import rounded_forecast, rounded_steps, to_within


def forecast(mean, sd):
    columns = {"mean": mean, "std": sd, "lower": mean - 2 * sd, "upper": mean + 2 * sd, "curve_std": sd}
    return pd.DataFrame([columns | {"median": mean, "beyond": 1 / 3}])


@pytest.mark.parametrize(
    ("mean", "sd", "text"),
    [
        (np.pi, 0.5, "3.14159"),
        (10_000_000.051234567, 0.0123, "10000000.0512"),
        (-np.pi * 1e-30, 1e-31, "-3.14159e-30"),
        (np.pi * 1e40, 1e39, "3.14159e+40"),
        (0.1 + 0.2, 1e-300, "0.3"),
        (0.1 + 0.2, 0.0, "0.3"),
        (np.inf, np.nan, "inf"),
        (np.nan, np.nan, "nan"),
    ],
)
def test_a_forecast_has_the_digits_that_its_uncertainty_needs(mean, sd, text):
    row = rounded_forecast(forecast(mean, sd)).iloc[0]
    assert str(row["mean"]) == str(row["median"]) == text and row["beyond"] == 0.333333


def test_each_target_has_its_own_digits_and_classes_stay_as_they_are():
    both = rounded_forecast(pd.concat({"b": forecast(1e7 + 1 / 3, 0.2), "a": forecast(1 / 3, 0.2)}, axis=1))
    assert both.xs("mean", axis=1, level=1).iloc[0].tolist() == [10000000.333, 0.333333]
    classes = pd.DataFrame({"class": [123456789], "p_1": [1e-9 / 3], "beyond": [0.0]})
    assert rounded_forecast(classes).iloc[0].tolist() == [123456789, 3.33333e-10, 0]


def test_steps_lose_only_their_long_fractions():
    months = 2024 + np.arange(3) / 12
    assert rounded_steps(months, months - 1).tolist() == [2024, 2024.083333, 2024.166667]
    for exact in (1_700_000_000_123 + 86_400_000.0 * np.arange(3), np.arange(3) / 1024):
        assert rounded_steps(exact, exact).tolist() == exact.tolist()


def test_rounding_agrees_with_pythons():
    generator = np.random.default_rng(0)
    powers = generator.integers(-40, 40, 2000)
    values = generator.normal(size=2000) * 10.0 ** (powers + 6)
    expected = [round(float(value), -int(power)) for value, power in zip(values, powers, strict=True)]
    assert to_within(values, 3 * 10.0**powers).tolist() == expected


def test_predict_rounds_its_results_and_not_its_inputs(smooth_model, tmp_path, capfd):
    smooth_model.save(tmp_path / "m.npz")
    (tmp_path / "new.csv").write_text("x\n3.14159265358979\n")
    assert main(["predict", str(tmp_path / "m.npz"), str(tmp_path / "new.csv")]) == 0
    given, *results = capfd.readouterr().out.splitlines()[1].split(",")
    assert given == "3.14159265358979" and max(len(one.replace(".", "").lstrip("0")) for one in results) == 6
    assert main(["predict", str(tmp_path / "m.npz"), "--to", "15.123456789012", "--rows", "3"]) == 0
    first, second, last = (line.split(",")[0] for line in capfd.readouterr().out.splitlines()[1:])
    assert max(len(first), len(second)) < 10 and last == "15.123456789012"
