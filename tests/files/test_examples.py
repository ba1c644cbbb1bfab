"""The example data sets, and the download from a server on loopback."""

import http.server
import io
import re
import threading
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from wc_bayes.errors import DataWarning
from wc_bayes.files import examples
from wc_bayes.files.examples import load_air_quality, load_co2, make_cosine, split_air_quality
from wc_bayes.files.reader import read_table

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the Air Quality files are not in ../shared/data")

# Invented values in the publisher's layout.
TABLE = (
    "Date;Time;PT08.S3(NOx);PT08.S5(O3);T;;\n"
    "13/01/2030;01.00.00;11;21;1,5;;\n"
    "13/01/2030;02.00.00;-200;22;2,5;;\n"
    "13/01/2030;03.00.00;13;23;-200,0;;\n"
    ";;;;;;\n"
)


def zipped(name, text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, text)
    return content.getvalue()


@pytest.fixture
def server(monkeypatch):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            local.requests += 1
            self.send_response(404 if local.content is None else 200)
            self.end_headers()
            self.wfile.write(local.content or b"")

        def log_message(self, *arguments):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as local:
        local.requests, local.url = 0, f"http://127.0.0.1:{local.server_port}/air.zip"
        thread = threading.Thread(target=local.serve_forever, args=(0.01,))
        thread.start()
        yield local
        local.shutdown()
        thread.join()


def test_cosine():
    train, test = make_cosine()
    both = pd.concat([train, test])
    assert len(both) == 2000
    assert train["x"].abs().max() < 1.5 * 7 / 11 <= test["x"].abs().min() < test["x"].abs().max() <= 1.5
    assert (both["y"] - np.cos(10 * both["x"]) - both["x"] / 2).std() == pytest.approx(0.005, rel=0.1)
    assert train.equals(make_cosine()[0])
    assert not train.equals(make_cosine(random_state=1)[0])


def test_co2():
    frame = load_co2()
    assert len(frame.dropna()) == 2225
    assert frame["date"].is_monotonic_increasing
    assert frame.iloc[0].tolist() == [pd.Timestamp("1958-03-29"), 316.1]
    assert frame["date"].iloc[-1].year == 2001


def test_the_download_is_cached(server, tmp_path):
    server.content = zipped("AirQualityUCI.csv", TABLE)
    for _ in range(2):
        frame = load_air_quality(url=server.url, cache_dir=tmp_path / "cache")
        assert frame.to_dict("list") == {"PT08.S5(O3)": [21, 23], "PT08.S3(NOx)": [11, 13]}
    assert server.requests == 1


FAILURES = {
    "absent": (None, OSError, "could not download"),
    "a web page": (b"<html>Sign in</html>", ValueError, "not a whole zip archive"),
    "cut short": (zipped("AirQualityUCI.csv", TABLE)[:-30], ValueError, "not a whole zip archive"),
    "another archive": (zipped("other.csv", TABLE), ValueError, "not a whole zip archive"),
    "too large": (b"0" * 2000, ValueError, "more than the limit"),
    "too large unpacked": (zipped("AirQualityUCI.csv", "0" * 2000), ValueError, "more than the limit"),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failed_download_says_what_to_do_and_caches_nothing(server, tmp_path, monkeypatch, failure):
    monkeypatch.setattr(examples, "MAX_DOWNLOAD_BYTES", 1000)
    server.content, error, message = FAILURES[failure]
    with pytest.raises(error, match=f"{message}.*give its path"):
        load_air_quality(url=server.url, cache_dir=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_split_is_at_one_standard_deviation():
    train, test = split_air_quality(pd.DataFrame({"PT08.S3(NOx)": [1, 1, 3, 3], "PT08.S5(O3)": [0, 0, 0, 4]}))
    assert_allclose(train, [[-(3**-0.5), -1], [-(3**-0.5), -1], [-(3**-0.5), 1]])
    assert_allclose(test, [[3**0.5, 1]])


@needs_shared
def test_every_copy_of_air_quality_gives_the_same_pairs(tmp_path):
    original = SHARED / "AirQualityUCI.csv"
    copy = tmp_path / "utf16.csv"
    text = re.sub(r"(?<=\d)\.(?=\d)", ",", original.read_text())
    copy.write_text("Qualità dell'aria, 2004-2005\n\n" + text, encoding="utf-16")
    table = pd.read_csv(original, sep=";", na_values=[-200])
    expected = sorted(table[["PT08.S5(O3)", "PT08.S3(NOx)"]].dropna().to_numpy().tolist())
    assert len(expected) == 8991
    for path in (
        original,
        SHARED / "AirQualityUCI_excel_export.csv",
        SHARED / "AirQualityUCI_us_dates.csv",
        copy,
    ):
        assert sorted(load_air_quality(path).to_numpy().tolist()) == expected, path.name
        dates = read_table(path, "date")["Date"]
        assert (len(dates), dates.min(), dates.max()) == (9357, *pd.to_datetime(["2004-03-10", "2005-04-04"]))
    assert_allclose(read_table(copy, "AH", missing=-200)["AH"], table["AH"][:9357])


@needs_shared
def test_air_quality_without_its_missing_code_warns():
    with pytest.warns(DataWarning, match="-200 looks like a missing code"):
        read_table(SHARED / "AirQualityUCI.csv", "PT08.S3(NOx)")
