"""The log evidence, from bridges between neighbouring rungs, and its standard error."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from ..results._diagnostics import MIN_DRAWS, variance_of_mean
from ._legs import Leg

_NEWTON_STEPS = 8


class Evidence(NamedTuple):
    estimate: float
    error: float
    of_legs: list[float]
    discord: float  # between the legs, in standard errors


def estimate(legs: list[Leg], rounding: float) -> Evidence:
    """Weight the legs by their precision. Log ratios have the axes (chain, draw, rung)."""
    totals, influences = map(np.array, zip(*map(_bridge, legs), strict=True))
    if influences.shape[2] < MIN_DRAWS:
        return Evidence(totals.mean(), np.inf, totals.tolist(), 0)
    is_known = np.isfinite(totals) & np.isfinite(influences).all(axis=(1, 2))
    if not is_known.any():
        return Evidence(np.nan, np.inf, totals.tolist(), 0)
    known, influences = totals[is_known], influences[is_known]
    weights = 1 / (variance_of_mean(influences) + rounding**2)
    weights /= weights.sum()
    series = np.stack(
        [np.tensordot(weights, influences, 1), influences[0] - influences[-1]]
    )
    error, doubt = np.sqrt(variance_of_mean(series) + rounding**2)
    discord = abs(known[0] - known[-1]) / doubt
    return Evidence(
        float(weights @ known), float(error), totals.tolist(), float(discord)
    )


def _bridge(leg: Leg) -> tuple[float, np.ndarray]:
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
