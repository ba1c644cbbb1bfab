"""Measuring the time and peak memory of a piece of work."""

import multiprocessing
import os
import platform
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def measure(work: Callable[[], Any], *, command: bool = False) -> Cost:
    """Memory is the peak resident size of this process and its children, above what it was at the start.

    With `command`, the work starts a process, and that one's whole size counts.
    """
    process, done = psutil.Process(), threading.Event()
    family = {process, *process.children(recursive=True)}

    def size() -> int:
        total = 0
        for member in set(process.children()) - family if command else family:
            # Until it starts its own program, a child shares this one's memory.
            with suppress(psutil.Error):
                total += 0 if command and member.cmdline() == process.cmdline() else member.memory_info().rss
        return total

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(size())

    sizes, watcher, start = [size()], threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            work()
        return Cost(time.perf_counter() - start, (max(*sizes, size()) - sizes[0]) / 1e6)
    finally:
        done.set()
        watcher.join()


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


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
