"""Vectorised chains that advance out of step.

Under plain `vmap`, every chain waits for the longest search. Here each transition is a
state machine (Dance et al., 2025), and a tick lasts until the first trial ends, so a
chain begins its next trial or transition while others go on with theirs. Chains also
differ in their total work, so a batch has fewer lanes than there are chains, and each
stint fills the lanes with the chains that are furthest behind.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..mcmc import _trajectory, _transition
from ..mcmc._arrays import select
from ..mcmc._position import FlatModel, FlatState
from ..mcmc._recipe import Noise, Recipe, Tuning
from ..mcmc._trajectory import Trajectory
from ..mcmc._transition import Checks, Move, Progress
from . import _chain
from ._chain import Buffer

_CHAINS_PER_LANE = 4
_MIN_LANES = 8
_MAX_STINT_LENGTH = 16
_AXIS = "automala_lanes"


class _Machine(NamedTuple):
    """One chain, perhaps in the middle of a trajectory."""

    step: Array
    state: FlatState
    progress: Progress
    trial: Trajectory
    is_fresh: Array  # the next tick begins a transition
    is_between_trials: Array


def count_lanes(num_chains: int) -> int:
    return min(num_chains, max(_MIN_LANES, num_chains // _CHAINS_PER_LANE))


def draw(
    recipe: Recipe,
    model: FlatModel,
    capacity: int,
    rng_keys: Array,
    states: FlatState,
    tunings: Tuning,
    first: Array,
    count: Array,
    thinning: Array,
) -> tuple[FlatState, Buffer, Array]:
    """`_chain.draw` for a batch. Also counts the gradients of all lanes, idle or not."""
    num_chains, size = states.position.shape
    num_lanes = count_lanes(num_chains)
    length = min(_MAX_STINT_LENGTH, _chain.block_length(size))
    stop = (first + count) * thinning
    Carry = tuple[_Machine, Buffer, Array]

    def park(rng_key: Array, state: FlatState, tuning: Tuning) -> _Machine:
        noise = recipe.draw(rng_key, size, state.position.dtype)
        move = recipe.plan(noise, state, tuning, Checks())
        progress = _transition.begin(move)
        trial = _transition.begin_trial(move, progress)
        yes = jnp.array(True)
        return _Machine(first * thinning, state, progress, trial, yes, yes)

    def run_stint(carry: Carry) -> Carry:
        machines, buffers, num_gradients = carry
        chosen = jnp.argsort(machines.step)[:num_lanes]
        lanes, keys, lane_tunings = jax.tree.map(
            lambda rows: rows[chosen], (machines, rng_keys, tunings)
        )
        steps = lanes.step[:, None] + jnp.arange(length, dtype=jnp.int32)
        lanes, written, num_ticks = _run_lanes(
            recipe, model, length, stop, keys, lanes, lane_tunings
        )
        machines = jax.tree.map(lambda a, b: a.at[chosen].set(b), machines, lanes)

        # Rows that point past the buffer are dropped.
        rows = jnp.where(
            steps < lanes.step[:, None], steps // thinning - first, capacity
        )
        is_kept = (steps + 1) % thinning == 0
        counts = jnp.maximum(_chain.is_summed(written.statistics), is_kept[..., None])
        positions = buffers.positions.at[
            chosen[:, None], jnp.where(is_kept, rows, capacity)
        ].set(written.positions, mode="drop")
        statistics = buffers.statistics.at[chosen[:, None], rows].add(
            written.statistics * counts, mode="drop"
        )
        num_gradients += num_ticks * num_lanes
        return machines, Buffer(positions, statistics), num_gradients

    carry = (
        jax.vmap(park)(rng_keys, states, tunings),
        jax.vmap(lambda state: _chain.empty_buffer(state, capacity))(states),
        jnp.zeros((), int),
    )
    machines, buffers, num_gradients = jax.lax.while_loop(
        lambda carry: jnp.any(carry[0].step < stop), run_stint, carry
    )
    return machines.state, buffers, num_gradients


def _run_lanes(
    recipe: Recipe,
    model: FlatModel,
    length: int,
    stop: Array,
    rng_keys: Array,
    lanes: _Machine,
    tunings: Tuning,
) -> tuple[_Machine, Buffer, Array]:
    """Tick until a lane has used its `length` noises or has finished its draws."""
    firsts = lanes.step
    is_busy = firsts < stop
    limits = jnp.minimum(firsts + length, stop)
    blocks = jax.vmap(
        lambda key, first, position: _chain.draw_block(
            recipe, key, first, length, position
        )
    )(rng_keys, firsts, lanes.state.position)

    def tick_lane(
        lane: _Machine, written: Buffer, block: Noise, tuning: Tuning, first: Array
    ) -> tuple[_Machine, Buffer, Array]:
        row = lane.step - first
        noise = jax.tree.map(lambda rows: rows[row], block)
        move = recipe.plan(noise, lane.state, tuning, Checks())
        lane, values, count = _tick(
            model, move, recipe.max_doublings, lane, first < stop
        )
        return lane, _chain.write_row(written, values, row), count

    def tick(carry: tuple[_Machine, Buffer, Array]) -> tuple[_Machine, Buffer, Array]:
        lanes, written, num_ticks = carry
        lanes, written, counts = jax.vmap(tick_lane, axis_name=_AXIS)(
            lanes, written, blocks, tunings, firsts
        )
        return lanes, written, num_ticks + counts[0]

    written = jax.vmap(lambda state: _chain.empty_buffer(state, length))(lanes.state)
    return jax.lax.while_loop(
        lambda carry: ~jnp.any(is_busy & (carry[0].step >= limits)),
        tick,
        (lanes, written, jnp.zeros((), int)),
    )


def _tick(
    model: FlatModel, move: Move, max_doublings: int, lane: _Machine, is_busy: Array
) -> tuple[_Machine, Buffer, Array]:
    """Take gradients until some lane's trial is over, and count them.

    The row returned is final only if the transition ended.
    """
    progress = select(lane.is_fresh, _transition.begin(move), lane.progress)
    trial = _transition.begin_trial(move, progress)
    extend = partial(_trajectory.leapfrog, model, move.factor)
    if move.is_single_step:
        progress = _transition.conclude_trial(
            move, progress, extend(trial), max_doublings
        )
        trial, is_trial_over, count = lane.trial, jnp.array(True), jnp.int32(1)
    else:
        is_over = partial(_transition.is_trial_over, move, progress)
        resumed = select(lane.is_between_trials, trial, lane.trial)
        trial = jax.lax.while_loop(
            lambda trial: jax.lax.psum(is_busy & is_over(trial), _AXIS) == 0,
            extend,
            resumed,
        )
        is_trial_over, count = is_over(trial), trial.num_steps - resumed.num_steps
        concluded = _transition.conclude_trial(move, progress, trial, max_doublings)
        progress = select(is_trial_over, concluded, progress)

    has_ended = progress.is_done & is_busy
    state, info = _transition.finish(move, progress, max_doublings)
    state = select(has_ended, state, lane.state)
    is_fresh = progress.is_done
    machine = _Machine(
        lane.step + has_ended,
        state,
        progress,
        trial,
        is_fresh,
        is_trial_over | is_fresh,
    )
    return machine, Buffer(state.position, _chain.statistics(state, info)), count
