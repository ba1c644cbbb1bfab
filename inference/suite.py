"""The default settings on real extrapolation tasks."""

import argparse

import pandas as pd

from inference.results import show
from inference.tasks import GROUPS, LEVELS, score, summarise
from wc_bayes import WeightCaster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=GROUPS)
    scores = [
        score(task, WeightCaster().fit(task.x_train, task.y_train).predict_quantiles(task.x_test, LEVELS))
        for task in GROUPS[parser.parse_args().group]()
    ]
    show(summarise(pd.DataFrame(scores)).to_frame().T)


if __name__ == "__main__":
    main()
