"""Changes of variables that suit no target, for the checks of exactness."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from blackjax_automala.transforms._basis import Basis
from blackjax_automala.transforms._conditional import Conditional
from blackjax_automala.transforms._covariance import Form, Link
from blackjax_automala.transforms._effects import Effects
from blackjax_automala.transforms._field import Field, Pattern
from blackjax_automala.transforms._fixed_effects import Role
from blackjax_automala.transforms._hierarchy import Hierarchy
from blackjax_automala.transforms._linear import Linear
from blackjax_automala.transforms._packing import pack
from blackjax_automala.transforms._shrinkage import Shrinkage
from blackjax_automala.transforms._tails import Tails

Noise = Callable[..., np.ndarray]


def _tails(noise: Noise, size: int) -> Tails:
    return Tails(
        noise(size), np.exp(noise(size)), 1 + np.abs(noise(size)), 2 * noise(size)
    )


def _conditional(noise: Noise, size: int) -> Conditional:
    """The first coordinate is the parent, and each other follows all before it."""
    rows, columns = np.tril_indices(size - 1, -1)
    part = Conditional.identity(size, 1, 3, 3, len(rows))
    part.rows[:], part.columns[:], part.depths[:] = (
        rows + 1,
        columns + 1,
        np.arange(size),
    )
    part.weights[0, :3], part.biases[:3], part.offsets[:3] = noise(3, 3)
    part.mixing[[0, -3, -2, -1]] = noise(4, 3) + 0.5
    part.mixing[1] = noise(3) / 20
    part.outputs[:3] = noise(3, part.outputs.shape[1]) + 0.1
    part.outputs[:, [0, size]] = 0
    part.carried[:], part.origin[1:], part.centre[0] = (
        noise(len(rows)),
        noise(size - 1),
        noise(),
    )
    return part


def _shrinkage(noise: Noise, size: int) -> Shrinkage:
    """The last coordinate follows the first, and the one before it."""
    part = Shrinkage.identity(size)
    part.parents[:, -1], part.slopes[:, -1] = (0, size - 2), 1 + noise(2)
    part.level[-1], part.floor[-1], part.pulls[:, -1] = (
        noise(),
        np.exp(noise() - 1),
        noise(2),
    )
    part.slab[-1] = np.exp(noise() - 2)
    return part


def _effects(
    noise: Noise, size: int, is_dense: bool = False, role: Role = Role.FOLLOWS
) -> Effects:
    """The first coordinate is every parent. The next two are a group, if there are two.

    The last is a fixed effect, if it is free, and any others are a second block.
    """
    free = np.arange(1, size)
    fixed, free = (
        (free[-1:], free[:-1]) if size > 3 or role == Role.LEADS else (free[:0], free)
    )
    shape = (24, 1) if is_dense else (4, 2)
    part = Effects.blank(size, shape, 3, 0 if is_dense else 2)
    is_centred = noise() > 0
    for block, group in enumerate([free[:24]] if is_dense else [free[:2], free[2:6]]):
        own, root = (
            slice(len(group)),
            np.eye(len(group)) + noise(len(group), len(group)),
        )
        part.members[own, block], part.is_mapped[group] = group, 1
        part.is_member[own, block] = 1
        part.is_centred[own, block] = is_centred != block
        part.term.hessian[own, own, block] = root @ root.T
        part.term.pull[own, block] = noise(len(group))
        if not is_dense:
            below = np.tril(1 + noise(len(group), len(group)))
            part.correlations.slopes[own, own, block] = below / 2
            part.correlations.owners[block, block] = 1
            part.correlations.forms[block] = int(1e6 * abs(noise())) % len(Form)

    is_scaled = np.append(part.is_member, 1)
    part.scales.links[:3], part.scales.offsets[:3] = list(Link), noise(3)
    part.scales.slopes[:3] = 1, -1, 0.1
    part.scales.coefficients[:3] = noise(3, len(is_scaled)) * is_scaled
    # The Jacobian must vary enough that the check catches a twin that leaves it out.
    part.scales.coefficients[0] += is_scaled / 3
    part.scales.levels[:] = noise(len(is_scaled)) * is_scaled
    for member in fixed:
        part.fixed.members[0], part.fixed.role[0] = member, role
        part.is_mapped[member], part.fixed.mean[0] = 1, noise()
        part.fixed.slopes[0] = noise(part.members.size) * part.is_member.ravel()
        part.fixed.root[0, 0] = np.exp(noise())
        part.fixed.inverse_root[0, 0] = 1 / part.fixed.root[0, 0]
    normal = np.r_[0, 1 + noise(size - 1)][None]
    reflection = Linear.of(noise(size), normal, -2 * normal / np.sum(normal**2))
    return part._replace(linear=reflection)


def random_hierarchy(
    rng: np.random.Generator, size: int, strength: float
) -> np.ndarray:
    """The table of a traced warm-up, with the first coordinate as scale and as location."""
    part = Hierarchy.identity(size, float)
    part.selector[[0, 2], 0], part.origin[:] = 1, strength * rng.normal(size=size)
    part.precisions[1, 1:] = np.exp(strength * rng.normal(size=size - 1))
    part.pulls[:, 1:] = strength**2 * rng.normal(size=part.pulls[:, 1:].shape)
    return np.vstack(part).T


KINDS: dict[str, Callable] = {
    "tails": _tails,
    "conditional": _conditional,
    "shrinkage": _shrinkage,
    "effects": _effects,
    "dense_effects": partial(_effects, is_dense=True),
    "leading_effects": partial(_effects, role=Role.LEADS),
}


def random_change(
    rng: np.random.Generator,
    size: int,
    strength: float,
    kinds: Iterable[str] = ("tails", "conditional", "shrinkage", "effects"),
) -> np.ndarray:
    """An array for `autohmc`, in whose parts every field has some effect."""

    def noise(*shape: int) -> np.ndarray:
        return strength * rng.normal(size=shape)

    return pack(tuple(KINDS[kind](noise, size) for kind in kinds), size)


def random_field(rng: np.random.Generator) -> tuple[Field, Basis]:
    """For three coordinates, with the first as the parent and a sum of the other two.

    Its one feature is a reading of the model, so the matrix is not always positive
    definite.
    """
    pattern = Pattern(
        members=np.array([2, 1]),
        starts=np.array([0, 2, 3]),
        rows=np.array([0, 1, 1]),
        filled=np.arange(3),
        terms=np.ones((1, 2)),
        colours=np.arange(2),
        anchors=np.array([[0], [1]]),
    )
    coefficients = 0.2 * rng.normal(size=(2, 7)) + [
        [1, 0, 1, 0, 0, 0, 0],
        [1, 0, 1, 0, 0, 0, 0],
    ]
    projections = np.zeros((2, 2, 3))
    projections[:, 1, 0] = 0.3, 0.2
    constant, points = np.array([1.0, 0.0]), 0.2 * rng.normal(size=(2, 3))
    field = Field(
        pattern,
        np.array([0]),
        np.zeros(3),
        points,
        projections,
        constant,
        constant,
        coefficients,
    )
    return field, Basis.of_helmert_contrasts(np.array([1, 2]), 3)
