"""The default settings on simulated ordinary data, against a forecaster who knows the curve and the noise."""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from inference.results import publish, show
from inference.simulated import CASES, Case
from inference.tasks import LEVELS, SHARED, crps
from wc_bayes import DataWarning, FitWarning, WeightCaster
from wc_bayes.settings import NAMES

SEEDS = 5
LEAST_COVERAGE = 0.75


def judge(frame: pd.DataFrame, settings: dict[str, Any]) -> tuple[float, float]:
    """The CRPS over that of the true distribution, and the 90% interval's coverage."""
    x, train = frame.drop(columns=["y", "truth", "sd", "train"]), frame["train"] == 1
    y, truth, sd = frame.loc[~train, ["y", "truth", "sd"]].to_numpy().T
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        warnings.simplefilter("ignore", DataWarning)
        ours = WeightCaster(**settings).fit(x[train], frame["y"][train]).predict_quantiles(x[~train], LEVELS)
    best = truth[:, None] + sd[:, None] * stats.norm.ppf(LEVELS)
    return crps(y, ours) / crps(y, best), float(np.mean((ours[:, 0] <= y) & (y <= ours[:, -1])))


def fixed_cases() -> Iterator[tuple[str, Case]]:
    """Those kept as files, in cases/ beside the data that the project does not ship."""
    if not (index := SHARED / "cases" / "cases.json").exists():
        print(f"Skipping the cases kept as files: there is no {index}.", file=sys.stderr)
        return
    for name, case in json.loads(index.read_text()).items():
        frame = pd.read_csv(index.with_name(f"{name}.csv"))
        if "date" in frame:
            dates = pd.to_datetime(frame["date"], utc="zone" in case)
            frame["date"] = dates.dt.tz_convert(case["zone"]) if "zone" in case else dates
        yield f"{name} (file)", Case(case["group"], case["limit"], lambda _, frame=frame: frame, case["settings"])  # type: ignore[misc]


def run(name: str, case: Case, seeds: range) -> dict[str, Any]:
    row = {"Case": name, "Group": case.group, "Median ratio": np.nan, "Limit": float(case.limit), "Worst seed": np.nan}
    if unknown := sorted(set(case.settings) - set(NAMES)):
        return row | {"90% holds": "", "Met": f"**no**: there is no setting `{unknown[0]}`"}
    start = time.perf_counter()
    ratios, held = np.transpose([judge(case.make(np.random.default_rng(seed)), case.settings) for seed in seeds])
    each = " ".join(f"{ratio:.2f} ({share:.0%})" for ratio, share in zip(ratios, held, strict=True))
    print(f"{name:42} limit {case.limit:<4} {time.perf_counter() - start:5.1f} s  {each}", file=sys.stderr, flush=True)
    return row | {
        "Median ratio": np.median(ratios),
        "Worst seed": ratios.max() if len(seeds) > 1 else np.nan,
        "90% holds": f"{held.mean():.0%}",
        "Met": "yes" if np.median(ratios) <= case.limit and held.mean() >= LEAST_COVERAGE else "**no**",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only a group, or the cases with such a word in their names")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="for each simulated case; 0 runs only the files")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--no-publish", action="store_true", help="only print the table, as any partial run does")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    work = [(name, case, range(1)) for name, case in fixed_cases()]
    work += [(name, case, seeds) for name, case in CASES.items() if seeds]
    work = [one for one in work if any(word in one[0] or word == one[1].group for word in arguments.words or [""])]
    if not work:
        parser.error(f"no case matches; the simulated ones are {', '.join(CASES)}")
    table = pd.DataFrame(Parallel(arguments.jobs)(delayed(run)(*one) for one in work))
    caption = (
        f"{(table['Met'] == 'yes').sum()} of {len(table)} cases have a median ratio within the limit and a 90% "
        f"interval that holds at least {LEAST_COVERAGE:.0%}. A simulated case has {len(seeds)} seeds, and a file one."
    )
    if arguments.no_publish or arguments.words or len(seeds) < SEEDS:
        show(table, caption)
    else:
        print(caption, "Missed:", ", ".join(table["Case"][table["Met"] != "yes"]) or "none")
        publish(
            "cases", table.drop(columns=["Limit", "Met"]), f"A simulated case has {len(seeds)} seeds, and a file one."
        )
        ratios = table.groupby("Group", sort=False)["Median ratio"].agg(["size", "median", "max"])
        publish("case groups", ratios.set_axis(["Cases", "Median ratio", "Worst case"], axis=1).reset_index())


if __name__ == "__main__":
    main()
