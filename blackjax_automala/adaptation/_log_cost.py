"""The expected cost of a draw, by which warm-up compares two geometries."""

from typing import Any

import numpy as np

from .._arrays import namespace

# A geometry replaces another only if it is expected to save this share of the cost.
# That covers the noise of a few dozen held-out draws.
MARGIN = 0.15
# A model's own time is not known without a clock, and the draws must not depend on one.
# These give the time of a usual leapfrog step, in the units of `Bijector.cost`.
_USUAL_STEP, _USUAL_STEP_PER_COORDINATE = 2000, 24


def log_steps(misfit: np.ndarray) -> Any:
    """The log of the steps that a draw should take, over those on a standard normal.

    `misfit` is each axis's deviation over its deviation given all the others, on held-out
    draws, which is what the Fisher divergence measures. A trajectory must be as long as
    the worst axis is wide, and its steps shorten with the fourth root of all the misfit.
    """
    xp = namespace(misfit)
    value = xp.log(misfit.max()) / 2 + xp.log1p(xp.sum(misfit**2 - 1)) / 4
    return xp.nan_to_num(value, nan=np.inf, posinf=np.inf)


def log_step_time(cost: Any, size: int) -> Any:
    """The log of the factor by which a bijector of this cost slows a leapfrog step."""
    return np.log1p(cost / (_USUAL_STEP + _USUAL_STEP_PER_COORDINATE * size))


def most_cost(log_gain: float, size: int) -> float:
    """The cost at which a bijector would lose this gain in log steps, less the margin."""
    return np.expm1(log_gain - MARGIN) * (
        _USUAL_STEP + _USUAL_STEP_PER_COORDINATE * size
    )


def is_better(new: Any, old: Any) -> Any:
    return new < old - MARGIN
