"""Recent draws and gradients of every chain, in a buffer whose size is fixed."""

from typing import Any, NamedTuple

import numpy as np

from ..mcmc._arrays import namespace
from ..mcmc._position import FlatState, usable_gradient
from ._step import Record

_FOLD_LENGTH = 4


class History(NamedTuple):
    """In the user's coordinates. Older draws give way, and later ones are thinned."""

    positions: Any  # axes (chain, slot, coordinate)
    gradients: Any
    logdensities: Any
    steps: Any  # of each slot; -1 while it is empty


class Draws(NamedTuple):
    """Rows in float64, ordered by chain and then by step."""

    positions: np.ndarray
    gradients: np.ndarray
    logdensities: np.ndarray
    chains: np.ndarray
    steps: np.ndarray

    @property
    def is_held_out(self) -> np.ndarray:
        """A third of the rows, in short runs. A draw never changes sides."""
        return (self.steps // _FOLD_LENGTH + self.chains) % 3 == 2

    def where(self, chosen: np.ndarray | slice) -> "Draws":
        return Draws(*(field[chosen] for field in self))

    def at_most(self, count: int) -> "Draws":
        if len(self.steps) <= count:
            return self
        return self.where(np.linspace(0, len(self.steps) - 1, count).astype(int))


def empty(states: FlatState) -> History:
    xp, (num_chains, size) = namespace(states), states.position.shape
    total = 1024 if size <= 1000 else 512 if size <= 5000 else 256
    slots = max(16, min(512, total // num_chains))
    shape, dtype = (num_chains, slots, size), states.position.dtype
    return History(
        xp.zeros(shape, dtype),
        xp.zeros(shape, dtype),
        xp.zeros(shape[:2], states.logdensity.dtype),
        xp.full(slots, -1, xp.int32),
    )


def add(history: History, record: Record, first: int) -> None:
    """Write a block in place, thinned so that the buffer spans about half the run."""
    steps = first + np.arange(record.table.shape[1])
    stride = max(1, round(steps[-1] / 2 / len(history.steps)))
    rows = np.flatnonzero(steps % stride == 0)
    # After Ctrl-C a block is learned from again, and then takes the slots that it had.
    ages = np.where(history.steps >= first, history.steps - 2**30, history.steps)
    slots = np.argsort(ages, kind="stable")[: len(rows)]
    history.steps[slots] = steps[rows]
    history.positions[:, slots] = record.positions[:, rows]
    history.gradients[:, slots] = usable_gradient(record.gradients[:, rows])
    history.logdensities[:, slots] = record.statistics.logdensity[:, rows]


def since(history: History, firsts: np.ndarray) -> Draws:
    """Give each chain's draws from its own first step on."""
    order = np.argsort(history.steps)
    chains, ranks = np.nonzero(history.steps[order] >= np.maximum(firsts, 0)[:, None])
    slots = order[ranks]
    fields = (np.asarray(field[chains, slots], np.float64) for field in history[:3])
    positions, gradients, logdensities = fields
    return Draws(positions, gradients, logdensities, chains, history.steps[slots])


def by_chain(values: np.ndarray, chains: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.flatnonzero(np.diff(chains)) + 1)


def centred(values: np.ndarray, chains: np.ndarray) -> np.ndarray:
    """Centre each chain on its own mean. A frozen coordinate comes out as exactly zero."""
    result = np.empty_like(values)
    for part, out in zip(
        by_chain(values, chains), by_chain(result, chains), strict=True
    ):
        np.subtract(part, part[0], out=out)
        out -= out.mean(axis=0)
    return result
