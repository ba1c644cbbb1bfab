"""What the commands share of their process: the compilation cache, and where results and messages go."""

import os
import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

import jax
import platformdirs

from wc_bayes.files.output import atomic_write, check_output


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


def results_file(arguments: Namespace) -> AbstractContextManager[IO[Any]]:
    """`--out`, which may be neither the model nor the data, or else standard output."""
    if arguments.out in (None, "-"):
        return nullcontext(sys.stdout.buffer)
    check_output(arguments.out, arguments.model, arguments.data)
    return atomic_write(arguments.out)


def tell(message: str) -> None:
    print(message, file=sys.stderr)
