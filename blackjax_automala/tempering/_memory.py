"""What a ladder's warm-up keeps of its latest scans."""

from typing import NamedTuple

import jax
import numpy as np

from ..adaptation._history import Draws
from ..mcmc._position import usable_gradient
from ..mcmc._step import Record
from . import _moves
from ._ladder import Ladder, Moves, Scan

_MAX_RATIO_ROWS, _MAX_TARGET_VALUES = 1024, 2**20


class Memory(NamedTuple):
    """The latest rows of all chains since the ladder last changed, on a leading axis."""

    moves: Moves
    log_ratios: np.ndarray
    target: Record


NO_MEMORY = Memory(Moves(*np.zeros((3, 0))), np.zeros(0), Record(*np.zeros((3, 0))))


def remember(memory: Memory, ladder: Ladder, scan: Scan, keeps_moves: bool) -> Memory:
    size, count = scan.positions.shape[-1], ladder.count[0]
    length = scan.target.table.shape[1] if keeps_moves else 0
    moves = Moves(*(rows[:, :length, :count] for rows in scan.moves))
    new = jax.tree.map(
        lambda rows: rows.swapaxes(0, 1).reshape(-1, *rows.shape[2:]),
        Memory(moves, scan.trace.log_ratios, scan.target),
    )
    limits = (
        _moves.rows_needed(size),
        _MAX_RATIO_ROWS,
        max(64, _MAX_TARGET_VALUES // size),
    )
    old = memory if len(memory.log_ratios) else jax.tree.map(lambda rows: rows[:0], new)
    return Memory(
        *(
            jax.tree.map(
                lambda *parts, n=limit: np.concatenate(parts)[-n:], before, added
            )
            for before, added, limit in zip(old, new, limits, strict=True)
        )
    )


def as_draws(record: Record) -> Draws:
    positions, gradients = (np.asarray(rows, np.float64) for rows in record[:2])
    rows = np.arange(len(positions))
    # Long runs of rows are held out together, since neighbours are alike.
    steps = rows * 24 // len(rows)
    logdensities = record.statistics.logdensity
    return Draws(positions, usable_gradient(gradients), logdensities, 0 * rows, steps)
