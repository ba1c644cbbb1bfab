"""Holidays: their regions and names, the periods that rows stand for, and where their dates run out."""

import io
import warnings
from itertools import product

import holidays
import numpy as np
import pandas as pd
import pytest

from wc_bayes import DataWarning, WeightCaster, load
from wc_bayes.cli.entry import main
from wc_bayes.fitting.holiday_coverage import outside_table
from wc_bayes.fitting.holidays import holiday_dates
from wc_bayes.fitting.regions import Region
from wc_bayes.model.rings import Observed, Points

pytestmark = pytest.mark.filterwarnings("error::wc_bayes.DataWarning")
recent = pytest.mark.skipif(
    "Augsburg" not in holidays.list_supported_countries()["DE"] or "GY" not in holidays.list_supported_countries(),
    reason="this version of the holidays package lacks the regions and years that the test uses",
)

EASTERS = pd.date_range("2000", "2031", freq=pd.offsets.Easter())
EVENTS = pd.date_range("2000", "2031", freq="37D")


def points(dates, unit=None):
    days = (pd.DatetimeIndex(dates).to_numpy("datetime64[us]").astype(float) / 86_400e6)[:, None]
    return Points((days - days.mean()) / 1e4, np.zeros((len(days), 0)), days, unit)


def kept(setting, dates, y=None, unit=None):
    at = points(dates, unit)
    y = np.random.default_rng(0).normal(size=len(dates)) + (0 if y is None else y)
    return holiday_dates(setting, 0, np.quantile(at.days(0), [0, 1]), Observed(at, y[:, None], np.ones(len(y))))


def days_of(country, word, years):
    table = holidays.country_holidays(country, years=years, language="en_US")
    return pd.to_datetime(sorted(day for day, name in table.items() if word in name))


def counts(periods):
    return EVENTS.to_period(periods.freq).value_counts().reindex(periods, fill_value=0).to_numpy()


def stamped(periods, where):
    start, end = periods.start_time, periods.end_time.normalize()
    return {
        "start": start,
        "end": end,
        "last instant": periods.end_time,
        "middle": (start + (end - start) / 2).normalize(),
        "first working day": start.map(pd.offsets.BDay().rollforward),
        "last working day": end.map(pd.offsets.BDay().rollback),
        "day after": end + pd.Timedelta(days=1),
        "last month": end.to_period("M").start_time,
    }[where]


@pytest.mark.parametrize(
    ("length", "where"),
    [
        *product("MQY", ["start", "end", "first working day", "last working day"]),
        *product("MQ", ["middle"]),
        *product("WM", ["last instant"]),
    ],
)
def test_a_row_gets_the_holidays_of_its_own_period(length, where):
    periods = pd.period_range("2002", "2029", freq=length)
    dates = stamped(periods, where)
    assert (kept(EVENTS, dates[:-4]).columns(points(dates))[:, 0] == counts(periods)).all()


@pytest.mark.parametrize(
    ("length", "where"),
    [
        *((week, where) for week in ("W-SUN", "W-SAT", "W-MON") for where in ("start", "end")),
        *(("W-SUN", "middle"), ("M", "day after"), ("Q", "last month"), ("Q-JAN", "end"), ("Y-JUN", "end")),
        ("Y", "middle"),
    ],
)
def test_the_targets_show_which_period_a_date_marks(length, where):
    periods = pd.period_range("2002", "2029", freq=length)[:300]
    dates, truth = stamped(periods, where), counts(periods)
    found = kept(EVENTS, dates[:-4], (8 * truth + np.arange(len(truth)))[:-4])
    assert (found.columns(points(dates))[:, 0] == truth).all()


def test_half_months_have_their_own_lengths():
    ends = pd.date_range("2002", "2020", freq="SME")
    assert (kept(EVENTS, ends).columns(points(ends))[1:, 0] == np.diff(np.searchsorted(EVENTS, ends, "right"))).all()


def test_units_may_end_their_weeks_on_different_days():
    periods = [pd.period_range("2002", periods=100, freq=week) for week in ("W-TUE", "W-SAT")]
    dates, truth = stamped(periods[0], "end").append(stamped(periods[1], "end")), np.hstack(list(map(counts, periods)))
    assert (kept(EVENTS, dates, 8 * truth, np.repeat([0, 1], 100)).columns(points(dates))[:, 0] == truth).all()


def test_easter_is_forecast_in_months_dated_at_their_end(tmp_path):
    x = pd.DataFrame({"month": pd.date_range("2005", "2024-12-31", freq="ME")})
    truth = 100 + 20 * x["month"].dt.to_period("M").isin(EASTERS.to_period("M"))
    y = truth + np.random.default_rng(0).normal(0, 1, 240)
    WeightCaster(holidays=list(EASTERS[:25])).fit(x[:216], y[:216]).save(tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    np.testing.assert_allclose(model.forecast(24)["mean"], truth[216:], atol=2)
    with pytest.warns(DataWarning, match="list of holidays runs from 2000-04-23 to 2024-03-31, so rows after"):
        model.forecast(28)


@recent
def test_every_subdivision_is_found_however_it_is_written():
    for country, subdivisions in holidays.list_supported_countries().items():
        for one in (one for one in subdivisions if not one.isupper() and not one.isdigit()):
            assert Region.named(f"{country}-{one}".lower()) == (country, one)
    assert Region.named("Germany-baden-wurttemberg").holidays(range(2024, 2025))[1][1] == "Epiphany"
    assert "2023-08-08" in kept("DE-Augsburg", pd.date_range("2023", "2024")).days.astype("datetime64[D]").astype(str)
    with pytest.raises(ValueError, match="DE has the subdivisions 'BB'"):
        kept("DE-Atlantis", pd.date_range("2023", "2024"))


@pytest.mark.parametrize("country", ["SG", "MY", "CN", "KR", "VN", "ID", "TR", "EG", "SA", "AZ", "MA"])
def test_an_estimated_date_has_its_holiday_s_name(country, monkeypatch):
    monkeypatch.setenv("LANGUAGE", "fr")
    assert not [name for _, name in Region(country).holidays(range(2020, 2060)) if "estim" in name or ";" in name]


@pytest.mark.parametrize(
    ("country", "word", "name"),
    [
        ("SG", "Eid al-Fitr", "Eid al-Fitr"),
        ("NZ", "'s Birthday", "King's Birthday"),
        ("DE", "Ascension", "Ascension Day"),
    ],
)
def test_a_holiday_keeps_its_kind_when_it_is_estimated_joined_or_renamed(country, word, name):
    found, days = kept(country, pd.date_range("2017", "2020-12-31")), days_of(country, word, range(2008, 2070))
    lieu = days_of(country, "observed", range(2008, 2070))
    assert found.columns(points(days.difference(lieu)))[:, found.names.index(name)].all()
    assert found._replace(kinds=0 * found.kinds).columns(points(days)).max() == 1


@recent
def test_a_holiday_whose_dates_stop_is_named_if_it_had_an_effect():
    x, feasts = pd.DataFrame({"day": pd.date_range("2021", "2023-12-31")}), days_of("GY", "Diwali", range(2021, 2036))
    y = 100 + 40 * x["day"].isin(feasts) + np.random.default_rng(0).normal(0, 2, len(x))
    model = WeightCaster(holidays="GY", periods=[], trend="linear").fit(x, y)
    after = feasts[-1].year + 1
    if len(days_of("GY", "Diwali", [after])):
        pytest.skip("this version of the holidays package has later dates")
    model.predict(pd.DataFrame({"day": pd.date_range("2030", f"{after}-06-30", freq="5D")}))
    with pytest.warns(DataWarning, match=f"no dates for 'Diwali' after {feasts[-1].date()}, so"):
        model.predict(pd.DataFrame({"day": pd.date_range(str(after), periods=365)}))
    with pytest.warns(DataWarning, match="table of holidays runs from 2011 to 2073, so rows after"):
        model.sample(pd.DataFrame({"day": pd.to_datetime(["2074-03-01"])}), 2)


@recent
def test_data_that_begin_before_the_table_get_a_warning():
    with pytest.warns(DataWarning, match="table of holidays runs from 1991 to 2043, so rows before"):
        kept("DE", pd.date_range("1988", "1993"))
    with pytest.raises(ValueError, match="the table of 'DE' runs from 1991"):
        kept("DE", pd.date_range("1980", "1985"))


@pytest.mark.parametrize(
    ("listed", "covered", "uncovered"),
    [
        (days_of("US", "", range(2021, 2025)), ["2021-01-01", "2024-12-31"], ["2020-12-24", "2025-01-01"]),
        (
            days_of("US", "", range(2021, 2025)).intersection(pd.date_range("2021", "2024-08")),
            ["2024-08-25"],
            ["2024-09-02"],
        ),
        (EASTERS[:25], ["2000-01-01", "2025-02-28"], ["1999-04-04", "2025-04-20"]),
        (pd.date_range("2023-01-05", periods=9, freq="3W"), ["2023-01-01", "2023-07-10"], ["2023-07-31"]),
    ],
)
def test_a_list_covers_the_days_until_its_next_date_would_be_due(listed, covered, uncovered):
    with warnings.catch_warnings(action="ignore"):
        dates = kept(listed, pd.date_range("2023", "2023-06-30"))
    assert not outside_table(dates, points(covered).days(0))
    assert all("list of holidays" in outside_table(dates, points([day]).days(0)) for day in uncovered)


@recent
def test_the_commands_leave_out_the_holidays_that_the_data_left_out(tmp_path, capsys):
    closed = pd.to_datetime(list(holidays.country_holidays("DE", subdiv="Augsburg", years=2024)))
    days = pd.bdate_range("2024-03-01", "2024-08-20").difference(closed)
    data, recipe, model = (str(tmp_path / name) for name in ("data.csv", "recipe.toml", "model.npz"))
    pd.DataFrame({"day": days[:-12], "y": np.random.default_rng(0).normal(9, 1, len(days) - 12)}).to_csv(data)
    (tmp_path / "recipe.toml").write_text('holidays = "DE-Augsburg"\ntrend = "linear"\nperiods = []')
    main(["fit", data, "--target", "y", "--input", "day", "--recipe", recipe, "--out", model])
    for end in (["--steps", "12"], ["--to", "2024-08-20"]):
        capsys.readouterr()
        main(["predict", model, *end])
        found = pd.read_csv(io.StringIO(capsys.readouterr().out), parse_dates=["day"])
        assert found["day"].tolist() == days[-12:].tolist()
