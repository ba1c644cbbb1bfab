"""What the commands share of their process: the compilation cache, and standard error for messages."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs


def use_compilation_cache() -> None:
    """The cache is process-wide, so only the command line turns it on. It is skipped if it cannot be written."""
    folder = Path(
        jax.config.values["jax_compilation_cache_dir"] or platformdirs.user_cache_path("wc-bayes") / "compiled"
    )
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def tell(message: str) -> None:
    print(message, file=sys.stderr)
