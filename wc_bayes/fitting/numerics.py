"""The process-wide state that numerical work needs, set and then put back, whatever threads and forks there are."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

FORK_CURE = (
    "this process was forked from one that had run JAX, which would hang here. Start workers with "
    'multiprocessing.get_context("spawn") or with joblib, or fork before the first fit'
)


class _Process:
    def __init__(self) -> None:
        self.owner, self.restore = threading.Lock(), ExitStack()
        self.has_run_jax = self.lost_jax = False

    @contextmanager
    def one_blas_thread(self) -> Iterator[None]:
        """BLAS has one limit for all threads, so one thread at a time sets and restores it. The others let it be."""
        with ExitStack() as stack:
            if self.owner.acquire(blocking=False):
                stack.callback(self.owner.release)
                stack.enter_context(self.restore).enter_context(_controller().limit(limits=1, user_api="blas"))
            yield

    def hear(self, event: str, duration_secs: float, **_: Any) -> None:
        self.has_run_jax |= "backend_compile" in event

    def enter_child(self) -> None:
        """A fork keeps only the thread that made it: none of JAX's, and no other that was at work here."""
        self.owner, self.lost_jax = threading.Lock(), self.has_run_jax
        self.restore.close()


_PROCESS = _Process()
jax.monitoring.register_event_duration_secs_listener(_PROCESS.hear)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_PROCESS.enter_child)


@contextmanager
def numerics() -> Iterator[None]:
    """Double precision, and one BLAS thread, as the matrices are too small to share. Both are undone after."""
    with jax.enable_x64(True), _PROCESS.one_blas_thread(), _numpy_only() if _PROCESS.lost_jax else ExitStack():
        yield


@contextmanager
def _numpy_only() -> Iterator[None]:
    """Work in NumPy goes on, and the first use of JAX is an error."""
    try:
        with jax.no_tracing(True), jax.no_execution(True), jax.transfer_guard("disallow_explicit"):
            yield
    except RuntimeError as error:
        if any(sign in str(error) for sign in ("no_tracing", "no_execution", "Disallowed")):
            raise RuntimeError(FORK_CURE) from None
        raise


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
