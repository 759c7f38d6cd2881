"""Criteria that judge a trial step size from the energies along its trajectory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._search import FITS, GROW, SHRINK, Search

ASYMMETRIC, SYMMETRIC, ENERGY_RANGE, NO_SEARCH = range(4)
KINDS = {"asymmetric": ASYMMETRIC, "symmetric": SYMMETRIC, "energy_range": ENERGY_RANGE}

# Doubling a stable step multiplies the range by about 4, so this window spans three
# doublings, and most first trials fit.
ENERGY_RANGE_WINDOW = (0.03, 2.0)
# Halving the step doubles the number of steps up to the first limit. From there to the
# second, every other halving does.
REFINEMENT_LIMITS = (128, 4096)


class EnergyErrors(NamedTuple):
    """The energy along a trajectory, less its first value. Non-finite counts as inf."""

    last: Array
    lowest: Array
    highest: Array

    @property
    def range(self) -> Array:
        return self.highest - self.lowest


class Criterion(NamedTuple):
    """A measure of the energy error, and the window in which it should lie."""

    kind: ArrayLike
    lower: Array
    upper: Array
    max_num_steps: ArrayLike = REFINEMENT_LIMITS[1]

    @property
    def keeps_fit(self) -> ArrayLike:
        """Whether a doubled step that fits is kept. The paper halves it again."""
        return self.kind == ENERGY_RANGE


def build_criterion(kind: ArrayLike, log_a: Array, log_b: Array) -> Criterion:
    """Set the window. `a <= b` are the paper's random thresholds."""
    is_fixed = kind == ENERGY_RANGE
    lower, upper = ENERGY_RANGE_WINDOW
    return Criterion(
        kind, jnp.where(is_fixed, lower, -log_b), jnp.where(is_fixed, upper, -log_a)
    )


def judge(criterion: Criterion, errors: EnergyErrors, reverse: bool = False) -> Array:
    """Say whether the step should grow or shrink: Algorithm 2's `delta`.

    With `reverse`, judge the same trajectory run backwards. It passes the same
    energies, so its last error is negated and its range is unchanged.
    """
    error = -errors.last if reverse else errors.last
    measure = jnp.where(criterion.kind == ASYMMETRIC, error, jnp.abs(error))
    measure = jnp.where(criterion.kind == ENERGY_RANGE, errors.range, measure)
    verdict = jnp.where(measure <= criterion.lower, GROW, FITS)
    verdict = jnp.where(measure >= criterion.upper, SHRINK, verdict)
    return jnp.where(criterion.kind == NO_SEARCH, FITS, verdict).astype(jnp.int32)


def is_hopeless(criterion: Criterion, errors: EnergyErrors) -> Array:
    """Tell whether the verdict is SHRINK however the trajectory goes on."""
    is_too_wide = (criterion.kind == ENERGY_RANGE) & (errors.range >= criterion.upper)
    return is_too_wide | jnp.isinf(errors.last)


def keeps_duration(criterion: Criterion, errors: EnergyErrors, search: Search) -> Array:
    """Tell whether a halved step should be made up for by twice as many.

    A chain crosses a narrow region in far fewer gradients if its trajectories stay
    long. After a non-finite trial they shorten instead, since finer steps would only
    run into the same edge of the support.
    """
    limit = jnp.where(search.exponent & 1, *REFINEMENT_LIMITS)
    is_affordable = 2 * search.num_steps <= jnp.minimum(limit, criterion.max_num_steps)
    return (criterion.kind == ENERGY_RANGE) & jnp.isfinite(errors.last) & is_affordable
