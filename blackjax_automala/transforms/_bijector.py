"""What every kind of bijector offers.

The engine has loops for each kind. Those that users can keep are also written here as a
formula, on one vector, which JAX differentiates.
"""

from collections.abc import Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np
from jax import Array

from ._names import CoordinateNames

# The exponential of this, and its inverse, are finite in float32.
LOG_LIMIT = 80.0

# Each record names the axes of its own fields. Under a trace, they are JAX's arrays.
Floats: TypeAlias = np.ndarray
Indices: TypeAlias = np.ndarray


class Bijector(Protocol):
    """A named tuple of arrays that stands for a smooth bijection from `u` to `x`."""

    @property
    def used_parents(self) -> np.ndarray:
        """The coordinates on which the map of the others depends."""

    @property
    def cost(self) -> float:
        """Its time in one leapfrog step, where a coupling of `Conditional` takes 1."""

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        """Tell a user what it does."""


class Formula(Bijector, Protocol):
    @property
    def is_used(self) -> Any:
        """False if it changes nothing."""

    def is_valid(self) -> Any:
        """Tell whether the arrays do give a bijection."""

    def forward(self, u: Array) -> tuple[Array, Array]:
        """Give `x`, and the log of the Jacobian."""

    def inverse(self, x: Array) -> Array: ...


Change = tuple[Bijector, ...]  # in the order in which they act on `u`
Formulas = tuple[Formula, ...]
