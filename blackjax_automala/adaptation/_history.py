"""Recent draws and gradients of every chain, in a buffer whose size is fixed."""

from typing import Any, NamedTuple

import numpy as np

from ..engine.maps._rows import Model, from_model
from ..mcmc._position import FlatState, usable_gradient
from ..mcmc._step import Record
from ..transforms._bijector import Change

_FOLD_LENGTH = 4
_NUM_FOLDS = 3
_ONE_DEVIATION = 0.16, 0.84  # as quantiles of a normal
# The rows kept of all chains together, by the largest dimension that gets so many.
_ROWS_BY_SIZE = {1000: 1024, 5000: 512, np.inf: 256}
_FEW_CHAINS = 8  # which are all kept in any selection of rows
_SLOTS_FOR_A_CHAIN = 16, 512  # the least and the most


class History(NamedTuple):
    """Older draws give way, and later ones are thinned.

    The first axis is 0 for the user's coordinates, and 1 for those of the map in force.
    The next two are the chain and the slot.
    """

    positions: Any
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
        return (self.steps // _FOLD_LENGTH + self.chains) % _NUM_FOLDS == _NUM_FOLDS - 1

    @property
    def gaps(self) -> np.ndarray:
        """The steps from each row to the next, or 0 where a chain ends."""
        return np.diff(self.steps) * (np.diff(self.chains) == 0)

    def spreads(self) -> np.ndarray:
        """Deviations that heavy tails do not inflate."""
        return np.ptp(np.quantile(self.positions, _ONE_DEVIATION, axis=0), axis=0) / 2

    def where(self, chosen: np.ndarray | slice) -> "Draws":
        return Draws(*(field[chosen] for field in self))

    def at_most(self, count: int) -> "Draws":
        """Of many chains it takes only some, since each is centred on its own mean."""
        if len(self.steps) <= count:
            return self
        chains, rows = np.unique(self.chains), np.arange(len(self.steps))
        enough = max(
            count // _SLOTS_FOR_A_CHAIN[0], -(-count * len(chains) // len(rows))
        )
        if len(chains) > max(enough, _FEW_CHAINS):
            rows = rows[np.isin(self.chains, _spaced(chains, max(enough, _FEW_CHAINS)))]
        return self.where(_spaced(rows, count))


def _spaced(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)]


def empty(states: FlatState) -> History:
    num_chains, size = states.position.shape
    total = next(rows for most, rows in _ROWS_BY_SIZE.items() if size <= most)
    slots = int(np.clip(total // num_chains, *_SLOTS_FOR_A_CHAIN))
    shape = 2, num_chains, slots, size
    empty_steps = np.full(slots, -1, np.int32)
    return History(np.zeros(shape), np.zeros(shape), np.zeros(shape[:3]), empty_steps)


def add(
    history: History, record: Record, first: int, change: Change, model: Model = None
) -> None:
    """Write a block in place, thinned so that the buffer spans about half the run."""
    steps = first + np.arange(record.table.shape[1])
    stride = max(1, round(steps[-1] / 2 / len(history.steps)))
    rows = np.flatnonzero(steps % stride == 0)
    # After Ctrl-C a block is learned from again, and then takes the slots that it had.
    ages = np.where(history.steps >= first, history.steps - 2**30, history.steps)
    slots = np.argsort(ages, kind="stable")[: len(rows)]
    history.steps[slots] = steps[rows]
    history.positions[0][:, slots] = record.positions[:, rows]
    history.gradients[0][:, slots] = usable_gradient(record.gradients[:, rows])
    history.logdensities[0][:, slots] = record.statistics.logdensity[:, rows]
    remap(history, change, model, slots)


def remap(
    history: History, change: Change, model: Model, slots: np.ndarray | None = None
) -> None:
    """Express some slots, or all that are filled, in the coordinates of `change`."""
    slots = np.flatnonzero(history.steps >= 0) if slots is None else slots
    if not change or not slots.size:
        return
    x, g, values = (field[0][:, slots] for field in history[:3])
    u, slopes, log_jacobian = from_model(change, np.vstack(x), np.vstack(g), model)
    history.positions[1][:, slots] = u.reshape(x.shape)
    history.gradients[1][:, slots] = slopes.reshape(x.shape)
    history.logdensities[1][:, slots] = values + log_jacobian.reshape(values.shape)


def since(history: History, firsts: np.ndarray, is_mapped: bool) -> Draws:
    """Give each chain's draws from its own first step on."""
    order = np.argsort(history.steps)
    chains, ranks = np.nonzero(history.steps[order] >= np.maximum(firsts, 0)[:, None])
    places = int(is_mapped), chains, order[ranks]
    positions, gradients, logdensities = (field[places] for field in history[:3])
    return Draws(positions, gradients, logdensities, chains, history.steps[places[2]])


def pulled(change: Change, draws: Draws, model: Model = None) -> Draws:
    """Express draws in the chain's coordinates."""
    if not change:
        return draws
    u, gradients, log_jacobian = from_model(
        change, draws.positions, draws.gradients, model
    )
    return draws._replace(
        positions=u, gradients=gradients, logdensities=draws.logdensities + log_jacobian
    )


def by_chain(values: np.ndarray, chains: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.flatnonzero(np.diff(chains)) + 1)


def centred(values: np.ndarray, chains: np.ndarray) -> np.ndarray:
    """Centre each chain on its own mean. A frozen coordinate comes out as exactly zero."""
    if not isinstance(values, np.ndarray):  # then all chains have equally many rows
        each = values.reshape(len(np.unique(chains)), -1, values.shape[-1])
        each -= each[:, :1]
        return (each - each.mean(axis=1, keepdims=True)).reshape(values.shape)
    result = np.empty_like(values)
    for part, out in zip(
        by_chain(values, chains), by_chain(result, chains), strict=True
    ):
        np.subtract(part, part[0], out=out)
        out -= out.mean(axis=0)
    return result
