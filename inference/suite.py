"""The default settings on real extrapolation tasks, beside a straight line, a GP, an MLP and Engression."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from inference.peers import Method, available_peers, line, ours
from inference.results import publish
from inference.tasks import LEVELS, Task, load_tasks, score
from wc_bayes import DataWarning

LISTS = ("suite", "development", "check")


def run(task: Task, methods: dict[str, Method]) -> list[dict[str, object]]:
    warnings.simplefilter("ignore", DataWarning)
    scores = {
        name: score(task.y_test, method(task.x_train, task.y_train, task.x_test, LEVELS, 0)[1])
        for name, method in methods.items()
    }
    return [
        {"task": task.name, "family": task.family, "method": name, "coverage": found["cover90"]}
        | {"ratio": found["crps"] / scores["Straight line"]["crps"]}
        for name, found in scores.items()
    ]


def by_method(scores: pd.DataFrame) -> pd.DataFrame:
    def geometric(values: pd.Series) -> str:
        return f"{np.exp(np.log(values).mean()):.3f}"

    return pd.DataFrame(
        {"Method": name, "CRPS ratio": geometric(part["ratio"])}
        | {family: geometric(ratios) for family, ratios in part.groupby("family")["ratio"]}
        | {"Coverage": f"{part['coverage'].mean():.0%}", "Under 70%": (part["coverage"] < 0.7).sum()}
        | {"Worst ratio": f"{part['ratio'].max():.2f}"}
        for name, part in scores.groupby("method", sort=False)
    )


def by_task(scores: pd.DataFrame) -> pd.DataFrame:
    cells = scores.assign(cell=[f"{row.ratio:.2f} ({row.coverage:.0%})" for row in scores.itertuples()])
    table = cells.pivot_table("cell", ["family", "task"], "method", aggfunc="first", sort=False)
    return table.reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="?", choices=LISTS, default="suite")
    parser.add_argument("--no-peers", action="store_true", help="run only ourselves and the straight line")
    arguments = parser.parse_args()
    methods = {"WeightCaster": ours(), "Straight line": line} | ({} if arguments.no_peers else available_peers())
    found = Parallel(n_jobs=-1)(delayed(run)(task, methods) for task in load_tasks(arguments.tasks))
    scores = pd.DataFrame([row for rows in found for row in rows])
    publish(arguments.tasks, by_method(scores))
    if arguments.tasks == "suite":
        publish("suite by task", by_task(scores))
    else:
        print(by_task(scores).to_string())


if __name__ == "__main__":
    main()
