"""The matrix recurrence at its defaults on real one-input tables and on Cosine, beside the paper's loss."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

from inference.extensions import cosine, regression_scores
from inference.results import publish, show
from inference.tasks import LEVELS, Task, score, summarise, tables
from wc_bayes import DivergenceError, FitWarning, WeightCaster

# The priors were chosen on the tasks after these.
UNSEEN = 40
SEEDS = range(5)


def scored(task: Task, settings: dict[str, Any]) -> dict[str, object] | None:
    """None where the prediction is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        model = WeightCaster(**settings).fit(task.x_train, task.y_train)
        try:
            found = score(task, model.predict_quantiles(task.x_test, LEVELS))
        except DivergenceError:
            return None
    return found | {"warned": any("runs away" in str(warning.message) for warning in caught)}


def row(tasks: list[Task], loss: str) -> dict[str, object]:
    settings = {"recurrence": "matrix", "loss": loss}
    scores = pd.DataFrame([found for task in tasks if (found := scored(task, settings))])
    overall, bad = summarise(scores), scores["ratio"] > 5
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        beyond = np.median([regression_scores(cosine(seed), settings, seed)[1] for seed in SEEDS])
    return {
        "Loss": loss,
        "Tasks": len(tasks),
        "Overflowed": len(tasks) - len(scores),
        "Ratio": overall["ratio"],
        "Worst": overall["worst"],
        "90% held": f"{overall['cover90']:.0%}",
        "50% held": f"{overall['cover50']:.0%}",
        "Above 5 (warned)": f"{bad.sum()} ({scores['warned'][bad].sum()})",
        "Others warned": scores["warned"][~bad].sum(),
        "Cosine beyond": beyond,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true", help="the tasks that the priors were chosen on")
    tasks = [task for task in tables() if task.x_train.shape[1] == 1]
    if parser.parse_args().development:
        show(pd.DataFrame([row(tasks[UNSEEN:], "elbo")]))
    else:
        publish("matrix", pd.DataFrame([row(tasks[:UNSEEN], loss) for loss in ("elbo", "paper")]))


if __name__ == "__main__":
    main()
