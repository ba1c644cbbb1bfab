import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from wc_bayes import WeightCaster, load
from wc_bayes.cli import main

# Forty rates at the quantiles of a normal, so the population's lives are known.
RATE = stats.norm(1e-3, 1.5e-4)
RATES = np.random.default_rng(0).permutation(RATE.ppf((np.arange(40) + 0.5) / 40))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("fleet"), np.random.default_rng(0)
    log = pd.DataFrame({"pump": np.repeat(101 + np.arange(40), 8), "hours": np.tile(np.arange(8) * 200.0, 40)})
    log["temp"] = generator.normal(20, 3, len(log))
    log["wear"] = np.repeat(RATES, 8) * log["hours"] + 0.02 * (log["temp"] - 20) + generator.normal(0, 0.01, len(log))
    log.to_csv(folder / "log.csv", index=False)
    options = [
        "--target",
        "wear",
        "--input",
        "hours",
        "--input",
        "temp",
        "--unit",
        "pump",
        "--set",
        "trend=linear",
        "--out",
    ]
    assert main(["fit", str(folder / "log.csv"), *options, str(folder / "model.npz")]) == 0
    return folder / "model.npz"


def when(capfd, *arguments):
    assert main(["when", *map(str, arguments)]) == 0
    return pd.read_csv(io.StringIO(capfd.readouterr().out))


def test_life_is_the_populations_quantile_with_the_doubt_about_it(saved, capfd):
    found, truth = load(saved).life(2, at={"temp": 30}), 1.8 / RATE.ppf([0.9, 0.5])
    assert found.index.tolist() == [0.1, 0.5] and list(found) == ["lower", "median", "upper"]
    np.testing.assert_allclose(found["median"], truth, rtol=0.03)
    # The median of forty units is known to about 8%, where one new unit's life is known to 50%.
    assert 0.04 < (found["upper"][0.5] - found["lower"][0.5]) / truth[1] < 0.2
    written = when(capfd, saved, "--limit", 2, "--share", 0.1, "--share", 0.5, "--at", "temp=30")
    np.testing.assert_allclose(written.set_index("share"), found, atol=1)


def test_life_refuses_what_it_cannot_answer(saved, smooth_model):
    for arguments, message in [({}, "depends on 'temp'"), ({"shares": 10}, "B10"), ({"at": {"pump": 101}}, "name one")]:
        with pytest.raises(ValueError, match=message):
            load(saved).life(2, **arguments)
    with pytest.raises(ValueError, match="no units"):
        smooth_model.life(2)


def test_new_units_have_paths_of_their_own(saved):
    with pytest.warns(UserWarning, match="did not occur"):
        paths = load(saved).sample(pd.DataFrame({"hours": 2000, "temp": 20, "pump": [1, 2, 1]}), 500, noise=False)
    assert np.corrcoef(paths.T)[0, 1] < 0.4 and np.allclose(paths[:, 0], paths[:, 2])


def test_when_gives_each_units_life_left_in_few_digits(saved, capfd, tmp_path):
    assert main(["when", str(saved), "--limit", "1.6", "--at", "temp=20", "--out", str(tmp_path / "left.csv")]) == 0
    found = pd.read_csv(tmp_path / "left.csv")
    assert list(found)[:7] == ["pump", "lower", "median", "upper", "probability", "beyond", "last"]
    assert found["pump"].tolist() == list(range(101, 141)) and (found["last"] == 1400).all()
    np.testing.assert_allclose(found["left_median"], (1.6 / RATES - 1400).clip(0), atol=50)
    np.testing.assert_allclose(found["left_lower"], (found["lower"] - 1400).clip(lower=0), atol=1e-6)
    assert (found["median"] == found["median"].round(2)).all()


def test_many_readings_are_inverted_at_once(saved, capfd, tmp_path):
    x = np.linspace(0, 10, 30)
    y = pd.Series(2 * x + np.random.default_rng(0).normal(0, 0.05, 30), name="signal")
    model = WeightCaster().fit(pd.DataFrame({"dose": x}), y)
    found = model.crossing([4, np.nan, 15], noise=True)
    np.testing.assert_allclose(found["median"], [2, np.nan, 7.5], atol=0.05)
    model.save(tmp_path / "model.npz")
    (tmp_path / "read.csv").write_text("id,signal\na,4\nb,NA\nc,15\n")
    written = when(capfd, tmp_path / "model.npz", tmp_path / "read.csv", "--noise")
    np.testing.assert_allclose(written[["signal", "upper"]], found.reset_index()[["limit", "upper"]], atol=1e-3)
    both = when(capfd, saved, "--limit", 1, "--limit", 2, "--at", "temp=20", "--at", "pump=103")
    np.testing.assert_allclose(both[["limit", "pump", "median"]], [[n, 103, n / RATES[2]] for n in (1, 2)], rtol=0.03)


@pytest.mark.filterwarnings("ignore::wc_bayes.DataWarning")
@pytest.mark.parametrize("named", [False, True])
def test_a_destructive_test_has_the_life_of_its_specimens(named):
    x = pd.DataFrame([(c, w) for c in (50, 60, 70) for w in (0, 2, 4, 8, 12, 16)] * 8, columns=["celsius", "weeks"])
    # The specimens at each condition are at even quantiles of their scatter.
    scatter = np.repeat(stats.norm.ppf((np.arange(8) + 0.5) / 8), 18)
    y = 80 * np.exp(-0.05 * 2 ** ((x["celsius"] - 70) / 10) * x["weeks"] + 0.05 * scatter / scatter.std())
    x = x.assign(specimen=[f"s{at}" for at in range(len(x))]) if named else x
    found = WeightCaster().fit(x, y).life(60, at={"celsius": 50})
    np.testing.assert_allclose(found["median"], (np.log(80 / 60) + 0.05 * stats.norm.ppf([0.1, 0.5])) * 80, rtol=0.08)


def test_the_command_gives_a_life_for_each_treatment(tmp_path, capfd):
    log = pd.DataFrame({"pump": np.repeat([f"p{at}" for at in range(12)], 8), "hours": np.tile(np.arange(8.0), 12)})
    log["seal"] = np.repeat(["new", "old"] * 6, 8)
    log["wear"] = log["hours"] * np.where(log["seal"] == "old", 2, 1) + np.random.default_rng(0).normal(0, 0.05, 96)
    WeightCaster().fit(log[["pump", "hours", "seal"]], log["wear"]).save(tmp_path / "m.npz")
    found = when(capfd, tmp_path / "m.npz", "--limit", 10, "--share", 0.5)
    assert list(found) == ["seal", "share", "lower", "median", "upper"] and found["seal"].tolist() == ["new", "old"]
    np.testing.assert_allclose(found["median"], [10, 5], rtol=0.03)
