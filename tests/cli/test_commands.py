import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from wc_bayes import load
from wc_bayes.cli import main


@pytest.fixture
def run(capfd, tmp_path, monkeypatch, smooth, smooth_model):
    """Runs a command in a folder that holds data.csv and model.npz."""
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": smooth[0][:, 0], "y": smooth[1]}).to_csv("data.csv", index=False)
    smooth_model.save("model.npz")

    def run(*arguments, status=0):
        words = [word for part in arguments for word in (part.split() if isinstance(part, str) else map(str, part))]
        code, (out, err) = main(words), capfd.readouterr()
        assert code == status, err
        return out, err

    return run


def table(out):
    return pd.read_csv(io.StringIO(out))


def test_help_imports_neither_jax_nor_arviz():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "wc_bayes", "fit", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--target" in done.stdout and "n_rings" in done.stdout
    assert "wc_bayes.cli" in imported and not imported & {"jax", "arviz"}


def test_fit_and_predict_equal_the_library(run, smooth_model):
    out, err = run("fit data.csv --target Y --out new.npz")
    assert not out and "rows     150" in err
    found = table(run("predict new.npz --to 15 --level 0.8")[0])
    assert len(found) == 50 and found["x"].iloc[-1] == 15
    pd.testing.assert_frame_equal(found.drop(columns="x"), smooth_model.predict_frame(found[["x"]], 0.8), rtol=1e-4)
    assert table(run("predict new.npz --to -4 --rows 3")[0])["x"].is_monotonic_decreasing


def test_a_missing_input_keeps_its_row(run, tmp_path):
    (tmp_path / "new.csv").write_text("id,x\na,12\nb,NA\nc,3\n")
    out, err = run("predict model.npz new.csv --out out.csv")
    assert not out and "1 row(s) have a missing input" in err
    assert pd.read_csv("out.csv")["mean"].isna().tolist() == [False, True, False]


def test_monthly_dates_go_on_in_months(run, smooth):
    months = pd.date_range("2020-01-31", periods=24, freq="ME").strftime("%d/%m/%Y")
    pd.DataFrame({"month": months, "a": np.sort(smooth[1][:24]), "b": smooth[1][24:48]}).to_csv("data.csv", index=False)
    run("fit data.csv --target a --target b --out model.npz --set periods=[]")
    found = table(run("predict model.npz --to 2022-03-31")[0])
    assert found["month"].tolist() == ["2022-01-31", "2022-02-28", "2022-03-31"]
    pd.testing.assert_frame_equal(table(run("predict model.npz --steps 3")[0]), found)
    assert {"a_mean", "b_upper"} <= set(found)


def test_zoned_dates_for_a_model_without_a_zone_warn(run, smooth, tmp_path):
    hours = pd.date_range("2024-01-01", periods=24, freq="h")
    pd.DataFrame({"time": hours, "y": np.sort(smooth[1][:24])}).to_csv("data.csv", index=False)
    run("fit data.csv --target y --out model.npz")
    for offset, hour in {"-08:00": "09", "Z": "01", "": "01"}.items():
        (tmp_path / "new.csv").write_text(f"time\n{(date := f'2024-01-02T01:00{offset}')}\n")
        for command in ("predict model.npz new.csv", f"predict model.npz --to {date}"):
            out, err = run(command)
            assert table(out)["time"].iloc[-1] == f"2024-01-02 {hour}:00:00"
            assert ("has a time zone" in err) == (hour == "09")
    assert "--from 2024-01-01T12:00+09:00 has" in run("when model.npz --limit 5 --from 2024-01-01T12:00+09:00")[1]


def test_classes_and_formula_safe_output(run, smooth):
    pd.DataFrame({"x": smooth[0][:, 0], "kind": np.where(smooth[1] > 5, "=1+1", "low")}).to_csv("data.csv", index=False)
    run("fit data.csv --target kind --classify --out model.npz")
    assert load("model.npz").classes_.tolist() == ["=1+1", "low"]
    assert table(run("predict model.npz --to 9")[0])["class"].tolist() == ["'=1+1"]


def test_when_equals_the_library(run, smooth_model):
    out, _ = run("when model.npz --limit 7 --from 2 --to 40 --level 0.8 --noise")
    expected = smooth_model.crossing(7, start=2, stop=40, level=0.8, noise=True)
    pd.testing.assert_frame_equal(table(out), expected, atol=0.01)
    out, err = run("when model.npz --limit y=70 --to 20")
    assert out.splitlines()[1] == "inf,inf,inf,0.0,inf" and "reaching the limit by 20" in err


def test_when_has_a_row_for_each_unit(run, tmp_path):
    days = pd.date_range("2024-01-01", periods=20).strftime("%Y-%m-%d").tolist()
    y = np.tile(np.arange(20.0), 2) + np.repeat([0, 5], 20) + np.random.default_rng(0).normal(0, 0.05, 40)
    pd.DataFrame({"unit": np.repeat(["=a", "b"], 20), "day": days * 2, "y": y}).to_csv("data.csv", index=False)
    run("fit data.csv --target y --input unit --input day --out model.npz")
    found = table(run("when model.npz --limit 22.5 --to 2024-03")[0])
    assert found["unit"].tolist() == ["'=a", "b"] and found["median"].str[:10].tolist() == ["2024-01-23", "2024-01-18"]
    (tmp_path / "units.csv").write_text("note,unit\nspare,b\n")
    assert table(run("when model.npz units.csv --limit 22.5")[0])["median"].str[:10].tolist() == ["2024-01-18"]


def test_a_recipe_names_the_unit_and_at_holds_another_input(run, tmp_path):
    rows = pd.DataFrame({"no": np.repeat(["007", "8"], 12), "t": np.tile(np.arange(12), 2), "load": np.arange(24) % 5})
    rows["y"] = rows["t"] + 2 * rows["load"] + np.repeat([0, 9], 12) + np.random.default_rng(0).normal(0, 0.02, 24)
    rows.to_csv("data.csv", index=False)
    (tmp_path / "recipe.toml").write_text('unit = "no"')
    (tmp_path / "new.csv").write_text("t,no\n12,007\n12,8\n")
    assert (
        "2 of no, which differ along t"
        in run("fit data.csv --target y --input t --input load --recipe recipe.toml --out m.npz")[1]
    )
    steps, to, read = (run(f"predict m.npz {way} --at load=3")[0] for way in ("--steps 1", "--to 12", "new.csv"))
    assert steps == to == read and steps.splitlines()[1].startswith("12.0,3.0,007,")
    np.testing.assert_allclose(table(steps)["mean"], [18, 27], atol=0.2)
    assert "depends on 'load'" in run("predict m.npz --steps 1", status=1)[1]


def test_report_prints_its_verdict(run, tmp_path):
    out, _ = run("report data.csv --target y --out page.html --to 12 --limit 6")
    assert out.startswith("y first reached 6 at about x = ") and "for x = 12 is" in out
    assert "straight line" in out and (tmp_path / "page.html").read_text().lstrip().startswith("<!doctype html>")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit nothing.csv --target y --out m.npz", "no such file"),
        ("fit data.csv --target yy --out m.npz", "nearest names are 'y'"),
        ("fit data.csv --target y --input y --out m.npz", "more than once"),
        ("fit data.csv --target y --out data.csv", "overwrite the input"),
        ("fit data.csv --target y --out no/m.npz", "no folder"),
        ("fit data.csv --target y --out m.npz --set n_ring=3", "nearest names are 'n_rings'"),
        ("fit data.csv --target y --out m.npz --recipe data.csv", "not valid TOML"),
        ("report data.csv --target y --out ./data.csv", "overwrite the input"),
        ("predict data.csv --to 3", "not a wc-bayes model"),
        ("when model.npz data.csv --limit 7", "has only one"),
        ("when model.npz --limit 7 --to soon", "--to takes a number"),
        ("when model.npz --limit z=7", "no target 'z'"),
        ("predict model.npz", "either DATA"),
        ("predict model.npz --to soon", "takes a number"),
        ("predict model.npz --to 12 --level 90", "between 0 and 1"),
        ("predict model.npz --to 12 --out model.npz", "overwrite the input"),
    ],
)
def test_errors_are_one_line(run, command, message):
    out, err = run(command, status=1)
    assert not out and err.startswith("wc-bayes: error:") and err.count("\n") == 1 and message in err


def test_every_copy_of_air_quality_gives_one_forecast(run, air_quality_folder, recipes, tmp_path):
    names = ("PT08.S3(NOx)", "PT08.S5(O3)")
    clean = pd.read_csv(air_quality_folder / "AirQualityUCI_excel_export.csv")[list(names)].astype(float)
    (tmp_path / "copy.csv").write_text("Sensor log\n\n" + clean.to_csv(sep=";", decimal=",", index=False), "utf-16")
    files = {
        "AirQualityUCI.csv": names,
        "AirQualityUCI_excel_export.csv": names,
        tmp_path / "copy.csv": names,
    }
    files["AirQualityUCI_us_dates.csv"] = ("PT08_S3_Nox", "PT08_S5_O3")
    forecasts = []
    for name, (target, column) in files.items():
        _, err = run("fit --missing -200 --out m.npz --target", target, "--input", column, [air_quality_folder / name])
        assert "dropped 366 of 9,357 rows" in err
        forecasts.append(table(run("predict m.npz --to 3000 --rows 5")[0])[["mean", "lower", "upper"]])
    np.testing.assert_allclose(forecasts[1:], [forecasts[0]] * 3, rtol=0.005)
    recipe = ["--recipe", recipes / "paper_air_quality.toml"]
    run("fit copy.csv --missing -200 --out m.npz --target", names[0], recipe)
    assert 200 < table(run("predict m.npz --to 3000")[0])["mean"].iloc[0] < 700
