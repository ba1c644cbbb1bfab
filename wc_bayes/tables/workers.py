"""Running many alike jobs: in a thread for each core, or on Dask's workers."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")


def on_cores(work: Callable[[Any, Any], T], common: Any, jobs: Sequence[Any]) -> Iterator[T]:
    """The work is matrix algebra, during which other threads can run."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with ThreadPoolExecutor(min(cores, len(jobs))) as pool:
        yield from pool.map(partial(work, common), jobs)


def on_workers(work: Callable[[Any, Any], T], common: Any, jobs: Sequence[Any]) -> Iterator[T]:
    """By the user's client if there is one. What is `common` is sent to each worker once."""
    import dask

    try:
        from distributed import get_client

        client = get_client()
    except (ImportError, ValueError):
        shared, task = dask.delayed(common, traverse=False), dask.delayed(work, traverse=False)
        yield from dask.compute(*(task(shared, dask.delayed(job, traverse=False)) for job in jobs))
        return
    # In a list of one, a record is not taken apart into its fields.
    shared = client.scatter([common], broadcast=True, hash=False)[0]
    sent = client.scatter(list(jobs), hash=False)
    for future in [client.submit(_on_one_thread, work, shared, job, pure=False) for job in sent]:
        yield future.result()


def _on_one_thread(work: Callable[[Any, Any], T], common: Any, job: Any) -> T:
    """The matrices are too small to share, and the other cores have workers of their own."""
    with threadpool_limits(1, "blas"):
        return work(common, job)
