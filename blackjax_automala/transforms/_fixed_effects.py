"""The coordinates that the closed form whitens beside the groups' effects."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._arrays import matmul
from ._bijector import Indices, Values


class Role(IntEnum):
    LEADS = -1
    NONE = 0
    FOLLOWS = 1


class FixedEffects(NamedTuple):
    """They follow the effects `r`, or lead them. Let `s = root @ u / sqrt(w)`.

    Those that follow are `mean + s + slopes @ r`. Those that lead are `mean + s`, and add
    `s @ slopes` to the pull of the likelihood's term.
    """

    members: Indices
    role: Values  # a `Role`
    mean: Values
    slopes: Values  # axes (fixed effect, slot)
    root: Values  # lower triangular
    inverse_root: Values

    @classmethod
    def identity(cls, count: int, num_slots: int) -> "FixedEffects":
        return cls(
            members=np.zeros(count, np.int32),
            role=np.zeros(count),
            mean=np.zeros(count),
            slopes=np.zeros((count, num_slots)),
            root=np.eye(count),
            inverse_root=np.eye(count),
        )

    @property
    def is_member(self) -> Values:
        return abs(self.role)

    def from_slots(self, values: Values, role: Role) -> Values:
        """Multiply by the slopes of those that have this role."""
        has_role = self.role == role.value
        return has_role * matmul(self.slopes, flatten_slots(values).T).T

    def to_slots(self, values: Values, role: Role, shape: tuple[int, ...]) -> Values:
        """The transpose of `from_slots`, into slots of this shape."""
        flat = matmul(values * (self.role == role.value), self.slopes)
        return flat.reshape(*flat.shape[:-1], *shape)


def flatten_slots(slots: Values) -> Values:
    return slots.reshape(*slots.shape[:-2], -1)
