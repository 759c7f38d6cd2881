"""Changes of variables that suit no target, for the checks of exactness."""

import numpy as np

from blackjax_automala.mcmc._reparameterization import (
    NUM_PARENTS,
    Layer,
    Tails,
    to_table,
)


def random_change(rng: np.random.Generator, size: int, strength: float) -> np.ndarray:
    """A table with two layers and tails, in which every field has some effect."""

    def noise(*shape: int) -> np.ndarray:
        return strength * rng.normal(size=(*shape, size))

    layers = []
    for _ in range(2):
        is_child = rng.permutation(size) < rng.integers(1, size)
        parents = rng.choice(np.flatnonzero(~is_child), (NUM_PARENTS, size))
        numbers = noise(2, 2), noise(2), noise(3, NUM_PARENTS + 1), noise() / 2
        layers.append(Layer(is_child, parents, noise(), np.exp(noise()), *numbers))
    tails = Tails(noise(), np.exp(noise()), 1 + np.abs(noise()), noise())
    return to_table(layers, tails, size)
