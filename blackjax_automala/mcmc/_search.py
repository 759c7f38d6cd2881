"""The paper's Algorithm 2, as a machine that is fed one verdict at a time.

The step size is the starting one times `2 ** exponent`. The search sees only verdicts,
so it serves any involution and any criterion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

SHRINK, FITS, GROW = -1, 0, 1
RUNNING, FOUND, EXHAUSTED = 0, 1, 2
DEFAULT_MAX_DOUBLINGS = 100


class Search(NamedTuple):
    """Holds the next trial while running, and the result once found."""

    exponent: Array
    num_steps: Array
    status: Array

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING


def start(num_steps: ArrayLike = 1) -> Search:
    return Search(jnp.int32(0), jnp.asarray(num_steps, jnp.int32), jnp.int32(RUNNING))


def advance(
    search: Search,
    verdict: Array,
    keeps_fit: ArrayLike,
    max_doublings: int,
    keeps_duration: ArrayLike = False,
) -> Search:
    """Take in the verdict on the current trial.

    With `keeps_duration`, a search that goes on to half the step takes twice as many.
    """
    # The first verdict sets the direction, and the search goes on while it repeats.
    direction = jnp.where(search.exponent == 0, verdict, jnp.sign(search.exponent))
    goes_on = (verdict == direction) & (verdict != FITS)
    is_at_cap = jnp.abs(search.exponent) >= max_doublings
    # The final halving: without it, a doubled step would rarely be found in reverse.
    halves = (direction == GROW) & ~goes_on & ~((verdict == FITS) & keeps_fit)

    exponent = search.exponent + jnp.where(goes_on & ~is_at_cap, direction, 0) - halves
    status = jnp.where(goes_on, jnp.where(is_at_cap, EXHAUSTED, RUNNING), FOUND)
    lengthens = keeps_duration & (status == RUNNING) & (direction == SHRINK)
    num_steps = jnp.where(lengthens, 2 * search.num_steps, search.num_steps)
    return Search(exponent, num_steps, status.astype(jnp.int32))


def can_return(
    search: Search, target: Search, verdict_on_target: Array, keeps_fit: ArrayLike
) -> Array:
    """Tell whether some verdicts still to come would end the search at `target`."""
    may_stop_there = jnp.where(
        target.exponent > 0,
        (verdict_on_target == GROW) | ((verdict_on_target == FITS) & keeps_fit),
        verdict_on_target != SHRINK,
    )
    is_ahead = jnp.where(
        search.exponent > 0,
        target.exponent >= search.exponent - 1,
        (search.exponent == 0) | (target.exponent <= search.exponent),
    )
    return jnp.where(
        search.is_running, may_stop_there & is_ahead, has_returned(search, target)
    )


def has_returned(search: Search, target: Search) -> Array:
    is_same = (search.exponent == target.exponent) & (
        search.num_steps == target.num_steps
    )
    return (search.status == FOUND) & is_same


def power_of_two(exponent: Array, dtype: DTypeLike) -> Array:
    """Give `2 ** exponent` exactly, held within the normal range of `dtype`."""
    layout = jnp.finfo(dtype)
    bias = layout.maxexp - 1
    biased = jnp.clip(exponent + bias, 1, 2 * bias).astype(f"int{layout.bits}")
    return jax.lax.bitcast_convert_type(biased << layout.nmant, dtype)
