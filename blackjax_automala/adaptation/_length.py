"""Learn how long autoHMC's trajectories last."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace
from ._history import Draws

MAX_MEAN_STEPS = 256
NEARLY_NORMAL = 1.5  # as an extent
# About a quarter period of a standard normal, which forgets both mean and square.
NORMAL_DURATION = 1.6
# A target that needs several steps gains more from each if they run on past that. The
# longer duration is in full force at this step size and below.
_LONGER_DURATION, _SMALL_STEP = 2.3, 1.0
# Durations follow the target's extent up to here, and its square root beyond, where the
# estimate rests on a few far draws.
_KNEE = 4.0
_MAX_STRETCH = 4.0
# Trajectories lengthen above the first correlation, and shorten below the second.
_SLOW, _FAST = 0.45, 0.2


class Autocorrelation(NamedTuple):
    """Bounds on that of one transition with the next, in the slowest coordinate."""

    least: float
    estimate: float


def duration(step_size: float, extent: float, stretch: float) -> float:
    """`extent` is the largest deviation in the metric's units."""
    steps, durations = (
        (_SMALL_STEP, NORMAL_DURATION),
        (_LONGER_DURATION, NORMAL_DURATION),
    )
    base = float(np.interp(step_size, steps, durations))
    return base * min(extent, np.sqrt(_KNEE * extent)) * stretch


def factors(step_size: float, wanted: float, is_normal: bool) -> tuple[float, float]:
    """An extent and a stretch that give the duration `wanted`."""
    ratio = max(wanted / duration(step_size, 1, 1), 1)
    extent = 1 if is_normal else min(max(ratio, NEARLY_NORMAL), _KNEE)
    return extent, ratio / extent


def most_steps(now: Any) -> Any:
    """Early trajectories are short, since what they show is soon outdated."""
    return namespace(now).clip(now // 6, 8, MAX_MEAN_STEPS)


def learn_stretch(stretch: float, slowest: Autocorrelation, may_grow: bool) -> float:
    """Lengthen trajectories while some coordinate stays slow."""
    is_known = slowest.estimate <= 1
    if slowest.least > _SLOW and is_known and may_grow:
        growth = min(1.5, (0.7 / (1.01 - slowest.least)) ** 0.5)
        return min(stretch * growth, _MAX_STRETCH)
    return max(stretch / 1.25, 1) if slowest.estimate < _FAST else stretch


def autocorrelation(draws: Draws) -> Autocorrelation:
    """Bounded values keep far draws from ruling."""
    follows = draws.chains[1:] == draws.chains[:-1]
    if follows.sum() < 8:
        return Autocorrelation(least=1.0, estimate=np.inf)
    x = draws.positions - np.median(draws.positions[::4], axis=0)
    x = np.tanh(x / (2 * np.abs(x).mean(axis=0)))
    jumps = np.mean(np.diff(x, axis=0)[follows] ** 2, axis=0)
    correlation = np.max(np.nan_to_num(1 - jumps / (2 * x.var(axis=0)), nan=1))
    correlation = float(np.clip(correlation, 0, 1))
    margin = np.sqrt((1 - correlation**2) * 2 * np.log(2 * x.shape[1]) / follows.sum())
    root = 1 / np.diff(draws.steps)[follows].mean()  # the draws may be thinned
    return Autocorrelation(max(correlation - margin, 0) ** root, correlation**root)
