"""A monotone map of each coordinate that is skewed or has heavy tails."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace
from ._bijector import Indices, Values, written_into
from ._names import CoordinateNames, span


class Tails(NamedTuple):
    """`x = centre + unit * sinh(power * asinh(u / power) + skew)` where `power > 0`.

    This is the sinh-arcsinh family of Jones and Pewsey (2009).
    """

    centre: Values
    unit: Values
    power: Values
    skew: Values

    @classmethod
    def identity(cls, size: int, room: int = 0) -> "Tails":
        return cls(*np.zeros((4, size)))

    def room(self, size: int) -> int:
        return 0

    def resized(self, size: int, room: int) -> "Tails":
        return written_into(self.identity(size), self)

    @property
    def used_parents(self) -> Indices:
        return np.zeros(0, np.int32)

    @property
    def cost(self) -> float:
        return 0.0

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        for group in names.by_variable(np.flatnonzero(self.power > 0)):
            yield (
                f"Warm-up reshaped the tails of {names.of(group)}: tail power "
                f"{span(self.power[group])}, skew {span(self.skew[group])}."
            )

    @property
    def is_used(self) -> Values:
        return (self.power > 0).any()

    def only_if(self, condition: Values) -> "Tails":
        return self._replace(power=self.power * condition)

    def is_valid(self) -> Values:
        return ~((self.power > 0) & (self.unit <= 0)).any()

    def forward(self, u: Values) -> tuple[Values, Values, Any]:
        xp, is_mapped = namespace(self, u), self.power > 0
        power = xp.where(is_mapped, self.power, 1)
        root = xp.sqrt(1 + (u / power) ** 2)
        rising = xp.exp(
            power * xp.sign(u) * xp.log(xp.abs(u) / power + root) + self.skew
        )
        sinh, cosh = (rising - 1 / rising) / 2, (rising + 1 / rising) / 2
        slope = xp.where(is_mapped, self.unit * cosh / root, 1)
        bend = xp.where(is_mapped, sinh / cosh / root - u / (power * root) ** 2, 0)
        x = xp.where(is_mapped, self.centre + self.unit * sinh, u)
        return x, xp.sum(xp.log(slope), axis=-1), (slope, bend)

    def pullback(self, saved: Any, gradient: Values) -> Values:
        slope, bend = saved
        return gradient * slope + bend

    def inverse(self, x: Values) -> Values:
        xp, is_mapped = namespace(self, x), self.power > 0
        power, unit = (
            xp.where(is_mapped, field, 1) for field in (self.power, self.unit)
        )
        angle = xp.arcsinh((x - self.centre) / unit) - self.skew
        return xp.where(is_mapped, power * xp.sinh(angle / power), x)
