"""The one driver of a transition, which kernels, warm-up and sampling all take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import LogDensityFn, select, standard_promotion
from ..transforms import _packing
from ..transforms._sequence import with_branches
from . import _transition
from ._criteria import ASYMMETRIC, REFINEMENT_LIMITS, build_criterion
from ._followers import follow
from ._info import AutoMALAInfo, RejectionReason
from ._kernel import Kernel, Noise, Tuning, fit_tuning
from ._position import (
    AutoMALAState,
    FlatModel,
    FlatState,
    flatten_model,
    flatten_state,
    usable_gradient,
)
from ._reparameterized import reparameterize, to_chain
from ._trajectory import Trajectory
from ._transition import Checks, Plan, Progress

# A model's own arithmetic can magnify float64's rounding by many orders.
_LEAST_ROUNDING = 1e-10


class Phase(NamedTuple):
    """How a block departs from the exact kernel. The defaults are for sampling."""

    opening_steps: Any = np.int32(0)  # leapfrog steps a trial; 0 after the opening
    num_unadjusted: Any = np.int32(0)  # first transitions that skip both tests
    full_reverse_search: Any = np.False_
    max_num_steps: Any = np.int32(REFINEMENT_LIMITS[1])

    @property
    def may_open(self) -> bool:
        """False if it is known, before any trace is run, that this is no opening."""
        return not isinstance(self.opening_steps, np.integer) or bool(
            self.opening_steps
        )


class Statistics(NamedTuple):
    logdensity: Any
    step_size: Any
    reverse_step_size: Any
    energy: Any
    energy_range: Any
    acceptance_rate: Any
    num_gradient_evals: Any
    rejection_reason: Any
    used_identity: Any

    def has(self, reason: RejectionReason) -> Any:
        return self.rejection_reason == reason.value


class Record(NamedTuple):
    """Transitions in the user's coordinates. The last axis of `table` is `Statistics`."""

    positions: Any
    gradients: Any
    table: Any

    @property
    def statistics(self) -> Statistics:
        return Statistics(*(self.table[..., i] for i in range(self.table.shape[-1])))


@standard_promotion()
def step(
    kernel: Kernel,
    rng_key: Array,
    state: AutoMALAState,
    logdensity_fn: LogDensityFn,
    tuning: Tuning,
    phase: Phase,
) -> tuple[AutoMALAState, AutoMALAInfo]:
    """One transition on a pytree. The state keeps its class, so HMC's serves too."""
    model, flat = flatten_model(logdensity_fn, state.position), flatten_state(state)
    noise = kernel.draw(rng_key, flat.position.size, flat.position.dtype)
    tuning = fit_tuning(tuning, flat.position)
    change = tuning.reparameterization
    flat, info, _ = take_step(
        kernel,
        reparameterize(model, change),
        noise,
        to_chain(change, flat),
        tuning,
        phase,
        0,
    )
    return state._replace(**model.to_state(flat)._asdict()), info


def unpack(model: FlatModel, tuning: Tuning, is_cached: bool = False) -> tuple[FlatModel, Tuning]:
    """Apply the change of variables, which `tuning` holds as an array."""
    if tuning.reparameterization is None:
        return model, tuning
    change = _packing.unpack(tuning.reparameterization, tuning.factor.scale.shape[-1])
    change = with_branches(change) if is_cached else change
    return reparameterize(model, change), tuning._replace(reparameterization=None)


def plan_step(
    kernel: Kernel,
    noise: Noise,
    state: FlatState,
    tuning: Tuning,
    phase: Phase,
    index: Array | int,
) -> Plan:
    """Plan the transition at `index` in its block.

    Far from the typical set the reversibility check nearly always fails, so the opening
    skips it. It uses the paper's one-sided rule, which accepts large gains in density.
    """
    is_opening, is_adjusted = phase.opening_steps > 0, index >= phase.num_unadjusted
    checks = Checks(is_adjusted, is_adjusted & ~is_opening, phase.full_reverse_search)
    if not phase.may_open:
        return kernel.plan(noise, state, tuning, checks)
    plan = kernel.plan(kernel.for_opening(noise, is_opening), state, tuning, checks)
    criterion = plan.criterion
    if not plan.is_single_step:
        one_sided = build_criterion(ASYMMETRIC, noise.log_a, noise.log_b)
        criterion = select(is_opening, one_sided, criterion)
        num_steps = jnp.where(is_opening, phase.opening_steps, plan.num_steps)
        plan = plan._replace(num_steps=num_steps)
    return plan._replace(
        criterion=criterion._replace(max_num_steps=phase.max_num_steps)
    )


def opening_errors(plan: Plan, phase: Phase) -> Callable[[Trajectory], Trajectory]:
    """The opening discounts two kinds of energy error.

    Far out, the rounding of the log density exceeds the thresholds, and so does the error
    of any step that gains much. Held to them, the chain would crawl.
    """
    if not phase.may_open:
        return lambda trial: trial
    state = plan.start.state
    work = jnp.abs(state.position * usable_gradient(state.gradient))
    magnitude = jnp.abs(state.logdensity) + jnp.sum(work)
    precision = max(4 * float(jnp.finfo(state.position.dtype).eps), _LEAST_ROUNDING)
    rounding = jnp.where(jnp.isfinite(magnitude), precision * magnitude, 0)
    ordinary_gain = 2 * state.position.size + 100

    def amend(trial: Trajectory) -> Trajectory:
        gain = trial.tip.state.logdensity - trial.first_logdensity
        allowance = rounding + jnp.maximum(gain - ordinary_gain, 0)
        error = trial.errors.last
        error -= jnp.where(
            (phase.opening_steps > 0) & jnp.isfinite(error), allowance, 0
        )
        # Cancellation can show a gain that the forces at both ends know nothing of.
        moved = trial.tip.state.position - state.position
        forces = jnp.abs(
            usable_gradient(jnp.stack([state.gradient, trial.tip.state.gradient]))
        )
        explained = jnp.sum(forces * jnp.abs(moved)) + ordinary_gain + rounding
        error = jnp.where(
            (phase.opening_steps > 0) & (gain > explained), jnp.inf, error
        )
        return trial._replace(errors=trial.errors._replace(last=error))

    return amend


def take_step(
    kernel: Kernel,
    model: FlatModel,
    noise: Noise,
    state: FlatState,
    tuning: Tuning,
    phase: Phase,
    index: Array | int,
) -> tuple[FlatState, AutoMALAInfo, Record]:
    plan = plan_step(kernel, noise, state, tuning, phase, index)
    progress = _transition.search(
        model, plan, kernel.max_doublings, opening_errors(plan, phase)
    )
    return finish_step(kernel, model, noise, plan, progress, tuning)


def finish_step(
    kernel: Kernel,
    model: FlatModel,
    noise: Noise,
    plan: Plan,
    progress: Progress,
    tuning: Tuning,
) -> tuple[FlatState, AutoMALAInfo, Record]:
    """Accept or reject, take the steps of any followers, and record the outcome."""
    state, info = _transition.finish(plan, progress, kernel.max_doublings)
    if tuning.followers:
        state, count = follow(noise.rng_key, model, state, tuning.followers)
        info = info._replace(num_gradient_evals=info.num_gradient_evals + count)
    given = state.in_model_coordinates
    values = info._asdict() | {
        "logdensity": given.logdensity,
        "energy_range": progress.errors.range,
        "used_identity": noise.extra[0] <= tuning.identity_probability,
    }
    dtype = jnp.result_type(given.position, given.logdensity)
    table = jnp.stack([values[name].astype(dtype) for name in Statistics._fields])
    return state, info, Record(given.position, given.gradient, table)


def empty_record(state: FlatState, length: int) -> Record:
    rows = jnp.zeros((length, state.position.shape[-1]), state.position.dtype)
    dtype = jnp.result_type(state.position, state.logdensity)
    return Record(rows, rows, jnp.zeros((length, len(Statistics._fields)), dtype))


def write_row(record: Any, row: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda rows, value: jax.lax.dynamic_update_index_in_dim(
            rows, value, index, 0, allow_negative_indices=False
        ),
        record,
        row,
    )
