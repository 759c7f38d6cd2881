"""Vectorised chains that advance out of step.

Under plain `vmap`, every chain waits for the longest search. Here each transition is a
state machine (Dance et al., 2025), and a tick lasts until the first trial ends, so a
chain begins its next trial or transition while others go on with theirs. Chains also
differ in their total work, so a batch has fewer lanes than there are chains, and each
stint fills the lanes with the chains that are furthest behind.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import PyTree, select
from . import _rows, _step, _trajectory, _transition
from ._kernel import Kernel, Tuning
from ._position import FlatModel, FlatState
from ._rows import Rows
from ._step import Record, Rules
from ._trajectory import Trajectory
from ._transition import Progress

_CHAINS_PER_LANE = 4
_MIN_LANES = 8
_STINT_LENGTH = 16
_AXIS = "automala_lanes"


class _Machine(NamedTuple):
    """One chain, perhaps in the middle of a trajectory."""

    step: Array
    state: FlatState
    progress: Progress
    trial: Trajectory
    is_fresh: Array  # the next tick begins a transition
    is_between_trials: Array


def advance(
    kernel: Kernel,
    model: FlatModel,
    count: Array,
    states: FlatState,
    controls: tuple[Tuning, Rules],
    noise: Rows,
) -> tuple[FlatState, Record, Array]:
    """Also give the gradients of idle lanes, in the entry of the first chain."""
    num_chains, capacity = noise.momenta.shape[:2]
    num_lanes = min(num_chains, max(_MIN_LANES, num_chains // _CHAINS_PER_LANE))
    model, tuning = _step.unpack(model, _with_one_map(controls[0]))
    controls = tuning, controls[1]
    Carry = tuple[_Machine, Record, Array]

    def park(state: FlatState, controls: tuple, row: Rows) -> _Machine:
        zero, yes = jnp.int32(0), jnp.array(True)
        plan = controls[1].plan(
            kernel, _rows.read(kernel, row), state, controls[0], zero
        )
        progress = _transition.begin(plan)
        trial = _transition.begin_trial(plan, progress)
        return _Machine(zero, state, progress, trial, yes, yes)

    def run_stint(carry: Carry) -> Carry:
        machines, records, num_ticks = carry
        chosen = jnp.argsort(machines.step)[:num_lanes]
        lanes, own = jax.tree.map(
            lambda rows: rows[chosen] if len(rows) > 1 else rows, (machines, controls)
        )
        steps = lanes.step[:, None] + jnp.arange(_STINT_LENGTH, dtype=jnp.int32)
        ahead = chosen[:, None], jnp.minimum(steps, count - 1)
        rows = jax.tree.map(lambda part: part[ahead], noise)
        lanes, written, ticks = _run_lanes(kernel, model, count, lanes, own, rows)
        machines = jax.tree.map(lambda a, b: a.at[chosen].set(b), machines, lanes)
        # Rows that point past the record are dropped.
        places = (
            chosen[:, None],
            jnp.where(steps < lanes.step[:, None], steps, capacity),
        )
        records = jax.tree.map(
            lambda a, b: a.at[places].set(b, mode="drop"), records, written
        )
        return machines, records, num_ticks + ticks

    each, axes = without_shared_axes(controls)
    carry = (
        jax.vmap(park, (0, axes, 0))(
            states, each, jax.tree.map(lambda part: part[:, 0], noise)
        ),
        jax.vmap(lambda state: _step.empty_record(state, capacity))(states),
        jnp.zeros((), int),
    )
    machines, records, num_ticks = jax.lax.while_loop(
        lambda carry: jnp.any(carry[0].step < count), run_stint, carry
    )
    useful = jnp.sum(records.statistics.num_gradient_evals.astype(int))
    idle = jnp.where(jnp.arange(num_chains) == 0, num_ticks * num_lanes - useful, 0)
    return machines.state, records, idle


def without_shared_axes(controls: PyTree) -> tuple[PyTree, PyTree]:
    """Drop the chain axes of length 1, and give the `in_axes` for `vmap`."""
    return (
        jax.tree.map(lambda rows: rows[0] if len(rows) == 1 else rows, controls),
        jax.tree.map(lambda rows: None if len(rows) == 1 else 0, controls),
    )


def _with_one_map(tuning: Any) -> Tuning:
    array = tuning.reparameterization
    return tuning._replace(reparameterization=None if array is None else array[0])


def _run_lanes(
    kernel: Kernel,
    model: FlatModel,
    count: Array,
    lanes: _Machine,
    controls: tuple[Tuning, Rules],
    noise: Rows,
) -> tuple[_Machine, Record, Array]:
    """Tick until a lane has used up its noise or has finished its block."""
    firsts = lanes.step
    is_busy, limits = firsts < count, jnp.minimum(firsts + _STINT_LENGTH, count)
    controls, axes = without_shared_axes(controls)

    def tick_lane(
        lane: _Machine, written: Record, rows: Rows, controls: tuple, first: Array
    ) -> tuple[_Machine, Record, Array]:
        index = lane.step - first
        row = _rows.row(rows, index)
        tuning, rules = controls
        lane, record, ticks = _tick(
            kernel, model, row, tuning, rules, lane, first < count
        )
        return lane, _step.write_row(written, record, index), ticks

    def tick(carry: tuple[_Machine, Record, Array]) -> tuple[_Machine, Record, Array]:
        batched = jax.vmap(tick_lane, (0, 0, 0, axes, 0), axis_name=_AXIS)
        lanes, written, ticks = batched(*carry[:2], noise, controls, firsts)
        return lanes, written, carry[2] + ticks[0]

    written = jax.vmap(lambda state: _step.empty_record(state, _STINT_LENGTH))(
        lanes.state
    )
    return jax.lax.while_loop(
        lambda carry: ~jnp.any(is_busy & (carry[0].step >= limits)),
        tick,
        (lanes, written, jnp.zeros((), int)),
    )


def _tick(
    kernel: Kernel,
    model: FlatModel,
    row: Rows,
    tuning: Tuning,
    rules: Rules,
    lane: _Machine,
    is_busy: Array,
) -> tuple[_Machine, Record, Array]:
    """Take gradients until some lane's trial is over, and count them.

    The record returned is final only if the transition ended.
    """
    noise, cap = _rows.read(kernel, row), kernel.max_doublings
    plan = rules.plan(kernel, noise, lane.state, tuning, lane.step)
    amend = rules.amendment(plan)
    progress = select(lane.is_fresh, _transition.begin(plan), lane.progress)
    trial = _transition.begin_trial(plan, progress)
    extend = partial(_trajectory.leapfrog, model, plan.factor)
    if plan.is_single_step:
        progress = _transition.conclude_trial(plan, progress, amend(extend(trial)), cap)
        trial, is_trial_over, count = lane.trial, jnp.array(True), jnp.int32(1)
    else:
        is_over = partial(_transition.is_trial_over, plan, progress)
        resumed = select(lane.is_between_trials, trial, lane.trial)
        trial = jax.lax.while_loop(
            lambda trial: jax.lax.psum(is_busy & is_over(trial), _AXIS) == 0,
            extend,
            resumed,
        )
        is_trial_over, count = is_over(trial), trial.num_steps - resumed.num_steps
        concluded = _transition.conclude_trial(plan, progress, amend(trial), cap)
        progress = select(is_trial_over, concluded, progress)

    has_ended = progress.is_done & is_busy
    state, info, record = _step.finish_step(
        kernel, model, noise, plan, progress, tuning
    )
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
    # Every lane takes the followers' gradients, whether or not its transition has ended.
    count += info.num_gradient_evals - progress.num_gradient_evals
    return machine, record, count
