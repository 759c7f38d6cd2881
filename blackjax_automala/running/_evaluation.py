"""The log density and its gradient at many positions, for starts, probes and checks."""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jax import Array

from .._arrays import PyTree
from ..mcmc._position import FlatState
from ..mcmc._step import write_row
from ..tracing._computation import Density
from ._compiling import compile_program, fetch
from ._padding import pad

_VALUES_PER_CALL, _MAX_ROWS = 2**15, 256
# Maps rows of positions to their log densities and gradients.
RowsFn = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Evaluator:
    """`compiled`, if given, serves in place of a program of its own."""

    def __init__(
        self, density: Density, data: list, compiled: RowsFn | None = None
    ) -> None:
        self._density = density
        self._data = data
        self._compiled = compiled
        self._length = int(
            np.clip(_VALUES_PER_CALL // density.layout.size, 4, _MAX_ROWS)
        )

    def __call__(self, positions: np.ndarray) -> FlatState:
        """A log density that is not finite comes back as minus infinity."""
        positions = positions.astype(self._density.layout.dtype)
        values, gradients = (self._compiled or self._by_own_program)(positions)
        is_finite = np.isfinite(values) & np.isfinite(positions).all(axis=1)
        values = np.where(is_finite, values, -np.inf).astype(
            self._density.logdensity_dtype
        )
        return FlatState(positions, values, np.where(is_finite[:, None], gradients, 0))

    def _by_own_program(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = [], []
        for first in range(0, len(positions), self._length):
            count, size = (rows := positions[first : first + self._length]).shape
            rows = pad(pad(rows, self._density.layout.size), self._length, (0,))
            states = fetch(self._program(self._data, np.int32(count), rows))
            values.append(states.logdensity[:count])
            gradients.append(states.gradient[:count, :size])
        return np.concatenate(values), np.concatenate(gradients)

    @cached_property
    def _program(self) -> Callable:
        layout = self._density.layout
        rows = np.zeros((self._length, layout.size), layout.dtype)
        return compile_program(
            evaluate_rows, (self._density,), self._data, np.int32(0), rows
        )


def evaluate_rows(density: Density, data: list, count: Array, rows: Array) -> PyTree:
    evaluate = density.model(data).evaluate
    empty = FlatState(rows, rows[:, 0].astype(density.logdensity_dtype), rows)
    return jax.lax.fori_loop(
        0,
        count,
        lambda index, found: write_row(found, evaluate(rows[index]), index),
        empty,
    )
