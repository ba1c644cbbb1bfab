"""When linearised uncertainty is safe, and when it misleads: against SVI, and against NUTS where that applies."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from inference.results import publish
from wc_bayes import FitWarning, WeightCaster
from wc_bayes.analysis import compare_methods

PAPER = {"recurrence": "matrix", "loss": "paper", "anchor": "min"}
# Each case is (rows, noise, settings), on a saturating curve trained on [0, 10] and tested on [10, 20].
CASES: dict[str, tuple[int, float, dict[str, Any]]] = {
    "default, 20 rows": (20, 0.2, {}),
    "default, 150 rows": (150, 0.2, {}),
    "default, 2,000 clean rows": (2000, 0.01, {}),
    "matrix, line": (150, 0.2, {"recurrence": "matrix"}),
    "matrix, network": (150, 0.2, {"recurrence": "matrix", "base_model": "mlp"}),
    "matrix, line, paper's loss": (150, 0.2, PAPER),
    "matrix, network, paper's loss": (150, 0.2, PAPER | {"base_model": "mlp"}),
}


def main() -> None:
    warnings.simplefilter("ignore", FitWarning)
    rows = []
    for name, (count, noise, settings) in CASES.items():
        generator = np.random.default_rng(0)
        x, test = np.linspace(0, 10, count)[:, None], np.linspace(10.05, 20, 200)[:, None]
        y, truth = (2 * np.sqrt(part[:, 0] + 1) + generator.normal(0, noise, len(part)) for part in (x, test))
        nuts = not settings.keys() - {"recurrence"}
        table = compare_methods(WeightCaster(**settings).fit(x, y), test, truth, nuts=nuts, bins=[0, 0.25, 1])
        for method, part in table.groupby("method", sort=False):
            overall, near, far = (row for _, row in part.iterrows())
            rows.append(
                {"Case": name, "Method": method, "Width, near": near["width"], "Width, far": far["width"]}
                | {
                    "90% held": f"{overall['coverage']:.0%}",
                    "CRPS": overall["crps"],
                    "Log density": overall["log_density"],
                }
            )
    publish("linearisation", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
