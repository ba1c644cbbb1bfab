"""What declaring a curve's direction gains, on the curves whose field says which way they go and on others."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from inference import tasks
from inference.results import publish
from wc_bayes import WeightCaster

# Among the other curves, one is taken to be monotone if its rank correlation over all its rows is at least this.
PLAINLY = 0.9


def scored(task: tasks.Task, direction: str | None) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        model = WeightCaster(monotone=direction, progress=False).fit(task.x_train, task.y_train)
        return tasks.score(task, model.predict_quantiles(task.x_test, tasks.LEVELS), model.predict(task.x_test))


def _by_ranks(task: tasks.Task) -> str | None:
    rank = stats.spearmanr(np.r_[task.x_train["x"], task.x_test["x"]], np.r_[task.y_train, task.y_test]).statistic
    return None if abs(rank) < PLAINLY else "increasing" if rank > 0 else "decreasing"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    each, rows = Parallel(parser.parse_args().jobs), []
    if not (shaped := list(tasks.curves("shaped_curves.csv"))):
        return
    shapes = pd.read_csv(tasks.DATA / "shaped_curves.csv").groupby("name")["shape"].first().dropna()
    groups = {"`shaped_curves`": [(task, shapes.get(task.name)) for task in shaped]}
    groups |= {
        f"`{name}`": [(task, _by_ranks(task)) for task in tasks.GROUPS[name]()] for name in ("curves", "more_curves")
    }
    for name, pairs in groups.items():
        free = pd.DataFrame(each(delayed(scored)(task, None) for task, _ in pairs))
        declared = pd.DataFrame(each(delayed(scored)(*pair) for pair in pairs))
        before, after = map(tasks.summarise, (free, declared))
        rows.append(
            {
                "Tasks": f"{len(pairs)} {name}, of which {sum(bool(word) for _, word in pairs)} have a direction",
                "Free": f"{before['ratio']:.4f} ({before['cover90']:.0%})",
                "Declared": f"{after['ratio']:.4f} ({after['cover90']:.0%})",
                "Gain": f"{1 - after['ratio'] / before['ratio']:.1%}",
                "Over 10% worse": int(np.sum(declared["ratio"] > 1.1 * free["ratio"])),
                "Over 10% better": int(np.sum(declared["ratio"] < free["ratio"] / 1.1)),
            }
        )
    publish("directions", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
