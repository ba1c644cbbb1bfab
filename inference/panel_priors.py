"""Learn the priors of a panel's scales by empirical Bayes, write them to panel_priors.toml, and cross-validate.

Each round of EM fits every data set under the present priors, and gives each prior the mean and the sd of the pooled
posteriors. Only the rows before a data set's first origin are used, so no test row and no score enters.
"""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from inference import suite, tasks
from inference.results import ROOT, publish
from wc_bayes import WeightCaster
from wc_bayes.fitting.fitted import fitted_state
from wc_bayes.model.modal.priors import Normal, panel_table

Table = dict[str, dict[str, Normal]]

LEARNED = ROOT / "wc_bayes" / "model" / "modal" / "panel_priors.toml"
GROUPS = ("panels", "more_panels")
# Every prior starts as this one, which counts as so many data sets.
FIRST, FIRST_WORTH = Normal(-2.0, 1.5), 2.0
ROUNDS, FOLDS = 6, 4


def data_set(task: tasks.Task) -> str:
    return task.name.rsplit(",", 1)[0]


def posteriors(table: Table, task: tasks.Task) -> pd.DataFrame:
    """Of the log of each term's shared scale, and of a typical series' own."""
    panel_table().update(table)
    with warnings.catch_warnings(action="ignore"):
        model = WeightCaster(progress=False).fit(task.x_train, task.y_train)
    panel = fitted_state(model).posterior.outputs[0].panel
    assert panel is not None
    logs = np.log(panel.shared.scales[1:]), np.log(panel.series.scales[:-1, 1:]).mean(axis=0)
    names = [term.prior for term in panel.terms[1:]]
    return pd.concat(
        pd.DataFrame({"scope": scope, "name": names, "mean": mean, "sd": sds[1:], "data": data_set(task)})
        for scope, mean, sds in zip(("shared", "own"), logs, panel.scale_sds, strict=True)
    )


def pooled(found: pd.DataFrame) -> Normal:
    """The normal that is nearest to the mixture of these posteriors and the first prior. Each data set counts once."""
    weights = np.append(1 / found.groupby("data")["mean"].transform("size"), FIRST_WORTH)
    means, sds = np.append(found["mean"], FIRST.mean), np.append(found["sd"], FIRST.sd)
    mean = np.average(means, weights=weights)
    return Normal(round(mean, 2), round(np.sqrt(np.average((means - mean) ** 2 + sds**2, weights=weights)), 2))


def learn(each: Sequence[tasks.Task], work: Parallel) -> Table:
    table = {scope: dict.fromkeys(names, FIRST) for scope, names in panel_table().items()}
    for _ in range(ROUNDS):
        found = pd.concat(work(delayed(posteriors)(table, task) for task in each))
        table = {
            scope: {name: pooled(found[(found["scope"] == scope) & (found["name"] == name)]) for name in names}
            for scope, names in table.items()
        }
    return table


def scored(table: Table, task: tasks.Task) -> dict[str, Any]:
    panel_table().update(table)
    return suite.attempt(suite.default_in_full, task)


def write(table: Table) -> None:
    blocks = [LEARNED.read_text().split("\n\n")[0]]
    for scope, rows in table.items():
        blocks.append("\n".join([f"[{scope}]", *(f"{name} = [{one.mean}, {one.sd}]" for name, one in rows.items())]))
    LEARNED.write_text("\n\n".join(blocks) + "\n")


def summary(group: str, scores: pd.DataFrame) -> dict[str, str]:
    ratio, total = (np.exp(np.log(scores[name]).mean()) for name in ("ratio", "total_ratio"))
    return {
        "Family": group,
        "Ratio": f"{ratio:.3f}",
        "Worst": f"{scores['ratio'].max():.2f}",
        "90% held": f"{scores['cover90'].mean():.0%}",
        "Totals' ratio": f"{total:.3f}",
        "Totals held": f"{scores['total_cover90'].mean():.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    work = Parallel(parser.parse_args().jobs)
    groups = {name: list(tasks.GROUPS[name]()) for name in GROUPS}
    longest_first = sorted((task for each in groups.values() for task in each), key=lambda task: -len(task.y_train))
    first = {data_set(task): task for task in longest_first}
    fold_of = {name: at % FOLDS for at, name in enumerate(sorted(first))}
    write(learn(list(first.values()), work))
    without = [learn([task for name, task in first.items() if fold_of[name] != fold], work) for fold in range(FOLDS)]
    scores = {
        name: pd.DataFrame(work(delayed(scored)(without[fold_of[data_set(task)]], task) for task in each))
        for name, each in groups.items()
    }
    kept = pd.concat(own.assign(group=name) for name, own in scores.items())[suite.HELD_OUT]
    kept.to_csv(suite.SCORES / "cross_validated_panels.csv", index=False, float_format="%.4g")
    publish("panel_priors", pd.DataFrame(summary(*pair) for pair in scores.items()))


if __name__ == "__main__":
    main()
