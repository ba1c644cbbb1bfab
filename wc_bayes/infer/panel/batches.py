"""One pass over a batch of series. Given the shared curve they are independent, so batches may run anywhere.

Below, V is the covariance of a series' rings given the shared curve, W its inverse, and a is W times the residuals.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from wc_bayes.infer.panel.changes import best_changes
from wc_bayes.model.modal.priors import COEFFICIENT_SD
from wc_bayes.model.panel.process import half_inverses

# Numbers in the covariances of the series that are solved together.
BLOCK_SIZE = 2**17


class Common(NamedTuple):
    """What all the batches need.

    Attributes:
        kernels: (terms, rings, rings), for the terms that are no drivers. That of the `shocks` is not used.
        of_weight: The term of each of the drivers' columns.
        grouped: The groups' columns in the rings, without the drivers'. None if there are no groups.
        mean, root: The posterior of the shared curve and the pooled weights. Without one, each series stands alone.
    """

    kernels: np.ndarray
    shocks: int
    of_weight: np.ndarray
    grouped: np.ndarray | None
    mean: np.ndarray | None
    root: np.ndarray | None


class Batch(NamedTuple):
    """As in `Series`, with a first axis of series.

    Attributes:
        noise: The part of each ring's variance that grows with the noise's.
        steps: The first ring after each step, or one past the last ring.
        group_weights: The sum of those of its groups.
        rivals: (series, rings, links): its values on other links.
    """

    scales: np.ndarray
    multiple: np.ndarray
    gain: np.ndarray
    values: np.ndarray
    precision: np.ndarray
    noise: np.ndarray
    columns: np.ndarray
    steps: np.ndarray
    group_weights: np.ndarray
    rivals: np.ndarray

    def take(self, series: np.ndarray | slice) -> "Batch":
        return Batch._make(one[series] for one in self)


class Solved(NamedTuple):
    """For each series.

    Attributes:
        explained, freedom: For each term, a'Ka and trace(WK) at its scale. Their difference is the gradient in its log.
        information: The average information about those logs.
        pulls, diagonal: a, and the diagonal of W. Their ratio is a ring's error when it is left out.
        on_curve: The numerator and the denominator of its regression on the shared curve.
        step, step_gain, run, run_gain: As in `Changes`.
        present_gains: What each of its present steps gains.
        level: Its own level at the last date.
        group_information, group_pull: What it says of its groups' weights.
        rival_squares: The sum of squares of each rival's whitened values.
    """

    explained: np.ndarray
    freedom: np.ndarray
    information: np.ndarray
    pulls: np.ndarray
    diagonal: np.ndarray
    on_curve: np.ndarray
    step: np.ndarray
    step_gain: np.ndarray
    run: np.ndarray
    run_gain: np.ndarray
    present_gains: np.ndarray
    level: np.ndarray
    group_information: np.ndarray
    group_pull: np.ndarray
    rival_squares: np.ndarray


class Summed(NamedTuple):
    """What some series together say of the shared curve in each ring, and then of the pooled weights."""

    precision: np.ndarray
    pull: np.ndarray


class _Block(NamedTuple):
    """A few series at the `rings` in which any of them was seen.

    A series sees its multiple of the shared curve, and its gain times the weights of the `drivers` and the `grouped`
    columns. `values` are what its groups' present weights leave. `inverse` is W, with zeros where it was not seen.
    """

    batch: Batch
    rings: np.ndarray
    kernels: np.ndarray
    variances: np.ndarray
    steps: np.ndarray
    drivers: np.ndarray
    grouped: np.ndarray
    values: np.ndarray
    inverse: np.ndarray


def sum_batch(common: Common, batch: Batch) -> Summed:
    n_rings, width = batch.values.shape[1], len(common.of_weight)
    found = Summed(np.zeros((n_rings + width,) * 2), np.zeros(n_rings + width))
    for block in _blocks(common, batch):
        multiple, rings, on_drivers = block.batch.multiple, block.rings, block.inverse @ block.drivers
        among = (slice(n_rings),) * 2 if len(rings) == n_rings else np.ix_(rings, rings)
        found.precision[among] += np.tensordot(multiple**2, block.inverse, 1)
        found.precision[rings, n_rings:] += np.tensordot(multiple, on_drivers, 1)
        found.precision[n_rings:, n_rings:] += np.sum(block.drivers.mT @ on_drivers, axis=0)
        pulls = (block.inverse @ block.values[..., None])[..., 0]
        found.pull[rings] += multiple @ pulls
        found.pull[n_rings:] += np.einsum("sr,srw->w", pulls, block.drivers)
    found.precision[n_rings:, :n_rings] = found.precision[:n_rings, n_rings:].T
    return found


def solve_batch(common: Common, batch: Batch) -> Solved:
    return joined(_solved(common, block) for block in _blocks(common, batch))


def joined(parts: Iterable[Solved]) -> Solved:
    return Solved._make(map(np.concatenate, zip(*parts, strict=True)))


def _blocks(common: Common, whole: Batch) -> Iterator[_Block]:
    n_rings, n_terms = whole.values.shape[1], len(common.kernels)
    size, rings, kernels = max(BLOCK_SIZE // n_rings**2, 1), np.arange(n_rings), common.kernels
    for batch in (whole.take(slice(at, at + size)) for at in range(0, len(whole.values), size)):
        if not np.array_equal(rings, rings := np.flatnonzero(batch.precision.any(axis=0))):
            kernels = common.kernels if len(rings) == n_rings else common.kernels[:, rings[:, None], rings]
        columns, variances, steps = (
            batch.columns[:, rings],
            batch.scales**2,
            1.0 * (rings[:, None] >= batch.steps[:, None]),
        )
        variances[:, common.shocks] = 0
        design = np.concatenate([columns * batch.scales[:, None, common.of_weight], COEFFICIENT_SD * steps], axis=2)
        inverse = _inverses(variances[:, :n_terms], kernels, design, batch.precision[:, rings])
        drivers, grouped = batch.gain[:, None, None] * columns, columns[..., :0]
        if common.grouped is not None:
            grouped = np.concatenate([batch.gain[:, None, None] * common.grouped[rings], drivers], axis=2)
        values = batch.values[:, rings] - (grouped @ batch.group_weights[..., None])[..., 0]
        yield _Block(batch, rings, kernels, variances, steps, drivers, grouped, values, inverse)


def _inverses(variances: np.ndarray, kernels: np.ndarray, design: np.ndarray, precision: np.ndarray) -> np.ndarray:
    total, seen = np.tensordot(variances, kernels, 1), precision > 0
    if design.any():
        total += design @ design.mT
    if not seen.all():
        total *= seen[:, :, None] & seen[:, None]
    np.einsum("sii->si", total)[...] += 1 / np.where(seen, precision, 1)
    half = half_inverses(total)
    np.matmul(half.mT, half, out=total)
    np.einsum("sii->si", total)[...] *= seen
    return total


def _solved(common: Common, block: _Block) -> Solved:
    batch, rings, inverse, steps, grouped = block.batch, block.rings, block.inverse, block.steps, block.grouped
    count, n_rings = batch.values.shape
    rivals, on_groups = batch.rivals[:, rings], inverse @ grouped
    rival_squares, group_information = np.sum(rivals * (inverse @ rivals), axis=1), grouped.mT @ on_groups
    pulls, on_curve, left = _given_shared(common, block)
    pushed, traces = _of_terms(common, block, pulls, left)
    changes = best_changes(left, pulls, batch.precision[:, rings] > 0)
    jumps, unknown = (pulls[:, None] @ steps)[:, 0], 1 - COEFFICIENT_SD**2 * np.sum(steps * (left @ steps), axis=1)
    at_rings = np.zeros((2, count, n_rings))
    at_rings[..., rings] = pulls, np.einsum("sii->si", left)
    return Solved(
        explained=(pushed @ pulls[..., None])[..., 0],
        freedom=traces,
        information=2 * pushed @ left @ pushed.mT,
        pulls=at_rings[0],
        diagonal=at_rings[1],
        on_curve=on_curve,
        step=rings[changes.step],
        step_gain=changes.step_gain,
        run=np.append(rings, n_rings)[changes.run],
        run_gain=changes.run_gain,
        present_gains=(COEFFICIENT_SD * jumps) ** 2 / np.maximum(unknown, 1e-12) / 2,
        level=block.variances[:, 0] * pulls.sum(axis=1) + COEFFICIENT_SD**2 * jumps.sum(axis=1),
        group_information=group_information,
        group_pull=(pulls[:, None] @ grouped + batch.group_weights[:, None] @ group_information)[:, 0],
        rival_squares=rival_squares,
    )


def _given_shared(common: Common, block: _Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a, `Solved.on_curve`, and W once the shared curve is as uncertain as the other series leave it."""
    inverse, multiple = block.inverse, block.batch.multiple[:, None]
    pulls, n_rings = (inverse @ block.values[..., None])[..., 0], block.batch.values.shape[1]
    if common.mean is None or common.root is None:
        return pulls, np.zeros((len(pulls), 2)), inverse
    curve, root, on_drivers = common.mean[block.rings], common.root[block.rings], inverse @ block.drivers
    on_root, of_curve = inverse @ root, inverse @ curve
    pulls -= on_drivers @ common.mean[n_rings:]
    on_curve = np.column_stack([pulls @ curve, of_curve @ curve + on_root.reshape(len(pulls), -1) @ root.ravel()])
    on_root *= multiple[..., None]
    if on_drivers.size:
        on_root += on_drivers @ common.root[n_rings:]
    inverse -= on_root @ on_root.mT
    return pulls - multiple * of_curve, on_curve, inverse


def _of_terms(common: Common, block: _Block, pulls: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each term at its scale: its kernel times a, and the trace of its kernel times W."""
    kernels, variances, columns = block.kernels, block.variances, block.batch.columns[:, block.rings]
    of_term = 1.0 * (common.of_weight == np.arange(variances.shape[1])[:, None])
    pushed = of_term @ (columns * (pulls[:, None] @ columns)).mT
    traces = np.sum(columns * (inverse @ columns), axis=1) @ of_term.T
    pushed[:, : len(kernels)] = (kernels @ pulls.T).transpose(2, 0, 1)
    traces[:, : len(kernels)] = inverse.reshape(len(pulls), -1) @ kernels.reshape(len(kernels), -1).T
    pushed, traces, noise = variances[..., None] * pushed, variances * traces, block.batch.noise[:, block.rings]
    pushed[:, common.shocks], traces[:, common.shocks] = noise * pulls, np.einsum("si,sii->s", noise, inverse)
    return pushed, traces
