"""Joint draws at many rows, a block of draws at a time, so that memory does not grow with draws times rows."""

from collections.abc import Iterator

import numpy as np

from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.rings import Points

# The fewest and the most draws, and the numbers drawn in all that decide between them.
DRAWS, BUDGET = (400, 4000), 2 * 10**7
# Numbers drawn at once.
BLOCK_SIZE = 2**22


def draws_for(rows: int) -> int:
    return int(np.clip(BUDGET / max(rows, 1), *DRAWS))


def block_sizes(fitted: Fitted, points: Points, draws: int, least: int = 1) -> list[int]:
    """How many draws each block has. A monotone curve is drawn on a grid, which may be larger than the rows."""
    rows = len(points.u) if fitted.monotone is None else int(np.prod(fitted.monotone.grid(points, 1).shape))
    count = max(BLOCK_SIZE // (rows * len(fitted.output_names)), least)
    return [len(block) for block in np.array_split(np.arange(draws), -(-draws // count))]


def in_blocks(
    fitted: Fitted, points: Points, draws: int, generator: np.random.Generator, *, noise: bool
) -> Iterator[np.ndarray]:
    """Each block is (some draws, rows, outputs), and holds whole paths."""
    for size in block_sizes(fitted, points, draws):
        yield fitted.sample_at(points, size, generator, noise=noise)
