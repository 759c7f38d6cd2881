"""Gradients that warm-up asks for, at points of its own choosing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..mcmc._position import FlatState

# Maps rows of positions to their log densities and gradients, both in float64.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# A finite difference is at least this long, and this many roots of the relative rounding.
_LEAST_STEP, _ROUNDINGS = 1e-4, 100


class Variables(NamedTuple):
    """What the model tells of each coordinate. A bare density has only its pytree."""

    labels: np.ndarray  # equal for the coordinates of one variable, and counted from 0
    is_constrained: np.ndarray

    @classmethod
    def of(cls, leaves: Sequence) -> "Variables":
        labels = np.repeat(np.arange(len(leaves)), [leaf.size for leaf in leaves])
        return cls(labels, np.zeros(len(labels), bool))

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels)[self.labels]


class OverBudget(Exception):
    """A search would cost more gradients than it can be expected to save."""


class Probes:
    """Access to the model between two blocks, which counts the gradients that it spends.

    `precision` is the model's relative rounding.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        variables: Variables,
        precision: float,
    ) -> None:
        self._evaluate, self.variables, self.precision = evaluate, variables, precision
        self.spent, self._limit = 0, np.inf

    @classmethod
    def of_states(
        cls,
        evaluate: Callable[[np.ndarray], FlatState],
        variables: Variables,
        dtype: np.dtype,
    ) -> "Probes":
        """For a model whose narrowest floating type is `dtype`."""

        def in_float64(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            states = evaluate(positions)
            return states.logdensity.astype(float), states.gradient.astype(float)

        return cls(in_float64, variables, float(np.finfo(dtype).eps))

    def allow(self, count: float) -> None:
        self._limit = self.spent + count

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`positions` may have several leading axes."""
        self.require(positions[..., 0].size)
        return self.regardless(positions)

    def regardless(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, even beyond the budget."""
        rows = positions.reshape(-1, positions.shape[-1])
        if not len(rows):
            return positions[..., 0], positions
        self.spent += len(rows)
        values, gradients = self._evaluate(rows)
        return values.reshape(positions.shape[:-1]), gradients.reshape(positions.shape)

    def can_spend(self, count: float) -> bool:
        return self.spent + count <= self._limit

    def require(self, count: float) -> None:
        if not self.can_spend(count):
            raise OverBudget

    @property
    def finite_difference_step(self) -> float:
        """The step of a finite difference, in a coordinate's own scale."""
        return max(_LEAST_STEP, _ROUNDINGS * self.precision**0.5)
