"""Time and peak memory, beside scikit-learn's GP and Engression. Each piece of work gets a new process."""

import argparse
import multiprocessing
import os
import platform
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil

from inference import peers
from inference.results import RECIPES, publish
from wc_bayes import WeightCaster, load_air_quality, make_cosine
from wc_bayes.files.examples import AIR_QUALITY_COLUMNS, split_air_quality

LEVELS = np.array([0.05, 0.95])
SIZES = [
    (10**3, 1),
    (10**4, 1),
    (10**5, 1),
    (10**6, 1),
    (10**7, 1),
    (10**3, 5),
    (10**5, 5),
    (10**7, 5),
    (10**3, 20),
    (10**5, 20),
]
# The peers are run only where they finish in about a minute.
PEER_ROWS = {"GP": 10**3, "Engression": 10**4}
DASK_ROWS, PARTITION_ROWS = 10**8, 10**6


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def measure(work: Callable[[], Any]) -> Cost:
    """Memory is the peak resident size of this process and its children, above what it was at the start."""
    process, done = psutil.Process(), threading.Event()
    family = [process, *process.children(recursive=True)]
    sizes = [sum(member.memory_info().rss for member in family)]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(sum(member.memory_info().rss for member in family))

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            work()
        return Cost(time.perf_counter() - start, (max(sizes) - sizes[0]) / 1e6)
    finally:
        done.set()
        watcher.join()


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def simulated(rows: int, inputs: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(seed)
    x = generator.random((rows, inputs))
    return x, np.sqrt(x + 0.1).sum(axis=1) + generator.normal(0, 0.1, rows)


def time_peer(name: str, x: np.ndarray, y: np.ndarray, test: np.ndarray) -> Cost:
    if name == "Engression":
        __import__("engression")
    return measure(lambda: peers.available_peers()[name](x, y, test, LEVELS, 0))


def time_air_quality(x: np.ndarray, y: np.ndarray, test: np.ndarray) -> list[Cost]:
    """The first fit; the median later one; a million means and sds, and quantiles; a hundred more fits."""
    model = WeightCaster()

    def fit(rows: int) -> float:
        return model.fit(x[:rows], y[:rows]).predict(test, return_std=True)[1].mean()

    first = measure(lambda: fit(len(x)))
    later = sorted(measure(lambda rows=rows: fit(rows)) for rows in (7400, 7000, 6500))[1]  # type: ignore[misc]
    many = np.random.default_rng(0).uniform(x.min(), test.max(), (10**6, 1))
    costs = [
        measure(lambda: model.predict(many, return_std=True)),
        measure(lambda: model.predict_quantiles(many, LEVELS)),
    ]
    return [first, later, *costs, measure(lambda: [fit(rows) for rows in range(len(x) - 100, len(x))])]


def time_recipe() -> Cost:
    train, test = make_cosine()
    return measure(
        lambda: WeightCaster.from_recipe(RECIPES / "paper_cosine.toml").fit(train[["x"]], train["y"]).predict(test)
    )


def time_size(rows: int, inputs: int) -> tuple[Cost, Cost]:
    """The first fit of this many inputs, on 1,000 rows, and then a fit of this size."""
    first = measure(lambda: WeightCaster().fit(*simulated(1000, inputs, 1)))
    x, y = simulated(rows, inputs)
    return first, measure(lambda: WeightCaster().fit(x, y))


def partition(seed: int) -> pd.DataFrame:
    x, y = simulated(PARTITION_ROWS, 1, seed)
    return pd.DataFrame({"x": x[:, 0], "y": y})


def time_dask() -> Cost:
    import dask.dataframe
    from distributed import Client, LocalCluster

    measure(lambda: WeightCaster().fit(*simulated(1000, 1)))
    frame = dask.dataframe.from_map(partition, range(DASK_ROWS // PARTITION_ROWS))
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        return measure(lambda: WeightCaster().fit(frame[["x"]], frame["y"]))


def time_commands(table: pd.DataFrame) -> tuple[Cost, Cost, str]:
    """The second `report`, and `--help` with the heavy libraries that it imported."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(data := Path(folder) / "air.csv", index=False)
        command = [sys.executable, "-m", "wc_bayes", "report", str(data), "--out", f"{folder}/report.html"]
        command += ["--input", AIR_QUALITY_COLUMNS[0], "--target", AIR_QUALITY_COLUMNS[1]]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        costs = [
            measure(lambda: subprocess.run(command, env=environment, check=True, capture_output=True)) for _ in range(2)
        ]
    command = [sys.executable, "-X", "importtime", "-m", "wc_bayes", "--help"]
    log = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    heavy = {line.split("|")[-1].strip() for line in log.splitlines()} & {"jax", "arviz"}
    return (
        costs[1],
        measure(lambda: subprocess.run(command, check=True, capture_output=True)),
        " and ".join(heavy),
    )


def targets_table(air: pd.DataFrame) -> pd.DataFrame:
    train, test = split_air_quality(air)
    arrays = train[["x"]].to_numpy(), train["y"].to_numpy(), test[["x"]].to_numpy()
    gp = sorted(isolated(time_peer, "GP", *arrays) for _ in range(3))[1]
    first, later, means, quantiles, hundred = isolated(time_air_quality, *arrays)
    report, help_cost, heavy = time_commands(air)
    work = [
        ("The GP on 1,000 AirQuality rows, median of 3", gp, ""),
        *(
            [("Engression on all of AirQuality", isolated(time_peer, "Engression", *arrays), "")]
            if find_spec("engression")
            else []
        ),
        ("First default fit and prediction on AirQuality", first, "3 GP"),
        ("A later one, with another number of rows", later, "0.2 GP"),
        ("The paper's Cosine recipe, with compilation", isolated(time_recipe), "2 GP"),
        ("1e7 rows of one input (160 MB), once compiled", isolated(time_size, 10**7, 1)[1], "1 GP, 480 MB"),
        ("Mean and sd of 1e6 rows", means, "0.5 GP"),
        ("Two quantiles of 1e6 rows", quantiles, "bounded memory"),
        ("A hundred more AirQuality fits", hundred, "flat memory"),
        ("`wc-bayes report` on AirQuality, second run", report._replace(megabytes=np.nan), "5 GP"),
        (
            f"`wc-bayes --help`, which imports {heavy or 'neither JAX nor ArviZ'}",
            help_cost._replace(megabytes=np.nan),
            "neither",
        ),
        *(
            [("1e8 rows made and reduced on two Dask workers", isolated(time_dask), "")]
            if find_spec("distributed")
            else []
        ),
    ]
    rows = [[name, cost.seconds, cost.seconds / gp.seconds, cost.megabytes, target] for name, cost, target in work]
    return pd.DataFrame(rows, columns=["Work", "Seconds", "GP", "Extra MB", "Target"])


def sizes_table() -> pd.DataFrame:
    table = []
    for rows, inputs in SIZES:
        first, cost = isolated(time_size, rows, inputs)
        row = {
            "Rows": f"{rows:,}",
            "Inputs": inputs,
            "First fit (1,000 rows)": f"{first.seconds:.1f} s",
            "Later fit": cost,
        }
        for name, most in PEER_ROWS.items():
            runs = rows <= most and name in peers.available_peers()
            row[name] = isolated(time_peer, name, *simulated(rows, inputs), simulated(100, inputs)[0]) if runs else ""
        table.append({name: str(value) for name, value in row.items()})
    return pd.DataFrame(table)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return (
        f"{os.cpu_count()} cores ({names[0] if names else platform.machine()}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, Python {platform.python_version()}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("air_quality", nargs="?", help="AirQualityUCI.csv; downloaded if not given")
    parser.add_argument("--targets-only", action="store_true", help="skip the table by rows and inputs")
    arguments = parser.parse_args()
    publish("speed", targets_table(load_air_quality(arguments.air_quality)), f"Hardware: {hardware()}")
    if not arguments.targets_only:
        publish("sizes", sizes_table())


if __name__ == "__main__":
    main()
