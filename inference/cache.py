"""Results kept by task, so that a run resumes. One is used only if its code, libraries and data are unchanged."""

import hashlib
import json
from collections.abc import Callable, Iterable
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from inference.tasks import Task
from wc_bayes.files.output import atomic_write

FOLDER = Path(__file__).with_name(".cache")


def fingerprint(paths: Iterable[Path]) -> str:
    """Of these files, and of the versions of all that is installed."""
    files = [path for path in sorted(paths) if path.is_file() and "__pycache__" not in path.parts]
    versions = sorted(f"{package.name} {package.version}" for package in distributions())
    return _digest([*versions, *(part for path in files for part in (path.name, path.read_bytes()))])


def cached(method: str, code: str, task: Task, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """`code` is the method's fingerprint. A result with an "error" is not kept."""
    inputs = (x.to_csv(index=False) for x in (task.x_train, task.x_test))
    key = _digest([code, task.family, *inputs, task.y_train.tobytes(), task.y_test.tobytes()])
    path = FOLDER / method / f"{_digest([task.family, task.name])[:20]}.json"
    if path.exists() and (kept := json.loads(path.read_text()))["key"] == key:
        return kept["result"]
    if not (result := work()).get("error"):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(json.dumps({"key": key, "result": result}).encode())
    return result


def _digest(parts: Iterable[str | bytes]) -> str:
    each = (hashlib.sha256(part.encode() if isinstance(part, str) else part).digest() for part in parts)
    return hashlib.sha256(b"".join(each)).hexdigest()
