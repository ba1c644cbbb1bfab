import pytest

from wc_bayes.errors import DataWarning, warn_data


def test_a_data_warning_points_past_the_library_at_the_caller():
    library = {"__name__": "wc_bayes.tables.somewhere", "warn_data": warn_data}
    with pytest.warns(DataWarning, match="a row was dropped") as caught:
        eval("warn_data('a row was dropped')", library)
    assert caught[0].filename == __file__
