"""The programs of one chain: find a start, and draw into a buffer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..adaptation._rounds import tally
from ..mcmc import _random
from ..mcmc._arrays import select
from ..mcmc._info import AutoMALAInfo
from ..mcmc._position import FlatModel, FlatState
from ..mcmc._recipe import Noise, Recipe, Tuning, flat_step
from ..mcmc._transition import Checks

# The columns of a draw's statistics. The sums run over the transitions thinned into it.
LAST_COLUMNS = ("logdensity", "step_size", "energy")
SUM_COLUMNS = (
    "acceptance_rate",
    "num_gradient_evals",
    "num_accepted",
    "num_irreversible",
    "num_exhausted",
)
COLUMNS = LAST_COLUMNS + SUM_COLUMNS

_DISPERSAL_RADIUS = 2.0
_MAX_DISPERSAL_TRIES = 64
_NOISE_PER_BLOCK = 4096
_MAX_BLOCK_LENGTH = 64


class Start(NamedTuple):
    given: FlatState
    dispersed: FlatState
    num_gradient_evals: Array


class Buffer(NamedTuple):
    """Flat positions and their statistics, one row a kept draw."""

    positions: Array
    statistics: Array


def find_start(
    model: FlatModel, rng_key: Array, position: Array, disperses: Array
) -> Start:
    """Evaluate `position`, then move it by a uniform offset, halved until it is safe.

    Safe means finite, and not so far below the given log density that the warm-up
    would be spent on the way back.
    """
    size, dtype = position.size, position.dtype
    offset = (2 * _random.uniform(rng_key, size, dtype) - 1) * _DISPERSAL_RADIUS
    largest_drop = 1000 + 10 * size

    def attempt(carry: tuple[Start, Array]) -> tuple[Start, Array]:
        start, _ = carry
        count = start.num_gradient_evals
        is_first = count == 0
        shrunk = offset * 0.5 ** (count - 1).astype(dtype)
        state = model.evaluate(jnp.where(is_first, position, position + shrunk))
        state = state._replace(position=model.rounded(state.position))
        is_finite = jnp.isfinite(state.logdensity) & jnp.isfinite(state.gradient).all()
        is_safe = is_finite & (state.logdensity > start.given.logdensity - largest_drop)
        is_done = jnp.where(is_first, ~disperses | ~is_finite, is_safe)
        given = select(is_first, state, start.given)
        dispersed = select(is_first | is_safe, state, start.dispersed)
        return Start(given, dispersed, count + 1), is_done | (
            count >= _MAX_DISPERSAL_TRIES
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(model.evaluate, position))
    first = Start(blank, blank, jnp.int32(0)), jnp.array(False)
    return jax.lax.while_loop(lambda carry: ~carry[1], attempt, first)[0]


def draw(
    recipe: Recipe,
    model: FlatModel,
    capacity: int,
    rng_key: Array,
    state: FlatState,
    tuning: Tuning,
    first: Array,
    count: Array,
    thinning: Array,
) -> tuple[FlatState, Buffer]:
    """Make draws `first` to `first + count`, at most `capacity` of them.

    Transition `t` takes its noise from `fold_in(rng_key, t)`. Noise is drawn in aligned
    blocks, which is faster, and the draws do not depend on how a run is cut into calls.
    """
    length = block_length(state.position.size)
    stop = (first + count) * thinning
    Carry = tuple[Array, FlatState, Buffer]

    def run_block(carry: Carry) -> Carry:
        block_start = carry[0] - carry[0] % length
        block = draw_block(recipe, rng_key, block_start, length, state.position)

        def take_step(carry: Carry) -> Carry:
            step, state, buffer = carry
            noise = jax.tree.map(lambda rows: rows[step - block_start], block)
            state, info = flat_step(recipe, model, noise, state, tuning, Checks())
            row = jax.lax.div(step, thinning) - first
            previous = buffer.statistics[row] * is_summed(buffer.statistics)
            values = Buffer(state.position, previous + statistics(state, info))
            return step + 1, state, write_row(buffer, values, row)

        block_stop = jnp.minimum(block_start + length, stop)
        return jax.lax.while_loop(lambda carry: carry[0] < block_stop, take_step, carry)

    carry = first * thinning, state, empty_buffer(state, capacity)
    return jax.lax.while_loop(lambda carry: carry[0] < stop, run_block, carry)[1:]


def block_length(size: int) -> int:
    return max(1, min(_MAX_BLOCK_LENGTH, _NOISE_PER_BLOCK // size))


def draw_block(
    recipe: Recipe, rng_key: Array, first: Array, length: int, position: Array
) -> Noise:
    def draw_one(step: Array) -> Noise:
        step_key = _random.fold_in(rng_key, step)
        return recipe.draw(step_key, position.size, position.dtype)

    return jax.vmap(draw_one)(first + jnp.arange(length, dtype=jnp.int32))


def empty_buffer(state: FlatState, capacity: int) -> Buffer:
    dtype = jnp.result_type(state.position, state.logdensity)
    return Buffer(
        jnp.zeros((capacity, state.position.size), state.position.dtype),
        jnp.zeros((capacity, len(COLUMNS)), dtype),
    )


def write_row(buffer: Buffer, values: Buffer, row: Array) -> Buffer:
    return jax.tree.map(
        lambda rows, value: jax.lax.dynamic_update_index_in_dim(rows, value, row, 0),
        buffer,
        values,
    )


def statistics(state: FlatState, info: AutoMALAInfo) -> Array:
    values = {"logdensity": state.logdensity, **info._asdict(), **tally(info)._asdict()}
    dtype = jnp.result_type(state.position, state.logdensity)
    return jnp.stack([values[name].astype(dtype) for name in COLUMNS])


def is_summed(like: Array) -> Array:
    return jnp.array([name in SUM_COLUMNS for name in COLUMNS], like.dtype)
