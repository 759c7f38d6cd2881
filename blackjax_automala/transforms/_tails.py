"""A monotone map of each coordinate that is skewed or has heavy tails."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace


class Tails(NamedTuple):
    """`x = centre + unit * sinh(power * asinh(u / power) + skew)` where `power > 0`.

    This is the sinh-arcsinh family of Jones and Pewsey (2009).
    """

    centre: Any
    unit: Any
    power: Any
    skew: Any

    @classmethod
    def identity(cls, size: int, capacity: int = 0) -> "Tails":
        return cls(*np.zeros((4, size)))

    @property
    def is_used(self) -> Any:
        return (self.power > 0).any()

    def only_if(self, condition: Any) -> "Tails":
        return self._replace(power=self.power * condition)

    def is_valid(self) -> Any:
        return ~((self.power > 0) & (self.unit <= 0)).any()

    def forward(self, u: Any) -> tuple[Any, Any, Any]:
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

    def backward(self, saved: Any, gradient: Any) -> Any:
        slope, bend = saved
        return gradient * slope + bend

    def inverse(self, x: Any) -> Any:
        xp, is_mapped = namespace(self, x), self.power > 0
        power, unit = (
            xp.where(is_mapped, field, 1) for field in (self.power, self.unit)
        )
        angle = xp.arcsinh((x - self.centre) / unit) - self.skew
        return xp.where(is_mapped, power * xp.sinh(angle / power), x)
