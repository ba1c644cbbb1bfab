"""The paper's Table 1 and its figure of fits, and an ablation of the AirQuality recipe, over five seeds."""

import argparse

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from inference.peers import Method, available_peers, ours
from inference.results import DOCS, IMAGES, RECIPES, publish
from wc_bayes import load_air_quality, make_cosine
from wc_bayes.files.examples import split_air_quality
from wc_bayes.report.rendering import COLOURS, GREY
from wc_bayes.settings import read_recipe

SEEDS, OTHER_SEEDS = range(5), range(5, 10)
LEVELS = np.array([stats.norm.cdf(-2), 0.05, 0.95, stats.norm.cdf(2)])
GRID_ROWS = 400
RECIPE_FILES = {"Cosine": "paper_cosine.toml", "AirQuality": "paper_air_quality.toml"}
# MSE inside and beyond the training range, from Table 1 of arXiv:2602.13550.
PUBLISHED = {
    "Cosine": {
        "Paper's recipe": "0.00190, 0.3502",
        "GP": "0.00002, 1.3973",
        "MLP": "0.00021, 2.3672",
        "Engression": "0.50802, 1.3240",
    },
    "AirQuality": {
        "Paper's recipe": "0.3484, 0.1381",
        "GP": "0.3203, 0.7053",
        "MLP": "0.3175, 0.2284",
        "Engression": "0.3240, 0.1603",
    },
}
# Each is one change to the AirQuality recipe. A random start has its own scale of steps, and so its own default rate.
ABLATIONS: dict[str, dict[str, object]] = {
    '`sd_transform="softplus"`': {"sd_transform": "softplus"},
    '`matrix_init="random"`, at its default rate': {"matrix_init": "random", "learning_rate": None},
    "`extra_dimensions=4`": {"extra_dimensions": 4},
    '`fit_at="mean"`': {"fit_at": "mean"},
    "`batch_size=None`, on ring sums": {"batch_size": None},
    "`steps=10_000`": {"steps": 10_000},
    "`steps=40_000`": {"steps": 40_000},
}

Split = tuple[pd.DataFrame, pd.DataFrame]


def run(method: Method, split: Split, recipe: dict, seed: int) -> tuple[dict[str, float], np.ndarray]:
    """Scores, and the mean and 2-sigma band on a grid."""
    train, both = split[0], pd.concat(split, keys=["inside", "beyond"])
    grid = np.linspace(both["x"].min(), both["x"].max(), GRID_ROWS)
    mean, quantiles = method(
        train[["x"]].to_numpy(), train["y"].to_numpy(), np.r_[both["x"], grid][:, None], LEVELS, seed
    )
    anchor = train["x"].min() if recipe["anchor"] == "min" else train["x"].mean()
    width = (train["x"] - anchor).abs().max() / recipe["n_rings"]
    both["ring"] = (both["x"] - anchor).abs() // width
    both["error"] = (both["y"] - mean[:-GRID_ROWS]) ** 2
    both["held"] = both["y"].between(*quantiles[:-GRID_ROWS, 1:3].T)
    scores = {f"{name.title()}, pooled": both.loc[name, "error"].mean() for name in ("inside", "beyond")}
    for name in ("inside", "beyond"):
        scores[f"{name.title()}, per ring"] = both.loc[name].groupby("ring")["error"].mean().mean()
    scores["90% held beyond"] = both.loc["beyond", "held"].mean()
    return scores, np.array([grid, mean[-GRID_ROWS:], *quantiles[-GRID_ROWS:, [0, 3]].T])


def over_seeds(method: Method, splits: dict[int, Split], recipe: dict) -> tuple[pd.DataFrame, np.ndarray]:
    """A row of scores for each seed's split, and the first seed's band."""
    found = Parallel(n_jobs=-1)(delayed(run)(method, split, recipe, seed) for seed, split in splits.items())
    return pd.DataFrame([scores for scores, _ in found]), found[0][1]


def ablation(air: Split) -> pd.DataFrame:
    """The AirQuality recipe on two sets of seeds, and then with one setting changed at a time."""
    recipe, rows = read_recipe(RECIPES / RECIPE_FILES["AirQuality"]), []
    runs: list[tuple[str, dict, range]] = [("None", {}, SEEDS), ("None, on five other seeds", {}, OTHER_SEEDS)]
    runs += [(name, change, SEEDS) for name, change in ABLATIONS.items()]
    for name, change, seeds in runs:
        scores = over_seeds(ours(**recipe | change), dict.fromkeys(seeds, air), recipe)[0]
        medians = scores[["Inside, per ring", "Beyond, per ring"]].median()
        each = ", ".join(f"{score:.3g}" for score in scores["Beyond, per ring"])
        rows.append({"Change": name, **medians.to_dict(), "Beyond, for each seed": each})
    return pd.DataFrame(rows)


def draw(ax: Axes, data: str, name: str, split: Split, band: np.ndarray) -> None:
    grid, mean, lower, upper = band
    for part, colour in zip(split, (GREY, COLOURS[1]), strict=True):
        ax.scatter(part["x"], part["y"], 2, colour, alpha=0.4, lw=0)
    ax.fill_between(grid, lower, upper, color=COLOURS[0], alpha=0.25, lw=0)
    ax.plot(grid, mean, color=COLOURS[0], lw=1)
    ax.set(title=f"{data}: {name}", ylim=(-3, 3) if data == "Cosine" else (-4, 6))


def published_rows(data: str) -> list[dict[str, str]]:
    """The table as the docs have it now."""
    block = (DOCS / "paper.md").read_text("utf-8").partition(f"<!-- {data} -->\n")[2].partition("\n\n")[0]
    names, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines())
    return [dict(zip(names, row, strict=True)) for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("air_quality", nargs="?", help="AirQualityUCI.csv; downloaded if not given")
    parser.add_argument("--ours", action="store_true", help="keep the other methods' rows")
    parser.add_argument("--ablation", action="store_true", help="change one setting of the AirQuality recipe at a time")
    arguments = parser.parse_args()
    air = split_air_quality(load_air_quality(arguments.air_quality))
    if arguments.ablation:
        publish("ablation", ablation(air))
        return
    peers, figure = {} if arguments.ours else available_peers(), Figure((10, 5.2), layout="constrained")
    for data, axes in zip(RECIPE_FILES, figure.subplots(2, 3, sharey="row"), strict=True):
        recipe, rows = read_recipe(RECIPES / RECIPE_FILES[data]), []
        methods = {"Default": ours(), "Matrix, at its defaults": ours(recurrence="matrix")}
        methods["Paper's recipe"] = ours(**recipe)
        if recipe["anchor"] == "centre":
            methods["The recipe, anchored at the mean"] = ours(**recipe | {"anchor": "mean"})
        panels = dict(zip(methods, axes, strict=False))
        splits = {seed: make_cosine(random_state=seed) if data == "Cosine" else air for seed in SEEDS}
        for name, method in (methods | peers).items():
            scores, band = over_seeds(method, splits, recipe)
            cells = {column: f"{v.median():.3g} ({v.min():.2g}–{v.max():.2g})" for column, v in scores.items()}
            rows.append({"Method": name, **cells, "Published: inside, beyond": PUBLISHED[data].get(name, "")})
            if name in panels:
                draw(panels[name], data, name, splits[0], band)
        if arguments.ours:
            rows += [row for row in published_rows(data) if row["Method"] not in methods]
        publish(data, pd.DataFrame(rows))
    figure.savefig(IMAGES / "paper.png", dpi=90)


if __name__ == "__main__":
    main()
