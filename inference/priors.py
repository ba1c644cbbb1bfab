"""Learn the default's priors from the suite, write them to priors.toml, and cross-validate over data sets.

Each round draws hypotheses for every task under the present priors, and then descends the mean log CRPS ratio of
their reweighted mixture, with a share for the error of its mean, and penalties on each loss to the line and on coverage
that is off. The priors then move half of the way.
"""

import argparse
import itertools
import re
import tomllib
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from joblib import Parallel, delayed

from inference import suite, tasks
from inference.hypotheses import NAMES, ODDS, Hypotheses, Searched, hypotheses, searched
from inference.laws import Lawful, laboratory, laws
from inference.results import ROOT, publish
from wc_bayes.model.modal.priors import FUTURE, PriorTable, learned_table, log_weights, prior_for

FIRST, LEARNED = ROOT / "inference" / "first_priors.toml", ROOT / "wc_bayes" / "model" / "modal" / "priors.toml"
FAMILIES: dict[str, Callable[[], Any]] = {
    "tables": tasks.tables,
    "series": tasks.series,
    "curves": tasks.curves,
    "fleets": tasks.fleets,
    "more_fleets": tasks.more_fleets,
    "more_series": tasks.GROUPS["more_series"],
    "more_curves": tasks.GROUPS["more_curves"],
    "records": tasks.GROUPS["records"],
    "surfaces": tasks.surfaces,
    "laws": lambda: itertools.chain(laws(180), laboratory(10)),
}
# Each family's share of the loss. Those whose ratios vary most need least.
SHARES = np.array([1.0, 0.5, 0.6, 0.2, 0.08, 0.25, 0.25, 0.5, 0.25, 0.18])
RELATIVE_SHARE = 0.4
# That of the log of the mean's RMSE, beside the log of the CRPS.
MEAN_SHARE = 0.2
# The loss on a task grows as half the square of its log ratio past this, and later in proportion.
TOLERATED, LOSS_PENALTY = 1.05, 12.0
# A task above this ratio has plainly failed, and costs this much more.
FAILURE, FAILURE_PENALTY = 1.35, 5.0
COVERAGE_PENALTY, FEW_TASKS = 5.0, 15
# Toward the first priors. A narrow sd can pick out lucky draws, so the sds' logs are held harder.
PULL, SD_PULL = 2e-3, 2.5e-2
# The suite's CRPS leaves out the outer tails and is on a coarser grid, which makes it this much of the integral.
QUANTILE_CRPS = 1.05
COLUMNS = ("noisy", "clean", "series", "records")
FLEETS = "fleets"
SOURCES = pd.read_csv(tasks.LISTS / "surfaces.csv", index_col="name")["source"]
STEPS, LEARNING_RATE, FOLDS = 100, 0.07, 5


def outcomes(table: PriorTable, task: Hypotheses) -> jax.Array:
    """The CRPS ratio, the smoothed coverage of the 90% and 50% intervals, and the mean's RMSE."""
    prior = prior_for(table, task.traits)
    mean, sd = jnp.array([prior.normals[name] for name in NAMES]).T
    log_prior = -jnp.einsum("hpn,pn->h", task.sums, jnp.array([mean**2 / 2, -mean, 0 * mean + 0.5]) / sd**2)
    log_prior -= task.sums[:, 0] @ jnp.log(sd)
    mean, sd = jnp.array([prior.normals[name] for name in FUTURE]).T
    log_prior -= jnp.sum(((task.future - prior.by_smoothness * task.smoothness[:, None] - mean) / sd) ** 2, axis=1) / 2
    ratios = jnp.where(task.owners, (prior.power * task.evidence + log_prior - task.proposal)[:, None], -1e9)
    odds = task.forms @ jnp.array([prior.odds[name] for name in ODDS]) + task.shifts - 1e3 * ~task.owners.any(axis=0)
    forms = jax.nn.softmax(log_weights(jax.nn.logsumexp(ratios, axis=0), odds, prior.cap))
    weights = jax.nn.softmax(ratios, axis=0) @ forms
    off_centre = jnp.abs(weights @ task.pit - 0.5)
    held = [jax.nn.sigmoid((level / 2 - off_centre) / width).mean() for level, width in ((0.9, 0.008), (0.5, 0.02))]
    return jnp.array(
        [QUANTILE_CRPS * weights @ task.gram @ weights, *held, jnp.sqrt(jnp.mean((weights @ task.errors) ** 2) + 1e-4)]
    )


def as_table(free: PriorTable) -> PriorTable:
    return free | {"sd": {name: jnp.exp(value) for name, value in free["sd"].items()}}


def as_free(table: PriorTable) -> PriorTable:
    return table | {"sd": {name: np.log(value) for name, value in table["sd"].items()}}


@jax.jit
@jax.grad
def gradient(
    free: PriorTable, first: PriorTable, draws: list[Hypotheses], members: jax.Array, kinds: jax.Array
) -> jax.Array:
    """`members` (families, tasks) marks the tasks to learn from, and `kinds` the groups whose coverage counts."""
    ratio, *held, rmse = jnp.mean(jnp.array([jax.vmap(outcomes, (None, 0))(as_table(free), one) for one in draws]), 0).T
    log_ratio, kinds = jnp.log(jnp.hypot(ratio, 0.005)), kinds * members.any(axis=0)
    mean, within = (marks / jnp.maximum(marks.sum(axis=1, keepdims=True), 1) for marks in (members, kinds))
    loss = mean @ (log_ratio + LOSS_PENALTY * optax.huber_loss(jax.nn.relu(log_ratio - np.log(TOLERATED)), delta=0.5))
    loss += MEAN_SHARE * mean @ jnp.log(rmse)
    loss += FAILURE_PENALTY * mean @ jax.nn.sigmoid((log_ratio - np.log(FAILURE)) / 0.1)
    short = (0.9 - within @ held[0]) * kinds.any(axis=1)
    # Each kind counts as surely as its tasks are many, and an interval that holds too little is the worse fault.
    sure = kinds.sum(axis=1) / (kinds.sum(axis=1) + FEW_TASKS)
    off = short**2 + jax.nn.relu(short) ** 2 + (within @ held[1] - 0.5) ** 2 / 4
    miscovered = COVERAGE_PENALTY * sure @ off
    moved = {
        group: sum(jnp.sum((rows[name] - first[group][name]) ** 2) for name in rows) for group, rows in free.items()
    }
    # A scaling law's users read its error as a share of the loss, so there the large ratios count for more.
    sizes = draws[0].relative * members.any(axis=0)
    relative = RELATIVE_SHARE * jnp.log((sizes @ ratio + 1e-9) / (sizes.sum() + 1e-9))
    return SHARES @ loss + relative + miscovered + SD_PULL * moved.pop("sd") + PULL * sum(moved.values())


def kept(slopes: PriorTable, only: Sequence[str]) -> PriorTable:
    """Zero outside the priors named, if any are, and outside the kinds of data named, if any are.

    What a fleet adds to the priors is moved alone.
    """
    if FLEETS in only:
        return {
            group: {name: slope * (group == FLEETS) for name, slope in rows.items()} for group, rows in slopes.items()
        }
    names, columns = set(only) - set(COLUMNS), np.isin(COLUMNS, only)

    def own(name: str, slope: jax.Array) -> jax.Array:
        if not slope.ndim:  # It serves all kinds of data, so naming a kind does not move it.
            return slope * (name in names or not only)
        return slope * (name in names or not names) * (columns if columns.any() else 1)

    return {group: {name: own(name, slope) for name, slope in rows.items()} for group, rows in slopes.items()}


def descend(
    table: PriorTable, draws: list[Hypotheses], members: np.ndarray, kinds: np.ndarray, only: Sequence[str] = ()
) -> PriorTable:
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, STEPS, 0.1))
    free, first = jax.tree.map(jnp.array, (as_free(table), as_free(read(FIRST))))
    state, update = optimiser.init(free), jax.jit(optimiser.update)
    for _ in range(STEPS):
        change, state = update(kept(gradient(free, first, draws, members, kinds), only), state)
        free = jax.jit(optax.apply_updates)(free, change)
    return jax.tree.map(lambda value: np.round(np.array(value, float), 2), as_table(free))


def halfway(old: PriorTable, new: PriorTable) -> PriorTable:
    """The draws were made under the old priors, and flatter any that lie far from them."""
    return jax.tree.map(lambda first, second: np.round((first + second) / 2, 2), old, new)


def read(path: Any) -> PriorTable:
    return {
        group: {name: np.array(v) for name, v in rows.items()}
        for group, rows in tomllib.loads(path.read_text()).items()
    }


def write(table: PriorTable) -> None:
    lines = [LEARNED.read_text().split("\n\n")[0]]
    for group, rows in read(FIRST).items():
        lines.append("\n".join([f"[{group}]", *(f"{name} = {(table[group][name] + 0.0).tolist()}" for name in rows)]))
    LEARNED.write_text("\n\n".join(lines) + "\n")


def fold_of(task: tasks.Task) -> int:
    """Tasks from one data set share a fold: a scaling law's benchmark, a fleet's cuts, a record's origins, and
    the surfaces of one source."""
    if task.family in ("accelerated", "scaling", "map"):
        return zlib.crc32(SOURCES[task.name].encode()) % FOLDS
    parts = re.split(r"[|, ]", task.name)
    return zlib.crc32(parts[task.family in ("vision", "language")].encode()) % FOLDS


def kinds_of(groups: Sequence[str], each: Sequence[tasks.Task]) -> np.ndarray:
    """A mask for each kind of real task in a group, such as yearly series. A law's forecasts may well be too wide."""
    kinds = [f"{group} {task.family}" for group, task in zip(groups, each, strict=True)]
    real = {kind for kind, task in zip(kinds, each, strict=True) if not isinstance(task, Lawful)}
    return np.array(sorted(real))[:, None] == kinds


def summary(scores: np.ndarray, members: np.ndarray) -> pd.DataFrame:
    rows = []
    for name, own in zip(FAMILIES, members, strict=True):
        ratio, *held, _ = scores[own].T
        row = {
            "Family": name,
            "Ratio": np.exp(np.log(np.maximum(ratio, tasks.LEAST_RATIO)).mean()),
            "Worst": ratio.max(),
        }
        rows.append(
            row
            | {
                "Above 1.5": f"{np.mean(ratio > 1.5):.1%}",
                "90% held": f"{held[0].mean():.0%}",
                "50% held": f"{held[1].mean():.0%}",
            }
        )
    return pd.DataFrame(rows)


def quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def draw_all(found: list[Searched], table: PriorTable, seed: int, jobs: int) -> Hypotheses:
    drawn = Parallel(jobs)(delayed(quietly)(hypotheses, task, table, seed + at) for at, task in enumerate(found))
    return jax.tree.map(lambda *parts: jnp.array(np.stack(parts)), *drawn)


def scores_of(table: PriorTable, cached: Hypotheses) -> np.ndarray:
    return np.array(jax.jit(jax.vmap(outcomes, (None, 0)))(jax.tree.map(jnp.array, table), cached), float)


def refitted(table: PriorTable, task: tasks.Task) -> dict[str, Any]:
    """The suite's own score of a whole fit under these priors."""
    learned_table().update(table)
    return suite.attempt(suite.default, task)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="with 0, the priors are only cross-validated")
    parser.add_argument("--resume", action="store_true", help="start from the learned priors, and not the first")
    names = sorted({*COLUMNS, FLEETS, *(name for rows in read(FIRST).values() for name in rows)})
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        choices=names,
        metavar="NAME",
        help="move only these priors, for these kinds of data",
    )
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    family, each = zip(*((name, task) for name, load in FAMILIES.items() for task in load()), strict=True)
    members, folds = np.array(list(FAMILIES))[:, None] == family, np.array(list(map(fold_of, each)))
    found = Parallel(arguments.jobs)(delayed(quietly)(searched, task) for task in each)
    table, kinds = read(LEARNED if arguments.resume else FIRST), kinds_of(family, each)
    for at in range(max(arguments.rounds, 1)):
        # Two sets of draws are pooled, so that the descent gains less from the luck of either.
        draws = [draw_all(found, table, (2 * at + half) * len(found), arguments.jobs) for half in range(2)]
        if arguments.rounds:
            best = descend(table, draws, members, kinds, arguments.only)
            write(table := halfway(table, best))
            print(summary(scores_of(best, draws[0]), members).to_string(), flush=True)
    without = [descend(read(FIRST), draws, members & (folds != fold), kinds) for fold in range(FOLDS)]
    real = [at for at, name in enumerate(family) if name != "laws"]
    scores = pd.DataFrame(Parallel(arguments.jobs)(delayed(refitted)(without[folds[at]], each[at]) for at in real))
    scores.insert(0, "group", np.take(family, real))
    scores[suite.HELD_OUT].to_csv(suite.SCORES / "cross_validated.csv", index=False, float_format="%.4g")
    rows = [suite.summary_row(name, own) for name, own in scores.groupby("group", sort=False)]
    publish("priors", pd.DataFrame(rows).iloc[:, :6].rename(columns={"Method": "Family"}))


if __name__ == "__main__":
    main()
