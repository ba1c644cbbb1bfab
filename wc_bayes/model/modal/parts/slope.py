"""A straight line in one input. With the scope "group", it is a random slope for each level of a category."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wc_bayes.model.modal.parts.base import Input, Label, Part
from wc_bayes.model.rings import Array, Points

if TYPE_CHECKING:
    from wc_bayes.model.modal.form import Form
    from wc_bayes.model.modal.specification import Specification


@dataclass(frozen=True, eq=False)
class Slope(Part):
    """It is zero in the middle of the data, and goes on straight past them."""

    input: Input

    @classmethod
    def offered(cls, form: "Form", spec: "Specification", points: Points) -> Iterator[tuple[Part, str]]:
        """Where there are categories and one input that is no date, since a category may change a rate.

        One that is constant within a fleet's units does so as a treatment.
        """
        if (
            form.offsets
            and len(spec.anchors) == 1
            and len(spec.fixed_features) < spec.n_offsets
            and not (spec.formula or spec.timed)
        ):
            yield cls(spec.lead), "group"

    @property
    def size(self) -> int:
        return 1

    @property
    def label(self) -> Label:
        return Label("slope in", (self.input,))

    @property
    def priors(self) -> dict[str, str]:
        return {"sd": "group_slope"}

    def columns(self, points: Points) -> np.ndarray:
        return points.u[:, [self.input]]

    def kernels(self, profile: Array) -> dict[str, Array]:
        return {"sd": np.eye(1)}
