"""What every kind of transform offers, and the indexing that they share.

A transform runs in JAX on a vector, and in NumPy on rows of vectors.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from .._arrays import computed_once

# The exponential of this, and its inverse, are finite in float32.
LOG_LIMIT = 80.0
_UNCHECKED: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


class Part(Protocol):
    """A named tuple of arrays that stands for a smooth bijection."""

    @property
    def is_used(self) -> Any:
        """False if it changes nothing."""

    def only_if(self, condition: Any) -> "Part":
        """Under a trace, the same part, but unused unless the condition holds."""

    def is_valid(self) -> Any:
        """Tell whether the arrays do give a bijection."""

    def forward(self, u: Any) -> tuple[Any, Any, Any]:
        """Give `x`, the log of the Jacobian, and what `backward` needs."""

    def backward(self, saved: Any, gradient: Any) -> Any:
        """From the gradient of the log density of `x`, give that of `u`."""

    def inverse(self, x: Any) -> Any: ...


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
