"""The table of release 0.2, which saved parameters and checkpoints may hold.

Nothing writes it now. It has a row for each coordinate, with four layers and then tails.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import namespace
from ._bijector import LOG_LIMIT, Floats, Formula, Indices
from ._names import CoordinateNames
from ._tails import Tails

NUM_COLUMNS = 152
_NUM_LAYERS = 4
_SHAPES = (), (6,), (), (), (2, 2), (2,), (3, 7), ()


class Layer(NamedTuple):
    """A child's precision, in its `unit`, is the sum of its prior's and its data's.

    With `h` the parents less their `centre`, each is `exp(level + slopes . h[:2])`.
    `means` holds three linear functions of `(h, 1)`: where the prior pulls, where the data
    pull a non-centred child, and where they pull a centred one. `bend` multiplies the
    square of the first parent. The last axis is the coordinate.
    """

    is_child: Floats
    parents: Indices
    centre: Floats
    unit: Floats
    slopes: Floats
    levels: Floats
    means: Floats
    bend: Floats

    @property
    def is_used(self) -> Any:
        return self.is_child.any()

    @property
    def used_parents(self) -> Indices:
        return np.unique(self.parents[:, self.is_child])

    @property
    def cost(self) -> float:
        return 0.0

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        yield f"Warm-up rescaled {names.of(np.flatnonzero(self.is_child))}."

    def is_valid(self) -> Any:
        is_wrong = self.is_child[self.parents].any(axis=0) | (self.unit <= 0)
        return ~(self.is_child & is_wrong).any()

    def forward(self, u: Array) -> tuple[Array, Array]:
        mean, scale = self._moments(u)
        x = self.centre + self.unit * (mean + scale * u)
        stretch = jnp.where(self.is_child, self.unit * scale, 1)
        return jnp.where(self.is_child, x, u), jnp.sum(jnp.log(stretch))

    def inverse(self, x: Array) -> Array:
        (mean, scale), unit = self._moments(x), jnp.where(self.is_child, self.unit, 1)
        return jnp.where(self.is_child, ((x - self.centre) / unit - mean) / scale, x)

    def _moments(self, position: Array) -> tuple[Array, Array]:
        h = (position - self.centre)[self.parents]
        lines = self.levels + jnp.sum(self.slopes * h[:2], axis=1)
        prior, data = jnp.exp(jnp.clip(lines, -LOG_LIMIT, LOG_LIMIT))
        weights = jnp.stack([prior, jnp.sqrt(prior), data]) / (prior + data)
        pulls = self.means[:, -1] + jnp.sum(self.means[:, :-1] * h, axis=1)
        mean = jnp.sum(weights * pulls, axis=0) + self.bend * h[0] ** 2
        return mean, (prior + data) ** -0.5


def read(table: Any) -> tuple[Formula, ...]:
    """Give the parts in the order in which they act on `u`."""
    xp, size, layers, first = namespace(table), len(table), [], 0
    for _ in range(_NUM_LAYERS):
        fields = []
        for shape in _SHAPES:
            last = first + int(np.prod(shape))
            fields.append(table.T[first:last].reshape(*shape, size))
            first = last
        is_child, parents, *numbers = fields
        parents = xp.clip(parents.astype(xp.int32), 0, size - 1)
        layers.append(Layer(is_child != 0, parents, *numbers))
    return Tails(*table.T[first:]), *layers[::-1]
