"""Learn how long autoHMC's trajectories last.

A quarter period forgets both a normal coordinate and its square. A shorter trajectory
leaves successive draws close, which harms a mean. A longer one leaves them on opposite
sides at the same distance, which harms an interval. So the length balances the slowest mean
against the slowest square.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace
from ._history import Draws

MAX_MEAN_STEPS = 256
NEARLY_NORMAL = 1.5  # as the largest whitened deviation
NORMAL_DURATION = 1.6  # about a quarter period of a standard normal
_SHORTEST_DURATION = 1.5
# Durations follow the largest whitened deviation up to here, and its square root beyond,
# where the estimate rests on a few far draws.
_KNEE = 4.0
_MAX_MULTIPLIER, _MAX_CHANGE = 6.0, 1.5
# Above this autocorrelation of a mean, trajectories lengthen whatever the squares do.
_SLOW = 0.3
_LEAST_PAIRS = 8
_STRIDE = 4  # between the draws that give a median
# Early trajectories take at most one leapfrog step for so many steps of warm-up.
_WARMUP_STEPS_PER_LEAPFROG, _LEAST_STEP_LIMIT = 6, 8
_LEAST_GAP = 1e-3  # of an autocorrelation below 1


class Autocorrelation(NamedTuple):
    """Of one transition with the next, in the slowest coordinate."""

    of_means: float
    least: float  # a lower confidence bound on that
    of_squares: float  # a lower confidence bound
    error: float  # the standard error of one coordinate's estimate


def duration(max_whitened_sd: float, multiplier: float) -> float:
    widest = min(max_whitened_sd, np.sqrt(_KNEE * max_whitened_sd))
    return max(NORMAL_DURATION * widest * multiplier, _SHORTEST_DURATION)


def factors(wanted: float, is_normal: bool) -> tuple[float, float]:
    """A largest whitened deviation and a multiplier that give the duration `wanted`."""
    ratio = wanted / NORMAL_DURATION
    max_whitened_sd = 1 if is_normal else min(max(ratio, NEARLY_NORMAL), _KNEE)
    return max_whitened_sd, ratio / max_whitened_sd


def most_steps(now: Any) -> Any:
    """Early trajectories are short, since what they show is soon outdated."""
    limit = now // _WARMUP_STEPS_PER_LEAPFROG
    return namespace(now).clip(limit, _LEAST_STEP_LIMIT, MAX_MEAN_STEPS)


def learn_multiplier(
    multiplier: float, max_whitened_sd: float, slowest: Autocorrelation, may_grow: bool
) -> float:
    if not np.isfinite(slowest.error):
        return multiplier
    gap = slowest.of_means - slowest.of_squares
    # While the means are slow, their squared jumps grow as the square of the duration.
    factor = np.sqrt((1 - slowest.of_squares) / max(1 - slowest.of_means, _LEAST_GAP))
    if slowest.least > _SLOW:
        factor = max(factor, (1 - _SLOW) / max(1 - slowest.least, _LEAST_GAP))
    elif abs(gap) < 2 * slowest.error:
        return multiplier
    factor = np.clip(factor, 1 / _MAX_CHANGE, _MAX_CHANGE if may_grow else 1)
    least = _SHORTEST_DURATION / duration(max_whitened_sd, 1)
    return float(np.clip(multiplier * factor, min(least, multiplier), _MAX_MULTIPLIER))


def autocorrelation(draws: Draws) -> Autocorrelation:
    follows = draws.chains[1:] == draws.chains[:-1]
    if follows.sum() < _LEAST_PAIRS:
        return Autocorrelation(1.0, least=1.0, of_squares=1.0, error=np.inf)
    # Bounded values keep far draws from ruling.
    x = draws.positions - np.median(draws.positions[::_STRIDE], axis=0)
    x = np.tanh(x / (2 * np.abs(x).mean(axis=0)))

    def slowest(values: np.ndarray) -> float:
        jumps = np.mean(np.diff(values, axis=0)[follows] ** 2, axis=0)
        correlations = np.nan_to_num(1 - jumps / (2 * values.var(axis=0)), nan=1)
        return float(np.clip(correlations.max(), -1, 1))

    of_means, of_squares = slowest(x), slowest(x**2)
    errors = np.sqrt((1 - np.square([of_means, of_squares])) / follows.sum())
    # The largest of many estimates is too high by about this many standard errors.
    bias = np.sqrt(2 * np.log(2 * x.shape[1]))
    bounds = np.maximum([of_means, of_squares] - bias * errors, 0)
    spacing = np.diff(draws.steps)[follows].mean()  # the draws may be thinned
    of_means = np.sign(of_means) * abs(of_means) ** (1 / spacing)
    least, of_squares = bounds ** (1 / spacing)
    return Autocorrelation(of_means, least, of_squares, errors[0])
