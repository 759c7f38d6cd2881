"""What every kind of bijector offers, and the indexing that they share.

A bijector runs in JAX on a vector, and in NumPy on rows of vectors.
"""

from collections.abc import Iterator
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import computed_once
from ._names import CoordinateNames

# The exponential of this, and its inverse, are finite in float32.
LOG_LIMIT = 80.0
_UNCHECKED: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}

T = TypeVar("T")
Values = Any  # floats of NumPy or JAX
Indices = Any  # int32, of NumPy or JAX


class Bijector(Protocol):
    """A named tuple of arrays that stands for a smooth bijection from `u` to `x`."""

    @property
    def is_used(self) -> Values:
        """False if it changes nothing."""

    @property
    def used_parents(self) -> Indices:
        """The coordinates on which the map of the others depends."""

    @property
    def cost(self) -> float:
        """Its time in one leapfrog step, where a coupling of `Conditional` takes 1."""

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        """Tell a user what it does."""

    def only_if(self, condition: Values) -> Self:
        """Under a trace, the same bijector, but unused unless the condition holds."""

    def is_valid(self) -> Values:
        """Tell whether the arrays do give a bijection."""

    def forward(self, u: Values) -> tuple[Values, Values, Any]:
        """Give `x`, the log of the Jacobian, and what `pullback` needs."""

    def pullback(self, saved: Any, gradient: Values) -> Values:
        """From the gradient of the log density of `x`, give that of `u`."""

    def inverse(self, x: Values) -> Values: ...


class PackableBijector(Bijector, Protocol):
    """`size` is the dimension, and `room` is one integer that fixes all other shapes."""

    @classmethod
    def identity(cls, size: int, room: int) -> Self: ...

    def room(self, size: int) -> int:
        """The least room that holds this bijector."""

    def resized(self, size: int, room: int) -> Self:
        """The same map in the shapes of `identity`. It leaves further coordinates alone."""


def written_into(identity: T, other: T) -> T:
    """Copy the corner that each array of `other` shares with its counterpart."""
    for whole, field in zip(*map(jax.tree.leaves, (identity, other)), strict=True):
        corner = tuple(map(slice, np.minimum(whole.shape, np.shape(field))))
        whole[corner] = field[corner]
    return identity


def take(values: Any, indices: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.take(indices, axis=-1)
    # XLA does not vectorise a kernel that gathers, so the gather stands alone.
    return computed_once(values.at[indices].get(**_UNCHECKED))


def add_at(totals: Any, indices: Any, values: Any) -> Any:
    if not isinstance(values, np.ndarray):
        return jnp.asarray(totals).at[indices].add(values, **_UNCHECKED)
    firsts = np.arange(0, totals.size, totals.shape[-1])
    places = (firsts[:, None] + indices.ravel()).ravel()
    return totals + np.bincount(places, values.ravel(), totals.size).reshape(
        totals.shape
    )
