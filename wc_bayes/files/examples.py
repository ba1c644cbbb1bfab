"""Example data sets: the paper's Cosine and AirQuality, and the Mauna Loa CO2 record."""

import http.client
import io
import os
import urllib.request
import zipfile
import zlib
from importlib import resources
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
import platformdirs

from wc_bayes.files.options import ReadOptions
from wc_bayes.files.output import atomic_write
from wc_bayes.files.reader import open_table
from wc_bayes.files.unpacking import member_blocks

AIR_QUALITY_URL = "https://archive.ics.uci.edu/static/public/360/air+quality.zip"
AIR_QUALITY_FILE = "AirQualityUCI.csv"
AIR_QUALITY_COLUMNS = ("PT08.S5(O3)", "PT08.S3(NOx)")
DOWNLOAD_TIMEOUT_SECONDS = 30.0
# The publisher's archive is under 2 MB.
MAX_DOWNLOAD_BYTES = 2**25

COSINE_LIMIT = 1.5
COSINE_TRAINING_LIMIT = COSINE_LIMIT * 7 / 11
COSINE_NOISE = 0.005


def make_cosine(n_rows: int = 2000, random_state: int | None = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The paper's Cosine task, y = cos(10x) + x/2 + noise, as training and test tables of x and y.

    x is uniform on [-1.5, 1.5], and the training rows are the middle 7/11 of that range.
    """
    generator = np.random.default_rng(random_state)
    x = generator.uniform(-COSINE_LIMIT, COSINE_LIMIT, n_rows)
    y = np.cos(10 * x) + 0.5 * x + generator.normal(0, COSINE_NOISE, n_rows)
    return _split(pd.DataFrame({"x": x, "y": y}), np.abs(x) < COSINE_TRAINING_LIMIT)


def load_co2() -> pd.DataFrame:
    """Weekly CO2 at Mauna Loa in ppm, 1958 to 2001, without the missing weeks: columns date and co2.

    C. D. Keeling and T. P. Whorf, Scripps Institution of Oceanography, through the Carbon Dioxide Information
    Analysis Center. Public domain; taken from the copy in statsmodels.
    """
    with (resources.files("wc_bayes.files") / "co2.csv").open("rb") as file:
        return pd.read_csv(file, parse_dates=["date"])


def load_air_quality(
    path: str | os.PathLike[str] | None = None,
    *,
    url: str = AIR_QUALITY_URL,
    cache_dir: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """The complete rows of the O3 and NOx sensors in the UCI Air Quality data, in the sensors' units.

    Without `path`, the publisher's archive is downloaded once and its table kept in `cache_dir`, by default
    the user's cache folder. S. De Vito, UCI Machine Learning Repository, doi:10.24432/C59K5F, CC BY 4.0.
    """
    if path is None:
        path = Path(cache_dir or platformdirs.user_cache_path("wc-bayes")).expanduser() / AIR_QUALITY_FILE
        if not path.exists():
            content = _download_table(url)
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                file.write(content)
    with open_table(path, ReadOptions(missing=("-200",))) as table:
        # Copies of the file spell the names with other punctuation, such as PT08_S5_O3.
        spellings = {_letters(name): name for name in table.names}
        names = [spellings.get(_letters(name), name) for name in AIR_QUALITY_COLUMNS]
        frame = table.read(names, kinds=dict.fromkeys(names, "number"))
    return frame.set_axis(list(AIR_QUALITY_COLUMNS), axis="columns").dropna().reset_index(drop=True)


def split_air_quality(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The paper's split: x (O3) and y (NOx) are standardised over all rows, and x <= 1 is for training."""
    frame = table[list(AIR_QUALITY_COLUMNS)].set_axis(["x", "y"], axis="columns")
    frame = (frame - frame.mean()) / frame.std(ddof=0)
    return _split(frame, frame["x"].to_numpy() <= 1)


def _split(frame: pd.DataFrame, training: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    return frame[training].reset_index(drop=True), frame[~training].reset_index(drop=True)


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _download_table(url: str) -> bytes:
    advice = f"download {AIR_QUALITY_FILE} yourself and give its path"
    try:
        with urllib.request.urlopen(url, timeout=DOWNLOAD_TIMEOUT_SECONDS) as response:
            content = response.read(MAX_DOWNLOAD_BYTES + 1)
    except (OSError, http.client.HTTPException) as error:
        raise OSError(f"could not download {url} ({error}); {advice}") from error
    too_large = f"{url} holds more than the limit of {MAX_DOWNLOAD_BYTES:,} bytes; {advice}"
    if len(content) > MAX_DOWNLOAD_BYTES:
        raise ValueError(too_large)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {PurePosixPath(info.filename).name: info for info in archive.infolist()}
            member = members[AIR_QUALITY_FILE]
            if member.file_size > MAX_DOWNLOAD_BYTES:
                raise ValueError(too_large)
            return b"".join(member_blocks(archive, member))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError):
        raise ValueError(f"{url} is not a whole zip archive that holds {AIR_QUALITY_FILE}; {advice}") from None
