"""Rescale each coordinate by a parent of its own, as under a horseshoe prior."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace
from ._bijector import LOG_LIMIT, Indices, Values, add_at, take, written_into
from ._names import CoordinateNames


class Shrinkage(NamedTuple):
    """A child's precision is `w + floor`, with `1 / w = exp(-line) + slab`.

    The line is linear in its two parents, and `slab` is a regularised horseshoe's bound.
    The mean is `(pulls[0] + pulls[1] sqrt(w))` over that precision. The first pull is the
    data's on a centred child, and the second is theirs on a non-centred one. A coordinate
    whose `floor` is 0 is left as it is.
    """

    parents: Indices  # axes (own or shared parent, coordinate), as for `slopes`
    slopes: Values
    level: Values
    slab: Values
    floor: Values
    pulls: Values

    @classmethod
    def identity(cls, size: int, room: int = 0) -> "Shrinkage":
        parents = np.tile(np.arange(size, dtype=np.int32), (2, 1))
        (slopes, pulls), (level, slab, floor) = (
            np.zeros((2, 2, size)),
            np.zeros((3, size)),
        )
        return cls(parents, slopes, level, slab, floor, pulls)

    def room(self, size: int) -> int:
        return 0

    def resized(self, size: int, room: int) -> "Shrinkage":
        return written_into(self.identity(size), self)

    @property
    def used_parents(self) -> Indices:
        return np.unique(self.parents[(self.slopes != 0) & (self.floor > 0)])

    @property
    def cost(self) -> float:
        return 0.0

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        for group in names.by_variable(np.flatnonzero(self.floor > 0)):
            scales = " and by ".join(
                names.of(np.unique(row[group]))
                for row, slopes in zip(self.parents, self.slopes, strict=True)
                if slopes[group].any()
            )
            yield f"Warm-up sampled {names.of(group)} rescaled by {scales}."

    @property
    def is_used(self) -> Values:
        return (self.floor > 0).any()

    def only_if(self, condition: Values) -> "Shrinkage":
        return self._replace(floor=self.floor * condition)

    def is_valid(self) -> Values:
        is_child = self.floor > 0
        is_nested = is_child & is_child[self.parents] & (self.slopes != 0)
        return ~is_nested.any() & (self.slab >= 0).all()

    def forward(self, u: Values) -> tuple[Values, Values, Any]:
        xp = namespace(self, u)
        mean, scale, share, mean_slope = self._moments(u)
        saved = scale, mean_slope - share * scale * u / 2, share
        return mean + scale * u, xp.sum(xp.log(scale), axis=-1), saved

    def pullback(self, saved: Any, gradient: Values) -> Values:
        scale, slope, share = saved
        by_line = (gradient * slope - share / 2)[..., None, :]
        return add_at(gradient * scale, self.parents, self.slopes * by_line)

    def inverse(self, x: Values) -> Values:
        mean, scale, *_ = self._moments(x)
        return (x - mean) / scale

    def _moments(self, position: Values) -> tuple[Values, ...]:
        parents = take(position, self.parents) * self.slopes
        return moments(
            self.level + parents.sum(axis=-2), self.slab, self.floor, self.pulls
        )


def moments(
    line: Values, slab: Values, floor: Values, pulls: Values
) -> tuple[Values, ...]:
    """The mean and the scale; and the derivatives of the log precision and the mean."""
    xp, is_child = namespace(line), floor > 0
    inverse = xp.exp(-xp.clip(line, -LOG_LIMIT, LOG_LIMIT))
    root = 1 / xp.sqrt(inverse + slab)
    variance = 1 / (root**2 + floor)
    mean, share = (pulls[0] + pulls[1] * root) * variance, root**2 * variance
    mean_slope = pulls[1] * root * variance / 2 - share * mean
    rate = xp.where(is_child & (xp.abs(line) < LOG_LIMIT), inverse * root**2, 0)
    return (
        xp.where(is_child, mean, 0),
        xp.where(is_child, xp.sqrt(variance), 1),
        rate * share,
        rate * mean_slope,
    )
