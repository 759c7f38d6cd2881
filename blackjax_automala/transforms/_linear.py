"""A fixed affine map: the identity plus a matrix, which is usually of low rank."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._arrays import is_concrete, matmul, namespace, varying_like
from ._bijector import Values, written_into

_TOLERANCE = 1e-3  # of the inverse, in float32 too


class Linear(NamedTuple):
    """`x = origin + v + v @ inputs.T @ outputs`, with a determinant of 1 or -1.

    If `is_full`, then `matrix` holds the product of those two factors in their place.
    """

    origin: Values
    inputs: Values  # axes (rank, coordinate), as for `outputs`
    outputs: Values
    inverse_outputs: Values  # in place of `outputs`, these undo the map
    is_full: Values
    matrix: Values  # empty if there is no room for it
    inverse_matrix: Values

    @classmethod
    def identity(cls, size: int, rank: int, has_matrix: bool = False) -> "Linear":
        factors = np.zeros((3, rank, size))
        matrices = np.zeros((2, size * has_matrix, size * has_matrix))
        return cls(np.zeros(size), *factors, np.zeros(()), *matrices)  # type: ignore[call-arg]

    @classmethod
    def of(
        cls, origin: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
    ) -> "Linear":
        """The inverse comes from Woodbury's identity."""
        core = np.eye(len(inputs)) + outputs @ inputs.T
        return cls.identity(len(origin), 0)._replace(
            origin=origin,
            inputs=inputs,
            outputs=outputs,
            inverse_outputs=-np.linalg.solve(core, outputs),
        )

    @property
    def rank(self) -> int:
        """A bound on that of the matrix."""
        used = np.trim_zeros(self.outputs.any(axis=1), "b")
        return len(self.origin) if self.is_full else len(used)

    def resized(self, size: int, rank: int, has_matrix: bool) -> "Linear":
        own = self
        if not self.is_full and self.rank > rank:
            own = self.identity(size, 0)._replace(
                origin=self.origin,
                is_full=np.ones(()),
                matrix=self.inputs.T @ self.outputs,
                inverse_matrix=self.inputs.T @ self.inverse_outputs,
            )
        if own.is_full and not has_matrix:
            raise ValueError("The map does not fit those shapes.")
        return written_into(self.identity(size, rank, has_matrix), own)

    def compacted(self) -> "Linear":
        rank = 0 if self.is_full else self.rank
        return self.resized(len(self.origin), rank, bool(self.is_full))

    def is_valid(self) -> Values:
        xp = namespace(self)
        probe = xp.cos(xp.arange(len(self.origin), dtype=self.origin.dtype))
        there = self._apply(probe, self.outputs, self.matrix)
        back = self._apply(there, self.inverse_outputs, self.inverse_matrix)
        return xp.abs(back - probe).max() < _TOLERANCE * xp.abs(there).max()

    def forward(self, v: Values) -> Values:
        return self.origin + self._apply(v, self.outputs, self.matrix)

    def inverse(self, x: Values) -> Values:
        return self._apply(x - self.origin, self.inverse_outputs, self.inverse_matrix)

    def pullback(self, gradient: Values) -> Values:
        return self._add(
            gradient,
            lambda g: matmul(self.matrix, g.T).T,
            lambda g: matmul(matmul(self.outputs, g.T).T, self.inputs),
        )

    def _apply(self, v: Values, outputs: Values, matrix: Values) -> Values:
        return self._add(
            v,
            lambda v: matmul(v, matrix),
            lambda v: matmul(matmul(self.inputs, v.T).T, outputs),
        )

    def _add(self, v: Values, if_full: Callable, if_factored: Callable) -> Values:
        if len(self.matrix) and not is_concrete(self.is_full):
            v = varying_like(v, self)
            return v + jax.lax.cond(self.is_full > 0, if_full, if_factored, v)
        return v + (if_full(v) if len(self.matrix) and self.is_full else if_factored(v))
