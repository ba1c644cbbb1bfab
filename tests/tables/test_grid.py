"""`--to` goes on as the data would have. The oracle is pandas' own calendar."""

import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning
from wc_bayes.tables.grid import rows_up_to
from wc_bayes.tables.rows import survey_rows
from wc_bayes.tables.scaling import choose_scaling
from wc_bayes.tables.sources import source_of


def rows_to(x, text, count=None, seasonal=False, **others):
    frame = pd.DataFrame({"x": x, **others})
    rows = survey_rows(source_of(frame, np.arange(len(frame)), classes=False), classes=False)
    scaling = choose_scaling(rows, None, None, modal=True)
    found = rows_up_to(scaling, rows.survey.rows[:, :-1], text, count, None, seasonal=seasonal)
    return found if others else found["x"].tolist()


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize(
    "step",
    [
        *("ME", "MS", "QE", "QS", "YE", "YS", "2MS", "3YS", "BME", "BMS", "BQE", "SME", "SMS", "WOM-2TUE"),
        *("D", "B", "W", "2W", "4W", "9D", "30D", "bh", "h", "15min"),
        pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri"),
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
        pd.DateOffset(months=1),
        pd.offsets.LastWeekOfMonth(weekday=4),
    ],
    ids=str,
)
def test_the_calendar_goes_on_both_ways(step, zone):
    dates = pd.date_range(end="2024-11-05", periods=700 if step in ("bh", "h", "15min") else 40, freq=step, tz=zone)
    cut = len(dates) // 3 if len(dates) > 40 else 9
    assert rows_to(dates[:-cut], dates[-1].strftime("%Y-%m-%d %H:%M")) == dates[-cut:].tolist()
    assert rows_to(dates[cut:], dates[0].strftime("%Y-%m-%d %H:%M")) == dates[:cut][::-1].tolist()


def test_no_row_lies_off_the_calendar():
    working = pd.bdate_range("2024-01-01", "2024-02-29").delete([3, 17])
    assert rows_to(working, "2024-03-10") == pd.bdate_range("2024-03-01", "2024-03-08").tolist()
    far = pd.DatetimeIndex(rows_to(working, "2035"))
    assert len(far) == 50 and far.day_of_week.max() < 5 and far[-1] == pd.Timestamp("2035-01-01")
    ends = pd.date_range("2022-01-31", "2023-02-28", freq="ME").delete(4)
    assert rows_to(ends, "202305") == pd.to_datetime(["2023-03-31", "2023-04-30"]).tolist()
    assert rows_to(ends, "2023-03-10") == rows_to(ends, "2023-03-10", 1) == [pd.Timestamp("2023-03-10")]


def test_times_of_day_stay_on_the_local_clock_unless_they_never_were():
    local = pd.date_range("2024-03-01", "2024-04-03", freq="6h").tz_localize("Europe/Oslo")
    assert rows_to(local[:-20], "2024-04-03") == local[-20:].tolist()
    elapsed = pd.date_range("2024-03-01", "2024-11-01", freq="D", tz="UTC").tz_convert("Europe/Oslo")
    assert rows_to(elapsed[:-20], "2024-11-01T00:00Z") == elapsed[-20:].tolist()


def test_a_sample_of_many_rows_shows_its_calendar():
    hours = pd.date_range("2010-01-01", periods=40_048, freq="h")
    assert rows_to(hours[:-48], str(hours[-1])) == hours[-48:].tolist()


@pytest.mark.parametrize("count", [70, 70_000])
def test_a_season_of_numbered_working_days_skips_the_weekends(count):
    days = np.arange(count)
    assert rows_to(days[days % 7 < 5], str(count + 8.5), seasonal=True) == [
        count + day for day in (0, 1, 2, 3, 4, 7, 8)
    ]


def test_rows_that_are_missing_by_chance_make_no_pattern():
    days = np.flatnonzero(np.random.default_rng(0).random(300) < 0.75)
    assert rows_to(days, "400", seasonal=True) == list(range(days[-1] + 1, 401))


def test_numbers_go_on_by_steps_or_by_factors():
    assert rows_to(np.arange(8) / 10, "1.05") == [0.8, 0.9, 1.0, 1.05]
    assert rows_to(10.0 ** np.arange(-3, 3), "1e5") == [1e3, 1e4, 1e5]
    assert rows_to([0, 1, 2, 4, 8, 16], "100") == [32, 64, 100]
    assert rows_to([1, 2, 4, 8, 16], "0.25") == [0.5, 0.25]
    np.testing.assert_allclose(rows_to([1, 2, 5, 10, 20, 50, 100], "1e4", 4), 10 ** np.array([2.5, 3, 3.5, 4]))


@pytest.mark.parametrize("text", ["48:00:00", "48h", "2d", "1 day, 24:00:00"])
def test_durations(text):
    spans = pd.to_timedelta(np.arange(33) * 90, "min")
    assert rows_to(spans[:30], text) == spans[30:].tolist()


def test_a_bare_duration_is_days_and_a_word_is_refused():
    spans = pd.to_timedelta(np.arange(5), "D")
    with pytest.warns(DataWarning, match="read as days"):
        assert rows_to(spans, "5") == [pd.Timedelta(days=5)]
    for text in ("soon", "nat", ""):
        with pytest.raises(ValueError, match="takes a duration like 48:00:00"):
            rows_to(spans, text)


def test_each_unit_of_a_large_fleet_gets_its_rows():
    x, unit = np.tile(np.arange(4), 2000), np.repeat([f"u{at:04}" for at in range(2000)], 4)
    assert rows_to(x, "5", unit=unit).values.tolist() == [[at, name] for name in unit[::4] for at in (4, 5)]
    assert len(rows_to(x, "900", unit=unit)) == 2000 * 50


def test_steps_from_a_short_record_gather_no_rounding():
    hours = pd.date_range("1990-01-31 01:00", "1990-03-01", freq="h")
    assert rows_to(hours[:3], "1990-03-01") == hours[3:].tolist()
