"""The one score by which warm-up compares two geometries, and its one margin."""

from typing import Any

import numpy as np

# A geometry replaces another only if it is expected to save this share of the gradients.
# That covers the noise of a few dozen held-out draws.
MARGIN = 0.15


def score(misfit: np.ndarray) -> float:
    """The log of the steps that a draw should take, over those on a standard normal.

    `misfit` is each axis's deviation over its deviation given all the others, on held-out
    draws, which is what the Fisher divergence measures. A trajectory must be as long as
    the worst axis is wide, and its steps shorten with the fourth root of all the misfit.
    """
    value = np.log(misfit.max()) / 2 + np.log1p(np.sum(misfit**2 - 1)) / 4
    return float(value) if np.isfinite(value) else np.inf


def is_better(new: float, old: float) -> bool:
    return new < old - MARGIN


def price(num_couplings: Any, size: int) -> Any:
    """The log of the factor by which so many couplings slow a step.

    A model's own time is not known without a clock, and the draws must not depend on one.
    A usual step takes as long as 2,000 couplings, and 24 more for each coordinate.
    """
    return np.log1p(num_couplings / (2000 + 24 * size))
