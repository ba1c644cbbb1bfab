"""Labels that are spelt like missing values."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes.errors import DataWarning
from wc_bayes.files import delimited
from wc_bayes.files.reader import open_table, read_table

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")


@pytest.fixture
def save(tmp_path):
    def write(labels, suffix="csv"):
        path = tmp_path / f"table.{suffix}"
        table = pd.DataFrame({"site": labels, "y": ["NA", *map(str, range(1, len(labels)))]})
        {"csv": table.to_csv, "xlsx": table.to_excel, "parquet": table.to_parquet}[suffix](path, index=False)
        return path

    return write


def sites(frame):
    return frame["site"].fillna("<missing>").tolist()


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("word", ["NA", "N/A", "nan", "null"])
def test_a_word_that_recurs_like_the_other_labels_is_one(save, word, suffix):
    labels = [word] * 4 + ["north"] * 4 + ["None"] * 4
    with pytest.warns(DataWarning, match=f"and in 3 more, was read as a label.*--missing '{word}'"):
        frame = read_table(save([*labels, None], suffix))
    assert sites(frame) == [*labels, "<missing>"]
    np.testing.assert_array_equal(frame["y"], [np.nan, *range(1, 13)])


def test_one_na_among_codes_is_a_label_unless_it_is_declared_missing(save):
    path = save(["EU", "NA", "APAC"])
    with pytest.warns(DataWarning, match="'NA' in row 3 was read as a label"):
        assert sites(read_table(path)) == ["EU", "NA", "APAC"]
    assert sites(read_table(path, missing="NA")) == ["EU", "<missing>", "APAC"]


def test_a_rare_word_is_missing_unless_the_column_is_named(save):
    path = save(["north"] * 20 + ["NA"] * 2)
    with pytest.warns(DataWarning, match="was read as missing; if it is a label, give --categorical 'site'"):
        assert sites(read_table(path))[-1] == "<missing>"
    with pytest.warns(DataWarning, match="was read as a label"):
        assert sites(read_table(path, categorical="site"))[-1] == "NA"


def test_among_numbered_labels_it_is_missing(save):
    assert sites(read_table(save(["101", "NA", "102", "NA"]), categorical="site")) == [
        "101",
        "<missing>",
        "102",
        "<missing>",
    ]


def test_batches_that_hold_only_that_word_are_read_like_the_others(save, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 200)
    labels = ["null"] * 100 + ["north"] * 100 + ["null"] * 100
    with pytest.warns(DataWarning, match="in 199 more"):
        assert sites(read_table(save(labels))) == labels


def test_a_models_levels_settle_it(save):
    with open_table(save(["nan", "NA"])) as table, pytest.warns(DataWarning, match="'NA' in row 3 was read as missing"):
        table.expect_levels("site", ["north", "nan"])
        assert sites(table.read(["site"], kinds={"site": "category"})) == ["nan", "<missing>"]
