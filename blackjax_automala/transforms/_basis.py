"""Fixed linear coordinates for a vector, in which its precision is sparse.

Shears act in order, each as `y[target] += factor * y[source]`, and then the scales do. The
map follows a `Field`, and like it exists only in the engine.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._bijector import Floats, Indices
from ._names import CoordinateNames


class Basis(NamedTuple):
    targets: Indices
    sources: Indices
    factors: Floats
    scales: Floats

    @classmethod
    def of_walk(cls, members: Indices, size: int) -> "Basis":
        """For a model whose parameters are the steps of a walk: the walk itself."""
        factors = np.full(len(members) - 1, -1.0)
        return cls(members[:0:-1], members[-2::-1], factors, np.ones(size))

    @classmethod
    def of_second_order_walk(cls, members: Indices, size: int) -> "Basis":
        return cls.joined(*[cls.of_walk(members, size)] * 2)

    @classmethod
    def of_helmert_contrasts(cls, members: Indices, size: int) -> "Basis":
        """For Stan's `sum_to_zero_vector`: all its elements but the first."""
        counts, scales = np.arange(1, len(members) + 1), np.ones(size)
        scales[members] = -np.sqrt(1 + 1 / counts)
        suffix_sums = members[-2::-1], members[:0:-1], np.ones(len(members) - 1)
        contrasts = members[:-1], members[1:], -counts[:-1] / counts[1:]
        return cls.joined(cls(*suffix_sums, np.ones(size)), cls(*contrasts, scales))

    @classmethod
    def joined(cls, *parts: "Basis") -> "Basis":
        """No part may scale a coordinate that a later one shears."""
        targets, sources, factors, scales = zip(*parts, strict=True)
        return cls(
            np.concatenate(targets),
            np.concatenate(sources),
            np.concatenate(factors),
            np.prod(scales, axis=0),
        )

    @property
    def used_parents(self) -> Indices:
        return self.targets[:0]

    @property
    def cost(self) -> float:
        return len(self.targets)

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        yield from ()
