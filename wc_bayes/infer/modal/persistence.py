"""A fair test of a cycle or a step where each row's error carries over to the next.

A pilot takes its residuals for independent. But inside a ring that spans many rows a wandering curve leaves long
swings, and any term that happens to follow one gains far more evidence than it should. So such a term must also gain
when both pilots may have ARMA(1, 1) noise, which covers a random walk and a passing swing, each with white noise on top.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.fft
from scipy.linalg import lapack

from wc_bayes.infer.modal.pilot import Pilot, settle
from wc_bayes.infer.modal.residuals import left_by_stiff_trend

# The shares of an error that the next row may keep, from none to all.
SHARES = np.append(1 - np.geomspace(1, 0.004, 24), 1)
BANDS = 200
_KNOWN: WeakKeyDictionary[Pilot, float] = WeakKeyDictionary()


class Memory(NamedTuple):
    """Noise n with n[t] - `kept` n[t-1] = e[t] - `undone` e[t-1], for white e. It gains `nats` over white noise."""

    kept: float
    undone: float
    nats: float

    @classmethod
    def of(cls, errors: np.ndarray) -> "Memory":
        """By Whittle's likelihood, on a cosine transform, so that the two ends are not joined."""
        power, angle = scipy.fft.dct(errors)[1:] ** 2 + 1e-300, np.pi * np.arange(1, len(errors)) / len(errors)
        starts = np.unique(np.geomspace(1, len(power), BANDS).astype(int)) - 1
        count = np.diff(starts, append=len(power))
        power, angle = np.add.reduceat(power, starts), np.add.reduceat(angle, starts) / count
        response = 1 + SHARES[:, None] ** 2 - 2 * SHARES[:, None] * np.cos(angle)
        logs = np.log(response) @ count
        nats = -count.sum() * np.log(response * power @ (1 / response).T / power.sum()) + logs[:, None] - logs
        kept, undone = np.unravel_index(np.argmax(np.tril(nats)), nats.shape)
        return cls(SHARES[kept], SHARES[undone], float(nats[kept, undone]) / 2)

    def innovations(self, values: np.ndarray) -> np.ndarray:
        """e from n, down each column. The first row stays as it is, so the map has the determinant 1."""
        changes = np.concatenate([values[:1], values[1:] - self.kept * values[:-1]])
        return lapack.dtbtrs(np.tile([[1], [-self.undone]], len(values)), changes, uplo="L")[0]


def gain(trial: Pilot, pilot: Pilot, redness: float = 1.0) -> float:
    """The nats by which `trial` explains the same rows better, whether or not their errors persist."""
    plain = (trial.evidence - pilot.evidence) / redness
    return min(plain, _evidence(trial) - _evidence(pilot)) if plain > 0 and _persists(trial) else plain


def _order(pilot: Pilot) -> np.ndarray:
    order = np.argsort(pilot.rows.points.u[:, 0], kind="stable")
    return order[pilot.plan.keep[order]]


def _persists(pilot: Pilot) -> bool:
    """Only the rows of one curve along one input have an order."""
    u = pilot.rows.points.u
    if u.shape[1] > 1 or pilot.brief.n_units or len(u) > 1.1 * len(np.unique(u)):
        return False
    return bool(Memory.of(pilot.scores[_order(pilot)]).nats > np.log(len(u)))


def _evidence(pilot: Pilot) -> float:
    """The rings hide the slowest swings from the pilot's residuals, and a stiff trend adds to them. Both are tried."""
    if pilot not in _KNOWN:
        order = _order(pilot)
        memories = (Memory.of(errors[order]) for errors in (pilot.scores, left_by_stiff_trend(pilot).values))
        _KNOWN[pilot] = max(pilot.evidence, *(_with_memory(pilot, order, memory) for memory in memories))
    return _KNOWN[pilot]


def _with_memory(pilot: Pilot, order: np.ndarray, memory: Memory) -> float:
    lens = pilot.frame.lens
    seen, white = lens.see(pilot.rows.take(order)), memory.innovations(np.c_[pilot.design, pilot.seen.y][order])
    sums = lens.summarise(seen._replace(y=white[:, -1]), white[:, :-1])
    return settle(replace(pilot, frame=replace(pilot.frame, sums=sums)), calm=True).evidence
