"""The process-wide state that numerical work needs, set and then put back."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax
from threadpoolctl import ThreadpoolController


@contextmanager
def numerics() -> Iterator[None]:
    """Double precision, and one BLAS thread, as the matrices are too small to share. Both are undone after."""
    with jax.enable_x64(True), _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
