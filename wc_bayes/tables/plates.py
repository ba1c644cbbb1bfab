"""A column over which a formula has a plate is a category, even if its labels are numbers."""

from typing import Any

from wc_bayes.model.formula_sites import plated_columns
from wc_bayes.tables.columns import Schema, as_frame, is_dask


def with_plates_as_labels(formula: Any, x: Any) -> Any:
    """`x` is the argument of `fit`, and `formula` is the setting `trend`."""
    if not callable(formula) or not (plated := plated_columns(formula)):
        return x
    x = x if is_dask(x) and x.ndim == 2 else as_frame(x)
    names = Schema.of(x._meta if is_dask(x) else x, "x").names
    return x.astype({column: "category" for column, name in zip(x.columns, names, strict=True) if name in plated})
