"""Whiten a spatial or temporal field with the Cholesky factor of its sparse precision.

Given the parents `t`, the other coordinates have about the gradient `h - H (x - origin)`,

    H = S + A M' + M A'

`S` is sparse. Each column of `M` marks a *dense term*: the elements of a sum that is held
near zero, or one coordinate that meets nearly all others, such as an intercept. With `H =
R R'`,

    x = origin + inverse(R') (u + inverse(R) h)

`S`, `A` and `h` are linear in a few functions of `t`, such as `1 / sigma^2`. The map
reads those from the model itself, as projections of its gradient at two fixed points. So
it needs no formula for them, and holds as far into a neck as the model does.

Nothing differentiates the factor. Trajectories leave the parents as they are, and
Metropolis steps move them. The map exists only in the engine.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._bijector import Change, Floats, Indices
from ._names import CoordinateNames

# The time of a multiplication in a sparse loop, in the units of `Bijector.cost`.
COST_OF_A_PRODUCT = 0.2


class Pattern(NamedTuple):
    """Where `H` and the factor of `S` have entries. A *place* indexes `members`."""

    members: Indices  # the coordinates, in the order of their elimination
    # The factor, by columns. The first entry of each is on the diagonal.
    starts: Indices
    rows: Indices
    filled: Indices  # those of its entries that `S` has too
    terms: Floats  # the columns of `M`, as rows
    # For finite differences. No row of `S` meets two places of one colour, and each dense
    # term has two anchors, whose colours are their own.
    colours: Indices
    anchors: Indices  # axes (2, term)

    @property
    def columns(self) -> Indices:
        return np.repeat(np.arange(len(self.members)), np.diff(self.starts))

    @property
    def cost(self) -> float:
        """Two solves, and a quarter of a factorisation."""
        work = np.sum(np.diff(self.starts) ** 2) / 2 + 2 * len(self.terms) * len(
            self.rows
        )
        return COST_OF_A_PRODUCT * (2 * len(self.rows) + self.terms.size + work / 4)


class Field(NamedTuple):
    pattern: Pattern
    parents: Indices
    origin: Floats  # with a typical value of the parents
    # The features are `offsets`, plus each projection of the gradient at its point. Where
    # the model has no gradient there, they are `typical`.
    points: Floats  # axes (point, coordinate)
    projections: Floats  # axes (point, feature, coordinate)
    offsets: Floats
    typical: Floats
    # For each feature, the entries of `S`, the columns of `A`, and `h`.
    coefficients: Floats

    @classmethod
    def constant(
        cls, pattern: Pattern, parents: Indices, origin: Floats, values: Floats
    ) -> "Field":
        """One normal law, whatever the parents are."""
        size, one = len(origin), np.ones(1)
        points, projections = np.zeros((0, size)), np.zeros((0, 1, size))
        return cls(
            pattern, parents, origin, points, projections, one, one, values[None]
        )

    @property
    def used_parents(self) -> Indices:
        return self.parents

    @property
    def cost(self) -> float:
        return self.pattern.cost

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        yield (
            f"Warm-up whitened {names.of(np.sort(self.pattern.members))} given "
            f"{names.of(self.parents)}, with a sparse factor that `parameters` "
            "does not hold."
        )


def field_in(change: Change | None) -> Field | None:
    return next((part for part in change or () if isinstance(part, Field)), None)
