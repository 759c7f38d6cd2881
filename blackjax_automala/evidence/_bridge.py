"""The optimal bridge between two densities (Bennett 1976), and its standard error."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtri, stdtrit

from ..results._diagnostics import variance_of_mean

# This far beyond all the log ratios, every term of the bridge is 0 or 1 to rounding.
_SATURATION = 50.0
# Keeps the error finite and large where the two sets of draws hardly overlap.
_LEAST_SLOPE = 1e-3
# The spread of a few chains is a rough guide, so it is taken at this quantile.
_CAUTION = 0.9


class Bridge(NamedTuple):
    """The log of the upper density's integral over the lower one's.

    A draw's influence is its effect on that estimate, to first order: the estimate's
    error is that of the mean influence of one side plus that of the other.
    """

    log_ratio: float
    lower_influence: np.ndarray
    upper_influence: np.ndarray
    effective_count: (
        float  # of terms on the side where fewer dominate, by Kish's formula
    )


def bridge(lower: np.ndarray, upper: np.ndarray) -> Bridge:
    """From `log(upper density / lower density)` at equally many draws of each.

    Every term is bounded, so the variance is finite where that of importance sampling
    may not be. The estimate is NaN if the draws have no support in common.
    """

    def imbalance(shift: float) -> float:
        return expit(lower - shift).sum() - expit(shift - upper).sum()

    finite = np.concatenate([side[np.isfinite(side)] for side in (lower, upper)])
    ends = finite.min(initial=0) - _SATURATION, finite.max(initial=0) + _SATURATION
    if not imbalance(ends[0]) > 0 > imbalance(ends[1]):
        return Bridge(
            np.nan, np.full(lower.shape, np.nan), np.full(upper.shape, np.nan), 0
        )
    # Outliers can make the bracket as wide as floats allow, and this brings it in.
    root = brentq(
        lambda x: imbalance(np.sinh(x)), *np.arcsinh(ends), xtol=1e-15, maxiter=500
    )
    shift = float(np.sinh(root))
    up, down = expit(lower - shift), expit(shift - upper)
    with np.errstate(all="ignore"):
        relative_up, relative_down = up / up.mean(), down / down.mean()
        slope = 2 - np.mean(up * relative_up) - np.mean(down * relative_down)
        slope = np.maximum(slope, _LEAST_SLOPE)
        count = up.size / np.maximum(np.mean(relative_up**2), np.mean(relative_down**2))
    return Bridge(
        shift, relative_up / slope, -relative_down / slope, float(np.nan_to_num(count))
    )


def variance_over_chains(series: np.ndarray) -> np.ndarray:
    """Of each mean: by its autocorrelation, or by the chains' spread if that is more.

    The axes are (entry, chain, draw). A chain can hold a mode for longer than any
    autocorrelation that its run shows.
    """
    within, count = variance_of_mean(series), series.shape[1]
    if count < 2:
        return within
    widening = stdtrit(count - 1, _CAUTION) / ndtri(_CAUTION)
    between = series.mean(axis=2).var(axis=1, ddof=1) / count
    return np.maximum(within, widening**2 * between)
