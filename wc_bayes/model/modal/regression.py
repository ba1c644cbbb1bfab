"""A form with its sufficient statistics: a Gaussian linear model, given the dynamics. All the trends share it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.form import Form
from wc_bayes.model.modal.marginal import N_PARAMETERS, N_SHAPES, Marginal, bounded
from wc_bayes.model.modal.parts.base import FIXED
from wc_bayes.model.modal.parts.chain import Chain
from wc_bayes.model.modal.parts.local import LocalPart, Solved
from wc_bayes.model.modal.parts.own_trend import OwnTrend, Seen
from wc_bayes.model.modal.sums import Sums

# The belief that a standardised target has the scale 1 is worth this many rows; for classes it is certain.
SCALE_ROWS, KNOWN_SCALE_ROWS = 1.0, 1e10
# A direction in which the rows say less than this, beside the best known one, is rounding.
LEAST_INFORMATION = 1e-11
# Numbers in the matrices of the draws that are smoothed at once.
BLOCK_SIZE = 2**16

# The place of its size among the dynamics, or None for a fixed one; the weights that it is over; and the matrix.
Kernel = tuple[int | None, slice, np.ndarray]


@dataclass(frozen=True, eq=False)
class Regression:
    """`top` and `height` are the largest y and the range of y, as arguments of a logarithmic link's exponential."""

    form: Form
    sums: Sums
    known_scale: bool = False
    top: float = 0.0
    height: float = 1.0

    @cached_property
    def kernels(self) -> list[Kernel]:
        form = self.form
        return [
            (None if name == FIXED else form.slots(part)[name], form.weights_of(part), block)
            for part in form.parts
            for name, block in part.kernels(form.noise.wander_profile).items()
            if part.size
        ]

    @cached_property
    def ridge(self) -> np.ndarray:
        return np.concatenate([part.ridge() for part in self.form.parts])

    @cached_property
    def local(self) -> Solved | None:
        part = self.form.first(LocalPart)
        return None if part is None else part.solve(self.sums, self.form.noise)

    @cached_property
    def unseen(self) -> Solved | None:
        """The local part before any rows."""
        part = self.form.first(LocalPart)
        return None if part is None else part.solve(Sums._make(0 * one for one in self.sums), self.form.noise)

    @cached_property
    def formula(self) -> Seen | None:
        form, part = self.form, self.form.first(OwnTrend)
        return None if part is None else Seen.of(part, self.root[:, form.weights_of(part)], form.slots(part))

    @property
    def root(self) -> np.ndarray:
        """R, (observations, weights)."""
        return self._reduced[0]

    @cached_property
    def marginal(self) -> Marginal:
        (root, z, sums), form, chains = self._reduced, self.form, self.form.all(Chain)
        size, width = len(z), max(len(chain.rings.borders) for chain in chains)
        # Censored rows weigh less than 1, but each observation that they add is a whole one.
        sums = sums._replace(n_rows=max(sums.n_rows, size))
        seen = [(slot, half @ root[:, own].T) for (slot, own, _), half in zip(self.kernels, self._seen, strict=True)]
        sizes, blocks = zip(*(pair for pair in seen if pair[0] is not None), strict=True)
        levels = np.zeros((len(chains), size, width))
        offset, share = np.zeros((2, len(chains), width))
        for at, chain in enumerate(chains):
            borders = chain.rings.borders
            levels[at, :, : len(borders)] = root[:, form.weights_of(chain)][:, chain.levels]
            offset[at, : len(borders)] = borders - chain.anchor
            widths = np.gradient(borders)
            share[at, : len(borders)] = widths / widths.sum()
        prior_count = KNOWN_SCALE_ROWS if self.known_scale else SCALE_ROWS
        # The normalising constant of Student's t.
        constant = special.gammaln(sums.n_rows / 2) - special.betaln(sums.n_rows / 2, prior_count / 2)
        # A chain with fewer slots than some trend needs is never given that trend, so they may be repeated.
        parameters = [np.resize([form.slots(one)[name] for name in one.parameters], N_PARAMETERS) for one in chains]
        return Marginal(
            z=z,
            real=np.ones(size),
            kernels=np.array(blocks),
            sizes=np.array(sizes),
            fixed=sum((block for slot, block in seen if slot is None), self._seen_ridge @ root.T),
            levels=levels,
            offset=offset,
            share=share,
            anchor=np.array([chain.anchor for chain in chains]),
            trend_sizes=np.array([form.slots(chain)["size"] for chain in chains]),
            parameters=np.array(parameters),
            # Below a few rounding errors of the sums, what is left means nothing.
            rest=np.float64(max(sums.yy - z @ z, 1e-14 * self.sums.yy) * (sums.n_rows > size)),
            n_rest=np.float64(max(sums.n_rows - size, 0)),
            n_rows=np.float64(sums.n_rows),
            prior_count=np.float64(prior_count),
            constant=np.float64(constant - sums.n_rows / 2 * np.log(np.pi * prior_count) + sums.log_slope),
        )

    def foreseeing(self, form: Form) -> "Regression":
        """With a form that differs only in what it predicts, so the copy keeps what has been computed."""
        copy = replace(self, form=form)
        vars(copy).update(vars(self) | vars(copy))
        return copy

    @cached_property
    def placing(self) -> tuple[np.ndarray, np.ndarray]:
        """From each chain's levels and states to the weights: (chains, weights, borders or shapes)."""
        form, chains = self.form, self.form.all(Chain)
        levels = np.zeros((len(chains), form.n_weights, max(len(chain.rings.borders) for chain in chains)))
        states = np.zeros((len(chains), form.n_weights, N_SHAPES))
        for at, chain in enumerate(chains):
            levels[at, form.weights_of(chain)][chain.levels] = np.eye(len(chain.rings.borders), levels.shape[2])
            states[at, form.weights_of(chain)][chain.states] = np.eye(chain.n_states, N_SHAPES)
        return levels, states

    def trend_factor(self, trend: np.ndarray, dynamics: np.ndarray) -> np.ndarray:
        """(..., weights, chains times shapes): the trend's independent effects on the weights."""
        levels, states = self.marginal.trend_weights(trend, dynamics)
        effects = (self.placing[0] @ levels + self.placing[1] * states[..., None, :]).swapaxes(-3, -2)
        return effects.reshape(*effects.shape[:-2], -1)

    def prior_covariance(self, dynamics: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """K, for the dynamics and their `trend_factor`, or for a stack of those."""
        return self._prior(np.exp(2 * bounded(dynamics)), factor, np.arange(self.form.n_weights))

    def smooth(
        self,
        trend: np.ndarray,
        dynamics: np.ndarray,
        columns: np.ndarray | slice = slice(None),
        known: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Kalman smoother's Gaussian for each of a stack of dynamics, with `known` as the weights' prior means.

        Returns the means of all the weights, the covariances of these rising `columns` over the squared scale, and
        the scales.
        """
        marginal, root, count = self.marginal, self.root, len(dynamics)
        factors, variances = self.trend_factor(trend, dynamics), np.exp(2 * bounded(dynamics))
        left, columns = (
            marginal.z - np.broadcast_to(known, (count, root.shape[1])) @ root.T,
            np.arange(len(root.T))[columns],
        )
        solved, covariances = np.empty_like(left), np.empty((count, len(columns), len(columns)))
        step = max(BLOCK_SIZE // root.size, 1)
        for draws in (slice(start, start + step) for start in range(0, count, step)):
            seen, factor = root @ factors[draws], factors[draws][:, columns]
            # R K and K at the columns, a kernel at a time.
            crosses, covariances[draws] = seen @ factor.mT.copy(), self._prior(variances[draws], factor, columns)
            crosses += self._seen_ridge[:, columns]
            for (slot, own, _), block in zip(self.kernels, self._seen, strict=True):
                places, inside = _among(own, columns)
                crosses[..., places] += block[:, inside] * (1 if slot is None else variances[draws, slot, None, None])
            for at, total, cross in zip(
                range(count)[draws], marginal.covariance(dynamics[draws], seen)[0], crosses, strict=True
            ):
                solved[at] = lapack.dpotrs(lower := cholesky(total), left[at], lower=1)[0]
                if len(columns):
                    gain = blas.dtrsm(1.0, lower, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1)
                    covariances[at] -= gain @ gain.T
        pulls = solved @ root
        means = known + self.ridge * pulls + (factors @ (factors.mT @ pulls[..., None]))[..., 0]
        for slot, own, block in self.kernels:
            means[:, own] += pulls[:, own] @ block * (1 if slot is None else variances[:, [slot]])
        return means, covariances, np.sqrt(marginal.scale_squared(dynamics, np.sum(solved * left, axis=1)))

    def __reduce__(self) -> tuple[type, tuple]:
        return Regression, tuple(getattr(self, field.name) for field in fields(self))

    def _prior(self, variances: np.ndarray, factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """K among the `columns`, whose rows of the trend's `factor` these are."""
        total = factor @ factor.mT.copy()
        np.einsum("...ii->...i", total)[...] += self.ridge[columns]
        for slot, own, block in self.kernels:
            places, inside = _among(own, columns)
            size = 1 if slot is None else variances[..., slot, None, None]
            total[..., places, places] += block[inside][:, inside] * size
        return total

    @cached_property
    def _seen(self) -> list[np.ndarray]:
        """R times each kernel."""
        return [self.root[:, own] @ block for _, own, block in self.kernels]

    @cached_property
    def _seen_ridge(self) -> np.ndarray:
        return self.root * self.ridge

    @cached_property
    def _reduced(self) -> tuple[np.ndarray, np.ndarray, Sums]:
        sums = self.sums if self.local is None else self.local.sums
        # Rows may differ greatly in precision, so each weight is first scaled by what is known of it.
        known = np.diagonal(self.sums.xx)
        unit = np.sqrt(np.maximum(known, 1e-20 * known.max()))
        upper, order, rank, _ = lapack.dpstrf(sums.xx / unit / unit[:, None], tol=LEAST_INFORMATION)
        rank = max(rank, 1)
        upper, order = np.triu(upper[:rank]), order - 1
        root = np.empty_like(upper)
        root[:, order] = upper
        z = lapack.dtrtrs(upper[:, :rank], (sums.xy / unit)[order[:rank]], trans=1)[0]
        return root * unit, z, sums


def _among(own: slice, columns: np.ndarray) -> tuple[slice, np.ndarray | slice]:
    """Where a part's weights lie among some rising columns, and which of its own those are."""
    start, stop = columns.searchsorted([own.start, own.stop]).tolist()
    return slice(start, stop), slice(None) if stop - start == own.stop - own.start else columns[start:stop] - own.start
