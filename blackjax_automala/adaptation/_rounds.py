"""The round engine: take steps, keep one row a round, and retune between windows."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..mcmc import _random
from ..mcmc._arrays import namespace, varying_like
from ..mcmc._info import AutoMALAInfo, RejectionReason
from ..mcmc._position import FlatModel, FlatState
from ..mcmc._recipe import Recipe
from ._control import branch, repeat_while
from ._schedule import MAX_ROUNDS, Clock, Schedule, read_clock

Learner = Any  # a scheme's own record; its field `tuning` is the Tuning in force


class Scheme(Protocol):
    """How one sampler learns. Hashable, so that compiled programs are reused."""

    @property
    def recipe(self) -> Recipe: ...

    @property
    def default_num_steps(self) -> int: ...

    @property
    def max_opening_rounds(self) -> int: ...

    @property
    def splits_every_round(self) -> bool: ...

    @property
    def can_retune_in_numpy(self) -> bool: ...

    def start(self, state: FlatState, step_size: Array, metric: Any) -> Learner: ...

    def step(
        self,
        model: FlatModel,
        rng_key: Array,
        state: FlatState,
        learner: Learner,
        step: Array,
        clock: Clock,
    ) -> tuple[FlatState, AutoMALAInfo, Learner]: ...

    def retune(self, learner: Learner, clock: Clock) -> Learner: ...

    def parameters(self, learner: Learner) -> dict[str, Any]: ...


class Tally(NamedTuple):
    """Sums over the steps of a round."""

    num_gradient_evals: Array
    num_accepted: Array
    num_irreversible: Array
    num_checked: Array
    num_exhausted: Array


class Warmup(NamedTuple):
    """A warm-up in progress."""

    step: Array
    state: FlatState
    learner: Learner
    tallies: Tally
    step_sizes: Array


def start(scheme: Scheme, state: FlatState, step_size: Array, metric: Any) -> Warmup:
    zeros = jnp.zeros(MAX_ROUNDS, int)
    return Warmup(
        jnp.int32(0),
        state,
        scheme.start(state, step_size, metric),
        Tally(*[zeros] * len(Tally._fields)),
        jnp.zeros(MAX_ROUNDS, state.position.dtype),
    )


def advance(
    scheme: Scheme,
    take_steps: Callable[[Warmup, Clock, Array], Warmup],
    schedule: Schedule,
    warmup: Warmup,
    stop: Array,
) -> Warmup:
    """Run up to step `stop`. The result does not depend on where earlier calls stopped.

    Retuning sits outside the loop over steps, which XLA can then compile as one piece.
    A `warmup` of NumPy arrays is retuned on the host.
    """

    def run_window(warmup: Warmup) -> Warmup:
        clock = read_clock(schedule, warmup.step, scheme.splits_every_round)
        return _retune_if_due(scheme, take_steps(warmup, clock, stop), clock)

    return repeat_while(lambda warmup: warmup.step < stop, run_window, warmup)


def take_steps(
    scheme: Scheme,
    model: FlatModel,
    rng_key: Array,
    warmup: Warmup,
    clock: Clock,
    stop: Array,
) -> Warmup:
    """Run to `stop` or to the end of the window, whichever is first."""
    return jax.lax.while_loop(
        lambda warmup: warmup.step < jnp.minimum(clock.window_end, stop),
        lambda warmup: _take_step(scheme, model, rng_key, warmup, clock)[0],
        warmup,
    )


def advance_one(
    scheme: Scheme, model: FlatModel, schedule: Schedule, rng_key: Array, warmup: Warmup
) -> tuple[Warmup, AutoMALAInfo]:
    clock = read_clock(schedule, warmup.step, scheme.splits_every_round)
    warmup, info = _take_step(scheme, model, rng_key, warmup, clock)
    return _retune_if_due(scheme, warmup, clock), info


def varying(warmup: Warmup, rng_key: Array) -> Warmup:
    """Prepare a loop's carry for `shard_map`. The step count stays shared."""
    return varying_like(warmup, rng_key)._replace(step=warmup.step)


def tally(info: AutoMALAInfo) -> Tally:
    """Count one transition. Reversibility is judged once Metropolis has passed."""
    is_irreversible = info.rejection_reason == RejectionReason.IRREVERSIBLE.value
    return Tally(
        info.num_gradient_evals,
        info.is_accepted,
        is_irreversible,
        is_irreversible | info.is_accepted,
        info.rejection_reason == RejectionReason.SEARCH_EXHAUSTED.value,
    )


def _take_step(
    scheme: Scheme, model: FlatModel, rng_key: Array, warmup: Warmup, clock: Clock
) -> tuple[Warmup, AutoMALAInfo]:
    step_key = _random.fold_in(rng_key, warmup.step)
    state, info, learner = scheme.step(
        model, step_key, warmup.state, warmup.learner, warmup.step, clock
    )
    is_current = jnp.arange(MAX_ROUNDS) == clock.round
    tallies = jax.tree.map(
        lambda column, value: column + jnp.where(is_current, value, 0),
        warmup.tallies,
        tally(info),
    )
    return Warmup(warmup.step + 1, state, learner, tallies, warmup.step_sizes), info


def _retune_if_due(scheme: Scheme, warmup: Warmup, clock: Clock) -> Warmup:
    xp = namespace(warmup)
    learner = branch(
        warmup.step == clock.window_end,
        lambda: scheme.retune(warmup.learner, clock),
        lambda: warmup.learner,
        warmup.learner,
    )
    is_current = xp.arange(MAX_ROUNDS) == clock.round
    step_sizes = xp.where(is_current, learner.tuning.step_size, warmup.step_sizes)
    return warmup._replace(learner=learner, step_sizes=step_sizes)
