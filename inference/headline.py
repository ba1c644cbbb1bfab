"""The README's table, from the scores that `inference.priors` and `inference.panel_priors` cross-validate.

Each line sets those beside the best of the other methods that were scored on all of the same tasks.
"""

import numpy as np
import pandas as pd

from inference.results import publish
from inference.suite import RECORDED, SCORES
from inference.suite_peers import LABELS

KINDS = {
    "Tables of all sorts, from R's data sets": ["tables"],
    "Yearly to monthly business series": ["series", "more_series"],
    "Scaling laws, assays, growth and wear curves": ["curves", "more_curves"],
    "Many units, each measured as it ages": ["fleets", "more_fleets"],
    "Hourly to weekly logs, such as load or traffic": ["records"],
    "Many related series, such as sales by store": ["panels", "more_panels"],
    "Accelerated tests and engineering maps": ["surfaces"],
}
TASK = ["group", "family", "task"]


def geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean(skipna=False)))


def line(kind: str, ours: pd.DataFrame, peers: pd.DataFrame) -> dict[str, object]:
    each = {name: ours.merge(own, on=TASK, suffixes=("", "_peer")) for name, own in peers.groupby("method")}
    whole = {name: both for name, both in each.items() if len(both) == len(ours)}
    best = min(whole, key=lambda name: geometric_mean(whole[name]["ratio_peer"]))
    both = whole[best]
    return {
        "Data": kind,
        "Tasks": len(both),
        "Best other method": LABELS[str(best)],
        "Error: ours, theirs": f"{geometric_mean(both['ratio']):.2f}, {geometric_mean(both['ratio_peer']):.2f}",
        "90% interval holds: ours, theirs": f"{both['cover90'].mean():.0%}, {both['cover90_peer'].mean():.0%}",
        "Tasks that we lose": f"{(both['ratio'] > both['ratio_peer']).mean():.0%}",
    }


def main() -> None:
    ours, peers = pd.concat(map(pd.read_csv, sorted(SCORES.glob("cross_validated*.csv")))), pd.read_csv(RECORDED)
    publish("headline", pd.DataFrame(line(kind, ours[ours["group"].isin(own)], peers) for kind, own in KINDS.items()))


if __name__ == "__main__":
    main()
