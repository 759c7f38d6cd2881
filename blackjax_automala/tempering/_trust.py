"""Test whether a reference's draws follow its own density."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..mcmc._position import FlatState

NUM_DRAWS = 2000
_FALSE_ALARM_RATE = 1e-6


def stray_coordinates(
    draws: np.ndarray, evaluate: Callable[[np.ndarray], FlatState]
) -> np.ndarray:
    """Give the coordinates in which Stein's identity fails.

    For draws of a density with the gradient `g`, the mean of `f' + f g` is zero for any
    bounded `f` that vanishes at the edges of the support.
    """
    if (lacking := ~np.isfinite(draws).all(axis=0)).any():
        return np.flatnonzero(lacking)
    states = evaluate(draws)
    if np.mean(~np.isfinite(states.logdensity)) > 0.01:
        return np.arange(draws.shape[1])
    low, high = np.quantile(draws, [0.02, 0.98], axis=0)
    shuffled = np.random.default_rng(0).permuted(np.clip(draws, low, high), axis=0)
    if not np.isfinite(evaluate(shuffled).logdensity).all():
        return np.array([], int)  # the support is no box, so its edges are unknown
    unit = (high - low) / 2
    z = np.clip((draws - low) / unit - 1, -1, 1)
    bump, bump_slope, g = (1 - z**2) ** 2, -4 * z * (1 - z**2), states.gradient * unit
    # The next coordinate serves as a weight, which tests their dependence.
    other = np.roll(z, 1, axis=1) if z.shape[1] > 1 else 1
    location = bump_slope + bump * g
    terms = np.nan_to_num([location, bump + z * location, other * location])
    scores = np.abs(terms.mean(axis=1)) / terms.std(axis=1) * np.sqrt(len(draws))
    return np.flatnonzero(scores.max(axis=0) > -ndtri(_FALSE_ALARM_RATE / scores.size))
