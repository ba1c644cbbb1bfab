"""The `wc-bayes` command."""

from wc_bayes.cli.entry import main, run

__all__ = ["main", "run"]
