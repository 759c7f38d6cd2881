"""The log evidence, from bridges between neighbouring rungs, and its standard error."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, ndtri, stdtrit

from ..results._diagnostics import MIN_DRAWS, variance_of_mean
from ._legs import Leg

_NEWTON_STEPS = 8
# Legs differ by this many standard errors by chance. Any more counts towards the error.
_CHANCE_DISCORD = 3.0


class Evidence(NamedTuple):
    estimate: float
    error: float
    of_legs: list[float]
    discord: float  # between the legs, in standard errors


def estimate(legs: list[Leg], rounding: float) -> Evidence:
    """Weight the legs by their precision. Log ratios have the axes (chain, draw, rung)."""
    totals, influences = map(np.array, zip(*map(bridge, legs), strict=True))
    if influences.shape[2] < MIN_DRAWS:
        return Evidence(totals.mean(), np.inf, totals.tolist(), 0)
    is_known = np.isfinite(totals) & np.isfinite(influences).all(axis=(1, 2))
    if not is_known.any():
        return Evidence(np.nan, np.inf, totals.tolist(), 0)
    known, influences = totals[is_known], influences[is_known]
    weights = 1 / (_variance(influences) + rounding**2)
    weights /= weights.sum()
    series = np.stack(
        [np.tensordot(weights, influences, 1), influences[0] - influences[-1]]
    )
    variance, of_gap = _variance(series) + rounding**2
    gap = known[0] - known[-1]
    variance += max(gap**2 - _CHANCE_DISCORD**2 * of_gap, 0)
    return Evidence(
        estimate=float(weights @ known),
        error=float(np.sqrt(variance)),
        of_legs=totals.tolist(),
        discord=float(abs(gap) / np.sqrt(of_gap)),
    )


def _variance(series: np.ndarray) -> np.ndarray:
    """Of each mean: by its autocorrelation, or by the chains' spread if that is more.

    Replicas can hold their modes for longer than any autocorrelation that a run shows.
    """
    within, count = variance_of_mean(series), series.shape[1]
    if count < 2:
        return within
    widening = stdtrit(count - 1, 0.9) / ndtri(0.9)  # since few chains show it roughly
    return np.maximum(
        within, widening**2 * series.mean(axis=2).var(axis=1, ddof=1) / count
    )


def bridge(leg: Leg) -> tuple[float, np.ndarray]:
    """Bennett's (1976) acceptance ratio for each pair, summed over the leg.

    It uses the draws of both rungs, so its variance stays finite where that of a stepping
    stone may not. Also give each draw's effect on the sum, to first order.
    """
    gaps = np.diff(leg.betas)
    lower, upper = gaps * leg.log_ratios[..., :-1], gaps * leg.log_ratios[..., 1:]
    count = np.log(lower[..., 0].size)
    with np.errstate(all="ignore"):
        forward = logsumexp(lower, axis=(0, 1)) - count
        backward = count - logsumexp(-upper, axis=(0, 1))
        shifts = (forward + backward) / 2
        for _ in range(_NEWTON_STEPS):
            up, down = expit(lower - shifts), expit(shifts - upper)
            means = up.mean(axis=(0, 1)), down.mean(axis=(0, 1))
            slope = 2 - np.mean(up**2 / means[0] + down**2 / means[1], axis=(0, 1))
            shifts = shifts + np.log(means[0] / means[1]) / np.maximum(slope, 0.5)
        influence = (up / means[0] - down / means[1]) / np.maximum(slope, 1e-3)
    return float(shifts.sum()), influence.sum(axis=-1)
