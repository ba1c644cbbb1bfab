"""Numbers that are written with their unit of measurement."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes.errors import DataWarning
from wc_bayes.files import delimited
from wc_bayes.files.reader import open_table, read_table

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.errors.DataWarning")


@pytest.fixture
def save(tmp_path):
    def write(cells, suffix="csv"):
        path, table = tmp_path / f"table.{suffix}", pd.DataFrame({"day": range(len(cells)), "used": cells})
        {"csv": table.to_csv, "xlsx": table.to_excel, "parquet": table.to_parquet}[suffix](path, index=False)
        return path

    return write


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["20.1 GB", "20.2GB", "21\u00a0GB"], [20.1, 20.2, 21]),
        (["−3,5 °C", "4℃", "5,25 º C"], [-3.5, 4, 5.25]),
        (["1,234.5 kWh", "999 kWh"], [1234.5, 999]),
        (["1.234,5 kWh", "12 345 kWh"], [1234.5, 12345]),
        (["1 µm", "2 μm", "3.5 um"], [1, 2, 3.5]),
        (["1.5e-3 mg/L", ".5 mg/l"], [0.0015, 0.5]),
        (["9.8 m/s²", "9.7 m/s^2"], [9.8, 9.7]),
        (["5eV", "6.5eV"], [5, 6.5]),
        (["1 day", "2.5 days"], [1, 2.5]),
        (["1.5A", "2A"], [1.5, 2]),
        (["40 %RH", "41.5 %RH"], [40, 41.5]),
        (["3 sq ft", "4.5 sq ft"], [3, 4.5]),
        (["12 req/s", "15.5 req/s"], [12, 15.5]),
        (["0", "0", "0.0", "2.5 mm", "NA", None, "-"], [0, 0, 0, 2.5, np.nan, np.nan, np.nan]),
        ([f"{at}G" for at in range(11)], range(11)),
        ([f"{at} requests" for at in range(11)], range(11)),
    ],
)
def test_a_column_in_one_unit_is_numbers(save, cells, values):
    np.testing.assert_array_equal(read_table(save(cells))["used"], values)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_in_other_formats(save, suffix):
    np.testing.assert_array_equal(read_table(save(["20,1 GB", None, "21 GB"], suffix))["used"], [20.1, np.nan, 21])


@pytest.mark.parametrize(
    "cells",
    [
        ["1A", "2B", "3A"],
        ["1 A", "2 B", "1.5 C"],
        [f"{at}A" for at in range(20)],
        ["1st", "2nd", "3rd", "4th"],
        ["3rd", "23rd"],
        ["4G", "5G"],
        ["25M", "31F"],
        ["2 pm", "3 pm"],
        ["1.6 TDI", "2.0 TDI"],
        ["5 ft 3 in", "6 ft 1 in"],
        ["placebo", "5 mg", "10 mg"],
        ["5 mg", "10 mg"],
        ["0", "2.5 mg", "5 mg"] * 2,
        ["500 mL", "1.5 L"] * 3,
        [f"{at} Main St" for at in range(20)],
        [f"{at} Broadway" for at in range(20)],
    ],
)
def test_labels_stay_labels(save, cells):
    assert read_table(save(cells))["used"].tolist() == cells


@pytest.mark.parametrize("pair", [("900 MB", "1.2 GB"), ("900M", "1.2G"), ("5 mW", "5 MW"), ("20 C", "68 F")])
def test_mixed_units_are_named(save, pair):
    with pytest.raises(ValueError, match=f"mixes units: '{pair[0]}' in row 2 and '{pair[1]}' in row 3"):
        read_table(save(pair), numeric="used")
    assert read_table(save(pair), categorical="used")["used"].tolist() == list(pair)


def test_a_column_of_mixed_units_does_not_stop_the_others_being_read(save):
    cells = [f"{900 + 10 * at} MB" for at in range(10)] + ["1.1 GB", "1.2 GB"]
    with pytest.warns(
        DataWarning, match="mixes units: '900 MB' in row 2 and '1.1 GB' in row 12; it was read as labels"
    ):
        assert read_table(save(cells)).to_dict("list") == {"day": list(range(12)), "used": cells}


def test_nor_does_one_of_mixed_decimal_marks(save):
    with pytest.warns(DataWarning, match="mixes decimal marks.* '2,5' in row 3.*it was read as labels"):
        assert read_table(save(["1.5 kg", "2,5 kg"]))["used"].tolist() == ["1.5 kg", "2,5 kg"]


@pytest.mark.parametrize(("last", "message"), [("9 MB", "mixes units"), ("9", "with the unit 'GB'"), ("full", "'GB'")])
def test_the_last_batch_is_checked_too(save, monkeypatch, last, message):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 200)
    path = save([f"{at} GB" for at in range(200)] + [last] * 100)
    with pytest.raises(ValueError, match=message) as caught:
        read_table(path, numeric="used")
    assert f"'{last}' in row 202" in str(caught.value)
    with pytest.warns(DataWarning, match=f"'{last}' in row 202"):
        assert read_table(path)["used"].iloc[0] == "0 GB"


def test_many_values_that_recur_are_labels_with_a_warning(save):
    path = save(cells := [f"{at} mg" for at in range(1, 13)] * 2)
    with pytest.warns(DataWarning, match="read as labels, as its values recur; for numbers in 'mg', give --numeric"):
        assert read_table(path)["used"].tolist() == cells
    assert read_table(path, numeric="used")["used"].tolist() == list(range(1, 13)) * 2
    assert read_table(save([f"{at} mg" for at in range(60)] * 2))["used"].tolist() == list(range(60)) * 2


def test_numeric_takes_any_one_unit(save):
    assert read_table(save(["1A", "2A"]), numeric="used")["used"].tolist() == [1, 2]
    with pytest.raises(ValueError, match="'1h30' in row 2 is not a number"):
        read_table(save(["1h30", "2h30"]), numeric="used")


@pytest.mark.parametrize(
    ("text", "table"),
    [
        ("used\n20.1 GB\n20.2 GB\n", {"used": [20.1, 20.2]}),
        ("Disk log\n\nage;used\n1 h;20,1 GB\n2,5 h;20,2 GB\n", {"age": [1, 2.5], "used": [20.1, 20.2]}),
        ("Spectra,,\nt,450 nm,500 nm\n1,2,3\n4,5,6\n", {"t": [1, 4], "450 nm": [2, 5], "500 nm": [3, 6]}),
    ],
)
def test_the_header_and_the_separator_are_found(tmp_path, text, table):
    (tmp_path / "table.csv").write_text(text)
    assert read_table(tmp_path / "table.csv").to_dict("list") == table


def test_it_is_the_obvious_input_only_where_there_is_no_other(tmp_path):
    (tmp_path / "table.csv").write_text("age,size,y\n1,64 GB,2\n2,128 GB,3\n")
    with open_table(tmp_path / "table.csv") as table:
        assert (table.choose_input("y"), table.choose_input("y", "age")) == ("age", "size")
