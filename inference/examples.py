"""Run the examples in the README and the docs, and write what each prints into the page.

A page's examples run in order in an empty folder, and need nothing from another page. What a `python` block prints goes
into the `text` block that follows it. In a `console` block, each command is followed by what it prints.
"""

import argparse
import contextlib
import io
import re
import shlex
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from inference.results import DOCS, ROOT
from wc_bayes import DataWarning, FitWarning, cli

BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
WIDTH = 116


@contextlib.contextmanager
def printed() -> Iterator[io.BytesIO]:
    """Both streams as one, with the library's own warnings."""
    stream = io.TextIOWrapper(found := io.BytesIO(), "utf-8", write_through=True)
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for category in (DataWarning, FitWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = lambda message, category, *_, **__: print(f"{category.__name__}: {message}")
        yield found
    stream.detach()


def wrapped(output: io.BytesIO) -> str:
    lines = output.getvalue().decode().splitlines()
    return "".join(f"{textwrap.fill(line, WIDTH) if len(line) > WIDTH else line.rstrip()}\n" for line in lines)


def run_command(line: str) -> str:
    program, *arguments = shlex.split(line.removeprefix("$ "))
    with printed() as output:
        status = cli.main(arguments)
    if program != "wc-bayes" or status:
        raise RuntimeError(f"{line} failed: {wrapped(output)}")
    return f"{line}\n{wrapped(output)}"


def with_outputs(page: str) -> str:
    names: dict[str, Any] = {}

    def run(block: re.Match[str]) -> str:
        kind, code, shown = block.groups()
        if kind == "console":
            commands = (line for line in code.splitlines() if line.startswith("$ "))
            return f"```console\n{''.join(map(run_command, commands))}```\n{shown or ''}"
        with printed() as output:
            exec(code, names)
        return f"```python\n{code}```\n" + f"\n```text\n{wrapped(output)}```\n" * bool(shown)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return BLOCK.sub(run, page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help="such as guide; by default, all")
    parser.add_argument("--no-publish", action="store_true", help="only run them")
    arguments = parser.parse_args()
    pd.set_option("display.width", WIDTH, "display.max_columns", None, "display.max_colwidth", None)
    for path in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]:
        if BLOCK.search(page := path.read_text("utf-8")) and path.stem in (arguments.pages or [path.stem]):
            print(f"Running the examples in {path.name}", flush=True)
            page = with_outputs(page)
            if not arguments.no_publish:
                path.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
