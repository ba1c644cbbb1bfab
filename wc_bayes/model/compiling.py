"""`jax.jit` for functions that take longer to compile than to run."""

import functools
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax


def quick_jit(*static_argnums: int, optimised: bool = True) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """The options are looked up on the first call, so that importing the library starts no JAX backend.

    They nearly halve the time to compile a fit, and leave its steps as fast. Machine code that is not `optimised` at
    all saves two fifths of what is left, and takes about twice as long over a step.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            options = {"xla_backend_optimization_level": int(optimised), "xla_cpu_use_fusion_emitters": False}
            if not _are_supported(*options.items()):
                options = dict(filter(_are_supported, options.items()))
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            with _without_collection():
                return compiled()(*arguments)

        return call

    return decorate


@functools.cache
def _are_supported(*options: tuple[str, Any]) -> bool:
    """XLA's options come and go between its releases."""
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that last, and so sets off a sweep of all that the process has imported."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
