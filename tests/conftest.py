import gc
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest

from wc_bayes import WeightCaster, make_cosine

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]


def pytest_configure(config):
    """One new compilation cache for the whole run, which its workers and subprocesses inherit."""
    if "WC_BAYES_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="wc-bayes-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["WC_BAYES_TEST_CACHE"] = os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["WC_BAYES_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_collection_finish():
    """The imports' objects last, and sweeping them again and again is slow."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(scope="session")
def recipes():
    return ROOT / "models"


@pytest.fixture(scope="session")
def air_quality_folder():
    folder = ROOT.parent / "shared" / "data"
    if not (folder / "AirQualityUCI.csv").exists():
        pytest.skip("the UCI Air Quality files are not in ../shared/data")
    return folder


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def cosine():
    return make_cosine()


@pytest.fixture(scope="session")
def cosine_model(cosine):
    return WeightCaster().fit(cosine[0][["x"]], cosine[0]["y"])


@pytest.fixture(scope="session")
def smooth():
    """150 noisy rows of a smooth curve on [0, 10]."""
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 10, (150, 1))
    return x, 2 * np.sqrt(x[:, 0] + 1) + generator.normal(0, 0.2, 150)


@pytest.fixture(scope="session")
def smooth_model(smooth):
    return WeightCaster().fit(*smooth)


@pytest.fixture(scope="session")
def matrix_model(smooth):
    return WeightCaster(recurrence="matrix").fit(*smooth)


@pytest.fixture(scope="session")
def nuts_model(smooth):
    return WeightCaster(inference="nuts").fit(*smooth)


@pytest.fixture(params=["smooth_model", "matrix_model"])
def either_model(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def sales():
    """Daily sales in four stores, of which 120 days are past. A unit of price costs 10, and days share a shock."""
    generator, (store, day) = np.random.default_rng(0), np.divmod(np.arange(4 * 181), 181)
    table = pd.DataFrame({"day": pd.date_range("2024-01-02", periods=181)[day], "store": np.take([*"abcd"], store)})
    table = table.assign(
        price=generator.uniform(4, 6, len(day)).round(2), region=np.where(store < 3, "north", "=south")
    )
    curve = 150 + 20 * store - 10 * table["price"]
    table["sold"] = curve + generator.normal(0, 3, 181)[day] + generator.normal(0, 2, len(day))
    return table[day < 120], table[day >= 120]


@pytest.fixture(scope="session")
def sales_model(sales):
    return WeightCaster().fit(sales[0][["day", "store", "price"]], sales[0]["sold"])
