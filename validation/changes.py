"""Changes of variables that suit no target, for the checks of exactness."""

from collections.abc import Callable, Iterable

import numpy as np

from blackjax_automala.transforms._conditional import Conditional
from blackjax_automala.transforms._sequence import pack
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
    part = Conditional.identity(size, len(rows))
    part.rows[:], part.columns[:], part.depths[:] = (
        rows + 1,
        columns + 1,
        np.arange(size),
    )
    part.weights[0, :3], part.biases[:3], part.offsets[:3] = noise(3, 3)
    part.mixing[[0, -48, -47, -46], :3] = noise(4, 3) + 0.5
    part.mixing[12, :3] = noise(3) / 20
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


KINDS: dict[str, Callable] = {
    "tails": _tails,
    "conditional": _conditional,
    "shrinkage": _shrinkage,
}


def random_change(
    rng: np.random.Generator,
    size: int,
    strength: float,
    kinds: Iterable[str] = tuple(KINDS),
) -> np.ndarray:
    """An array for `autohmc`, in whose parts every field has some effect."""

    def noise(*shape: int) -> np.ndarray:
        return strength * rng.normal(size=shape)

    return pack(tuple(KINDS[kind](noise, size) for kind in kinds), size)
