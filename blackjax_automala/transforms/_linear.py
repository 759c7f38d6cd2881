"""A fixed affine map: the identity plus a matrix of low rank."""

from typing import NamedTuple

import numpy as np

from .._arrays import matmul, namespace
from ._bijector import Values, written_into

_TOLERANCE = 1e-3  # of the inverse, in float32 too


class Linear(NamedTuple):
    """`x = origin + v + v @ inputs.T @ outputs`, with a determinant of 1 or -1.

    At full rank `inputs` is the identity, and is stored without rows.
    """

    origin: Values
    inputs: Values  # axes (rank, coordinate), as for `outputs`
    outputs: Values
    inverse_outputs: Values  # in place of `outputs`, these undo the map

    @classmethod
    def identity(cls, size: int, rank: int) -> "Linear":
        inputs = np.zeros((0 if rank == size else rank, size))
        return cls(np.zeros(size), inputs, *np.zeros((2, rank, size)))

    @classmethod
    def of(
        cls, origin: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
    ) -> "Linear":
        """The inverse comes from Woodbury's identity."""
        core = np.eye(len(inputs)) + outputs @ inputs.T
        return cls(origin, inputs, outputs, -np.linalg.solve(core, outputs))

    @property
    def rank(self) -> int:
        return int(np.flatnonzero(self.outputs.any(axis=1)).max(initial=-1)) + 1

    def resized(self, size: int, rank: int) -> "Linear":
        inputs = np.eye(len(self.origin)) if self._is_full else self.inputs
        inputs, *outputs = (rows[: self.rank] for rows in (inputs, *self[2:]))
        if rank == size:
            inputs, outputs = inputs[:0], [inputs.T @ rows for rows in outputs]
        smaller = Linear(self.origin, inputs, *outputs)
        return written_into(self.identity(size, rank), smaller)

    def is_valid(self) -> Values:
        xp = namespace(self)
        probe = xp.cos(xp.arange(len(self.origin), dtype=self.origin.dtype))
        there = self._update(probe, self.outputs)
        error = xp.abs(self._update(there, self.inverse_outputs) - probe).max()
        return error < _TOLERANCE * xp.abs(there).max()

    def forward(self, v: Values) -> Values:
        return self.origin + self._update(v, self.outputs)

    def inverse(self, x: Values) -> Values:
        return self._update(x - self.origin, self.inverse_outputs)

    def pullback(self, gradient: Values) -> Values:
        along = matmul(self.outputs, gradient.T).T
        return gradient + (along if self._is_full else matmul(along, self.inputs))

    @property
    def _is_full(self) -> bool:
        return len(self.inputs) < len(self.outputs)

    def _update(self, v: Values, outputs: Values) -> Values:
        along = v if self._is_full else matmul(self.inputs, v.T).T
        return v + matmul(along, outputs)
