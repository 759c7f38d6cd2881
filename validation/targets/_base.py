"""What the suite needs to know about a target."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array


class Reference(NamedTuple):
    """Means and mean squares of the tracked quantities, with their own errors."""

    mean: np.ndarray
    square: np.ndarray
    mean_error: np.ndarray | float = 0.0
    square_error: np.ndarray | float = 0.0
    square_variance: np.ndarray | None = None

    @property
    def variance(self) -> np.ndarray:
        return self.square - self.mean**2


@dataclass(frozen=True)
class Target:
    """A density on flat vectors.

    `track` maps a position to the quantities that runs keep, which `labels` names.
    The first is the hard one. `draw` gives exact positions and `cdf(index, values)`
    the exact marginal law of a coordinate, where they are known.
    """

    dimension: int
    logdensity: Callable[[Array], Array]
    track: Callable[[Array], Array]
    labels: tuple[str, ...]
    reference: Reference | None = None
    draw: Callable[[np.random.Generator, int], np.ndarray] | None = None
    cdf: Callable[[int, np.ndarray], np.ndarray] | None = None
    coordinate_moments: tuple[np.ndarray, np.ndarray] | None = None  # mean, variance
