"""The default settings on real extrapolation tasks, beside other methods. A run resumes where it stopped."""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import wc_bayes
from inference import cache
from inference.results import publish, show
from inference.suite_peers import LABELS, PEERS
from inference.tasks import GROUPS, LEVELS, LISTS, Task, score, summarise, summed, total_of
from wc_bayes import FitWarning, WeightCaster

HERE = Path(__file__).parent
SCORES = HERE / "scores"
RECORDED = LISTS / "peers.csv"
OURS = "WeightCaster"
# The columns that are kept of a task's score under priors that were learned without it.
HELD_OUT = ["group", "family", "task", "ratio", "cover90"]
WORST_SHOWN = 8
TOTAL_DRAWS = 1000


def default(task: Task) -> np.ndarray:
    return WeightCaster(progress=False).fit(task.x_train, task.y_train).predict_quantiles(task.x_test, LEVELS)


def default_in_full(task: Task) -> tuple[np.ndarray, ...]:
    """The quantiles and the mean; and of a panel, the quantiles of its total, from summed paths."""
    model = WeightCaster(progress=False).fit(task.x_train, task.y_train)
    found = model.predict_quantiles(task.x_test, LEVELS), model.predict(task.x_test)
    if task.family != "panel":
        return found
    totals = summed(task.x_test, model.sample(task.x_test, TOTAL_DRAWS).T, task)
    return *found, np.quantile(totals, LEVELS, axis=1).T


def attempt(forecast: Callable[[Task], Any], task: Task) -> dict[str, Any]:
    """`forecast` gives quantiles, or what `default_in_full` does. A failed task leaves its family with no ratio."""
    start, error = time.perf_counter(), ""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = forecast(task)
        except Exception as problem:
            found, error = np.full((len(task.y_test), len(LEVELS)), np.nan), repr(problem)
    seconds = time.perf_counter() - start
    quantiles, mean, *total = found if isinstance(found, tuple) else (found, None)
    said = dict.fromkeys(str(warning.message) for warning in caught or () if warning.category is FitWarning)
    error = error or ("" if np.isfinite(quantiles).all() else "the quantiles are not finite")
    error = error or ("" if mean is None or np.isfinite(mean).all() else "the mean is not finite")
    scores = score(task, quantiles, mean)
    if total:
        of_total = score(total_of(task), *total)
        scores |= {f"total_{name}": of_total[name] for name in ("ratio", "cover90")}
    return scores | {"seconds": seconds, "warning": "; ".join(said), "error": error}


def run(method: str, tasks: list[Task], code: str, jobs: int) -> pd.DataFrame:
    forecast = default_in_full if method == OURS else PEERS[method].forecast
    work = (delayed(cache.cached)(method, code, task, partial(attempt, forecast, task)) for task in tasks)
    rows = Parallel(jobs, return_as="generator")(work)
    scores = pd.DataFrame(list(tqdm(rows, method, len(tasks), leave=False, disable=None)))
    for row in scores[scores["error"] != ""].itertuples():
        print(f"{method} failed on {row.task}: {row.error}")
    return scores


def thinned(tasks: Iterable[Task], every: int) -> list[Task]:
    """Every so-manyth task of each family."""
    seen: dict[str, Any] = defaultdict(count)
    return [task for task in tasks if next(seen[task.family]) % every == 0]


def summary_row(label: str, scores: pd.DataFrame) -> dict[str, Any]:
    found = summarise(scores)
    row = {"Method": label, "Ratio": f"{found['ratio']:.3f}", "Above 1.5": f"{found['over 1.5']:.1%}"}
    row |= {"Worst": found["worst"], "90% holds": f"{found['cover90']:.1%}", "50% holds": f"{found['cover50']:.1%}"}
    row["Warned"] = f"{(scores['warning'] != '').mean():.1%}" if label == OURS else ""
    families = {family: summarise(part) for family, part in scores.groupby("family")}
    row |= {family: f"{part['ratio']:.3f} ({part['cover90']:.0%})" for family, part in families.items()}
    return row | {f"RMSLE, {family}": part["rmsle"] for family, part in families.items() if pd.notna(part["rmsle"])}


def peer_scores(group: str, tasks: list[Task], *, rerun: bool, record: bool, jobs: int) -> dict[str, pd.DataFrame]:
    recorded, found = pd.read_csv(RECORDED), {}
    for name, label in LABELS.items():
        own = (recorded["group"] == group) & (recorded["method"] == name)
        if not own.any():
            continue
        if rerun and (name not in PEERS or group not in PEERS[name].groups):
            print(f"{label} keeps its recorded scores, as the suite has no code to run it on {group}.")
        elif rerun and find_spec(PEERS[name].needs) is None:
            print(f'{label} keeps its recorded scores; `pip install ".[peers]"` lets it run.')
        elif rerun:
            code = cache.fingerprint(HERE / file for file in ("suite.py", "suite_peers.py", "peers.py", "tasks.py"))
            found[label] = scores = run(name, tasks, code, jobs)
            if record:
                recorded = pd.concat([recorded[~own], scores.assign(group=group, method=name)[recorded.columns]])
                recorded = recorded.sort_values(["group", "family", "task", "method"], ignore_index=True)
                recorded.to_csv(RECORDED, index=False, float_format="%.4g")
            continue
        found[label] = recorded[own & recorded["task"].isin([task.name for task in tasks])]
    return found


def study(group: str, code: str, arguments: argparse.Namespace) -> None:
    if not (tasks := thinned(GROUPS[group](), arguments.every)):
        return
    listed = pd.read_csv(RECORDED).query("group == @group")["task"].nunique()
    record = len(tasks) == listed and not arguments.no_publish
    scores = run(OURS, tasks, code, arguments.jobs)
    folder = SCORES if record else cache.FOLDER
    folder.mkdir(exist_ok=True)
    scores.dropna(axis=1, how="all").to_csv(folder / f"{group}.csv", index=False, float_format="%.4g")
    methods = {OURS: scores} | peer_scores(group, tasks, rerun=arguments.peers, record=record, jobs=arguments.jobs)
    table = pd.DataFrame(summary_row(label, found) for label, found in methods.items())
    caption = (
        f"{len(tasks)} of the {listed} tasks. Each kind has its ratio, and the share that its 90% interval holds. "
        f"A fit and forecast took {scores['seconds'].median():.2f} s (median), or {scores['seconds'].mean():.2f} s "
        f"(mean). Each task's scores are in `inference/{folder.name}/{group}.csv`."
    )
    if "mean ratio" in (found := summarise(scores)):
        caption += (
            f" The mean's RMSE over the median's is {found['mean ratio']:.3f}, is above 2 on "
            f"{found['mean over 2']:.1%} of the tasks, and is {found['worst mean']:.3g} at worst."
        )
    if "total_ratio" in scores:
        ratio, held = np.exp(np.log(scores["total_ratio"]).mean()), scores["total_cover90"].mean()
        caption += f" The totals, from summed paths, score {ratio:.3f}, and their 90% interval holds {held:.1%}."
    if failed := (scores["error"] != "").sum():
        caption += f" **{failed} failed.**"
    (partial(publish, group) if record else show)(table, caption)
    for title, column in {"Worst": "ratio", "Worst means": "mean_ratio"}.items():
        worst = scores.nlargest(WORST_SHOWN, column)[["task", column]].to_numpy()
        print(f"\n{title}:", ", ".join(f"{task} {ratio:.3g}" for task, ratio in worst))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="|".join(GROUPS), help="by default, all")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="run only every K-th task of each kind")
    parser.add_argument("--no-publish", action="store_true", help="only print the tables, as any partial run does")
    parser.add_argument("--peers", action="store_true", help="run the other methods again, in place of their records")
    arguments = parser.parse_args()
    if set(arguments.groups) - set(GROUPS) or arguments.every < 1:
        parser.error(f"the groups are {', '.join(GROUPS)}, and --every is at least 1")
    code = cache.fingerprint([*Path(wc_bayes.__file__).parent.rglob("*"), HERE / "suite.py", HERE / "tasks.py"])
    for group in arguments.groups or GROUPS:
        study(group, code, arguments)


if __name__ == "__main__":
    main()
