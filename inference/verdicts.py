"""How often the report's verdict says yes when the intervals hold, and no when they fail."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from inference.questions import MONTH, shops
from inference.results import publish
from wc_bayes import DataWarning, FitWarning, WeightCaster
from wc_bayes.analysis.axis import Axis
from wc_bayes.analysis.backtests import QUICK_ORIGINS, rolling_backtest
from wc_bayes.analysis.chance import Chance
from wc_bayes.analysis.new_rows import new_rows, read_test
from wc_bayes.analysis.new_rows_verdict import judge_new_rows
from wc_bayes.analysis.scores import covered
from wc_bayes.analysis.verdict import judge, weigh_end
from wc_bayes.fitting.fitted import fitted_state

ROWS, LEVEL = 128, 0.9
KNOWN_RUNS, FITTED_RUNS, WATCHED_RUNS = 400, 12, 40
X = np.linspace(0, 1, ROWS)
# Each takes standard normal noise. The last three change in a way that no earlier row foretells.
CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "a noisy line": lambda noise: 10 * X + noise,
    "a random walk with drift": lambda noise: np.cumsum(0.3 + noise),
    "a cycle on a fading slope": lambda noise: 20 * np.sqrt(X + 0.2) + 4 * np.sin(50 * X) + noise,
    "a line that breaks at 85%": lambda noise: 10 * X + 200 * np.maximum(X - 0.85, 0) + noise,
    "a line that jumps by 8 sds at 75%": lambda noise: 10 * X + 8 * (X > 0.75) + noise,
    "noise that grows sixfold at 75%": lambda noise: 10 * X + noise * np.where(X > 0.75, 6, 1),
}
# What the new sales are multiplied by, given which rows are of one series and which are of the last eleven days.
CHANGES: dict[str, Callable[[pd.Series, pd.Series], pd.Series]] = {
    "nothing changes": lambda one, late: 1 + 0 * one,
    "one series falls by 40% for the last eleven days": lambda one, late: 1 - 0.4 * (one & late),
    "all series fall by 10%": lambda one, late: 0.9 + 0 * one,
    "all series fall by 25%": lambda one, late: 0.75 + 0 * one,
}


def known_verdict(width: float, walk: bool, generator: np.random.Generator) -> str:
    """The verdict on a forecaster who knows the process, and states `width` times its true spread."""
    noise, cuts = generator.standard_normal(ROWS), []
    y = np.cumsum(noise) if walk else noise
    for origin in np.linspace(ROWS / 2, ROWS, QUICK_ORIGINS[0], endpoint=False).astype(int) - 1:
        later = np.arange(origin + 1, ROWS)
        scores = (y[later] - y[origin]) / np.sqrt(later - origin) if walk else y[later]
        columns = {"origin": origin, "distance": later - origin, "y": y[later], "pit": special.ndtr(scores / width)}
        cuts.append(pd.DataFrame(columns, later))
    end = weigh_end(pd.concat(cuts).assign(input="x", side="upper", lower=np.nan, crps=1, line_crps=1), None, LEVEL)
    return "failed" if end.failure else "held" if end.held else "unclear"


def fitted_verdict(y: np.ndarray) -> str:
    model = WeightCaster(progress=False).fit(X[:, None], y)
    fitted = fitted_state(model)
    return judge(fitted, rolling_backtest(model, Axis.named(fitted, None), ["upper"], LEVEL), "y").status


def watched(case: str, seed: int) -> tuple[str, bool, bool]:
    """The verdict on a month of new sales; whether it names the changed series; and whether the rows' coverage lies in
    the range of chance that they themselves suggest."""
    table = shops(np.random.default_rng(seed), 0.9, 0.05)
    past, new = (table[(table["day"] >= MONTH.start_time) == later] for later in (False, True))
    inputs, changed = ["day", "store", "item", "price"], (new["store"] == 1) & (new["item"] == 2)
    model = WeightCaster(unit=["store", "item"], progress=False).fit(past[inputs], past["sold"])
    axis, sold = Axis.named(fitted_state(model), None), new["sold"] * CHANGES[case](changed, new["day"].dt.day > 20)
    scored = new_rows(axis, read_test(axis, (new, sold)), 0, 0, LEVEL)
    assert scored is not None
    found, (low, high) = judge_new_rows(scored, "sold"), Chance(scored.rows).coverage(np.array([LEVEL]))[0]
    named = found.units["1 / 2"].finding == "failed"
    return found.verdict.status, named, bool(low <= covered(scored.rows, LEVEL).mean() <= high)


def shares(verdicts: list[str]) -> dict[str, str]:
    titles = {"held": "Held", "unclear": "Not settled", "failed": "Failed"}
    return {title: f"{verdicts.count(status) / len(verdicts):.0%}" for status, title in titles.items()}


def main() -> None:
    warnings.simplefilter("ignore", FitWarning)
    warnings.simplefilter("ignore", DataWarning)
    generator, rows = np.random.default_rng(0), []
    for walk in (False, True):
        for width in (1, 0.7, 0.5, 0.33):
            coverage = 2 * special.ndtr(width * special.ndtri((1 + LEVEL) / 2)) - 1
            found = [known_verdict(width, walk, generator) for _ in range(KNOWN_RUNS)]
            errors = "a random walk" if walk else "independent"
            rows.append({"Errors": errors, "The intervals truly hold": f"{coverage:.0%}"} | shares(found))
    publish("verdicts known", pd.DataFrame(rows), f"{KNOWN_RUNS} runs each, of {ROWS} rows.")
    rows = [
        {"Data": name} | shares([fitted_verdict(curve(generator.standard_normal(ROWS))) for _ in range(FITTED_RUNS)])
        for name, curve in CURVES.items()
    ]
    publish("verdicts fitted", pd.DataFrame(rows), f"{FITTED_RUNS} runs each, of {ROWS} rows.")
    rows = []
    for case in CHANGES:
        verdicts, named, by_chance = zip(*(watched(case, seed) for seed in range(WATCHED_RUNS)), strict=True)
        more = {"That series fails": f"{np.mean(named):.0%}", "In the plots' range": f"{np.mean(by_chance):.0%}"}
        rows.append({"In the new month": case} | shares(list(verdicts)) | more)
    publish("verdicts watched", pd.DataFrame(rows), f"{WATCHED_RUNS} runs each, of 12 daily series.")


if __name__ == "__main__":
    main()
