"""One transition as warm-up and sampling take it, and the record that it leaves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..mcmc import _reparameterization, _transition
from ..mcmc._arrays import select
from ..mcmc._automala import AutoMALARecipe
from ..mcmc._criteria import ASYMMETRIC, NO_SEARCH, REFINEMENT_LIMITS, build_criterion
from ..mcmc._info import AutoMALAInfo, RejectionReason
from ..mcmc._position import FlatModel, FlatState, usable_gradient
from ..mcmc._recipe import Noise, Recipe, Tuning
from ..mcmc._trajectory import Trajectory
from ..mcmc._transition import Checks, Move, Progress

# A model's own arithmetic can magnify float64's rounding by many orders.
_LEAST_ROUNDING = 1e-10


class Phase(NamedTuple):
    """How a block departs from the exact kernel. The defaults are for sampling."""

    opening_steps: Any = np.int32(0)  # leapfrog steps a trial; 0 after the opening
    num_unadjusted: Any = np.int32(0)  # first transitions that skip both tests
    full_reverse_search: Any = np.False_
    max_num_steps: Any = np.int32(REFINEMENT_LIMITS[1])
    is_probe: Any = np.False_  # take the first trial, whatever its error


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


def unpack(model: FlatModel, tuning: Tuning) -> tuple[FlatModel, Tuning]:
    """Apply the change of variables, which `tuning` holds as a table."""
    if tuning.reparameterization is None:
        return model, tuning
    change = _reparameterization.from_table(tuning.reparameterization)
    model = _reparameterization.reparameterize(model, change)
    return model, tuning._replace(reparameterization=None)


def plan(
    recipe: Recipe,
    noise: Noise,
    state: FlatState,
    tuning: Tuning,
    phase: Phase,
    index: Array,
) -> Move:
    """Plan the transition at `index` in its block.

    Far from the typical set the reversibility check nearly always fails, so the opening
    skips it. It uses the paper's one-sided rule, which accepts large gains in density.
    """
    is_opening, is_adjusted = phase.opening_steps > 0, index >= phase.num_unadjusted
    checks = Checks(is_adjusted, is_adjusted & ~is_opening, phase.full_reverse_search)
    if isinstance(recipe, AutoMALARecipe):
        # The opening uses its metric unmixed, so that every coordinate moves.
        eta = jnp.where(is_opening, 1, noise.extra[0])
        noise = noise._replace(extra=jnp.stack([eta, noise.extra[1]]))
    move = recipe.plan(noise, state, tuning, checks)
    criterion = move.criterion
    if not move.is_single_step:
        one_sided = build_criterion(ASYMMETRIC, noise.log_a, noise.log_b)
        criterion = select(is_opening, one_sided, criterion)
        num_steps = jnp.where(is_opening, phase.opening_steps, move.num_steps)
        move = move._replace(num_steps=num_steps)
    kind = jnp.where(phase.is_probe, NO_SEARCH, criterion.kind)
    return move._replace(
        criterion=criterion._replace(kind=kind, max_num_steps=phase.max_num_steps)
    )


def forgiving(move: Move, phase: Phase) -> Callable[[Trajectory], Trajectory]:
    """The opening forgives two kinds of energy error.

    Far out, the rounding of the log density exceeds the thresholds, and so does the error
    of any step that gains much. Held to them, the chain would crawl.
    """
    state = move.start.state
    work = jnp.abs(state.position * usable_gradient(state.gradient))
    magnitude = jnp.abs(state.logdensity) + jnp.sum(work)
    precision = max(4 * float(jnp.finfo(state.position.dtype).eps), _LEAST_ROUNDING)
    rounding = jnp.where(jnp.isfinite(magnitude), precision * magnitude, 0)
    ordinary_gain = 2 * state.position.size + 100

    def forgive(trial: Trajectory) -> Trajectory:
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
        # A probe reports any finite density, however large its gradient.
        is_probed = phase.is_probe & jnp.isfinite(trial.tip.state.logdensity)
        error = jnp.where(is_probed, 0, error)
        return trial._replace(errors=trial.errors._replace(last=error))

    return forgive


def take_step(
    recipe: Recipe,
    model: FlatModel,
    noise: Noise,
    state: FlatState,
    tuning: Tuning,
    phase: Phase,
    index: Array,
) -> tuple[FlatState, AutoMALAInfo, Record]:
    move = plan(recipe, noise, state, tuning, phase, index)
    progress = _transition.search(
        model, move, recipe.max_doublings, forgiving(move, phase)
    )
    state, info = _transition.finish(move, progress, recipe.max_doublings)
    return state, info, to_record(state, info, progress, noise, tuning)


def to_record(
    state: FlatState,
    info: AutoMALAInfo,
    progress: Progress,
    noise: Noise,
    tuning: Tuning,
) -> Record:
    state = state.as_given
    values = info._asdict() | {
        "logdensity": state.logdensity,
        "energy_range": progress.errors.range,
        "used_identity": noise.extra[0] <= tuning.identity_probability,
    }
    dtype = jnp.result_type(state.position, state.logdensity)
    table = jnp.stack([values[name].astype(dtype) for name in Statistics._fields])
    return Record(state.position, state.gradient, table)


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
