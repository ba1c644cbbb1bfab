"""`jax.jit` for functions that take longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Together they nearly halve the time to compile a fit, and leave its steps as fast.
QUICK_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def quick_jit(*static_argnums: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """The options are looked up on the first call, so that importing the library starts no JAX backend."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static_argnums, compiler_options=_supported_options())

        return functools.wraps(function)(lambda *arguments: compiled()(*arguments))

    return decorate


@functools.cache
def _supported_options() -> dict[str, Any]:
    """XLA's options come and go between its releases."""
    supported = {}
    for name, value in QUICK_OPTIONS.items():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        supported[name] = value
    return supported
