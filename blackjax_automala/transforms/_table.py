"""The table of release 0.2, which saved parameters and checkpoints may hold.

Nothing writes it now. It has a row for each coordinate, with four layers and then tails.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace
from ._bijector import LOG_LIMIT, Bijector, Indices, Values, add_at, take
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

    is_child: Values
    parents: Indices
    centre: Values
    unit: Values
    slopes: Values
    levels: Values
    means: Values
    bend: Values

    @property
    def is_used(self) -> Values:
        return self.is_child.any()

    @property
    def used_parents(self) -> Indices:
        return np.unique(self.parents[:, self.is_child])

    @property
    def cost(self) -> float:
        return 0.0

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        yield f"Warm-up rescaled {names.of(np.flatnonzero(self.is_child))}."

    def only_if(self, condition: Values) -> "Layer":
        return self._replace(is_child=self.is_child * condition)

    def is_valid(self) -> Values:
        is_wrong = self.is_child[self.parents].any(axis=0) | (self.unit <= 0)
        return ~(self.is_child & is_wrong).any()

    def forward(self, u: Values) -> tuple[Values, Values, Any]:
        xp, (mean, scale, *_) = namespace(self, u), self._moments(u)
        x = self.centre + self.unit * (mean + scale * u)
        stretch = xp.where(self.is_child, self.unit * scale, 1)
        return xp.where(self.is_child, x, u), xp.sum(xp.log(stretch), axis=-1), u

    def pullback(self, saved: Any, gradient: Values) -> Values:
        xp = namespace(self, gradient)
        _, scale, h, is_free, weights, (first, second, third) = self._moments(saved)
        (prior, cross, data), force = weights, self.unit * gradient
        by_log_scale = force * scale * saved + 1
        shift, leaning = prior * data * (first - third), cross * second
        by_lines = (
            force * (shift + (0.5 - prior) * leaning) - by_log_scale * prior / 2,
            -force * (shift + data * leaning) - by_log_scale * data / 2,
        )
        felt = [
            sum(
                force * w * row[slot]
                for w, row in zip(weights, self.means, strict=True)
            )
            for slot in range(len(h))
        ]
        felt[0] += 2 * force * self.bend * h[0]
        for line, free, slopes in zip(by_lines, is_free, self.slopes, strict=True):
            for slot in range(2):
                felt[slot] += xp.where(free, line, 0) * slopes[slot]
        own = xp.where(self.is_child, force * scale, gradient)
        return add_at(own, self.parents, xp.where(self.is_child, xp.stack(felt, -2), 0))

    def inverse(self, x: Values) -> Values:
        xp, (mean, scale, *_) = namespace(self, x), self._moments(x)
        unit = xp.where(self.is_child, self.unit, 1)
        return xp.where(self.is_child, ((x - self.centre) / unit - mean) / scale, x)

    def _moments(self, position: Values) -> tuple[Values, ...]:
        xp = namespace(self, position)
        h = list(xp.moveaxis(take(position - self.centre, self.parents), -2, 0))
        lines = [
            level + slopes[0] * h[0] + slopes[1] * h[1]
            for level, slopes in zip(self.levels, self.slopes, strict=True)
        ]
        prior, data = (xp.exp(xp.clip(line, -LOG_LIMIT, LOG_LIMIT)) for line in lines)
        variance = 1 / (prior + data)
        weights = prior * variance, xp.sqrt(prior) * variance, data * variance
        pulls = [
            row[-1] + sum(a * x for a, x in zip(row[:-1], h, strict=True))
            for row in self.means
        ]
        mean = sum(w * pull for w, pull in zip(weights, pulls, strict=True))
        is_free = [xp.abs(line) <= LOG_LIMIT for line in lines]
        return (
            mean + self.bend * h[0] ** 2,
            xp.sqrt(variance),
            h,
            is_free,
            weights,
            pulls,
        )


def read(table: Values) -> tuple[Bijector, ...]:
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
