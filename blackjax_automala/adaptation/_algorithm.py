"""The round engine behind BlackJAX's `AdaptationAlgorithm` interface."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from jax import Array
from jax.typing import ArrayLike

from ..mcmc._arguments import check_positive
from ..mcmc._arrays import LogDensityFn, PyTree, namespace
from ..mcmc._metric import InverseMassMatrix, factorise
from ..mcmc._position import AutoMALAState, flatten_model, flatten_state
from ..mcmc._programs import cached_jit, jitted_init
from . import _rounds
from ._rounds import Scheme, Warmup
from ._schedule import Schedule, build_schedule, count_steps, round_lengths

_NUM_TICKS = 100


class WarmupInfo(NamedTuple):
    """Summary of a warm-up, with one entry a round.

    Attributes
    ----------
    num_steps
        Transitions in the round.
    step_size
        The starting step size as tuned at the round's end.
    acceptance_rate
        Share of transitions that moved.
    reversibility_rate
        Share of the proposals past the Metropolis test that were not then refused by
        the reversibility check. It is 1 in opening rounds, which skip the check.
    num_gradient_evals
        Gradients evaluated. The first round includes the one at the start.
    num_exhausted_searches
        Transitions rejected because a search reached `max_doublings`.
    history
        What `adaptation_info_fn` returned, with one entry a step; otherwise None.
    """

    num_steps: Array
    step_size: Array
    acceptance_rate: Array
    reversibility_rate: Array
    num_gradient_evals: Array
    num_exhausted_searches: Array
    history: Any = None


class AdaptationState(NamedTuple):
    """The third argument of `adaptation_info_fn`."""

    step_size: Array
    inverse_mass_matrix: Any


def build_adaptation(
    scheme: Scheme,
    logdensity_fn: LogDensityFn,
    step_size: ArrayLike,
    metric: InverseMassMatrix,
    adaptation_info_fn: Callable | None,
) -> AdaptationAlgorithm:
    check_positive("initial_step_size", step_size)
    factorise(metric, "initial_inverse_mass_matrix")

    def run(
        rng_key: Array,
        position: PyTree,
        num_steps: int | None = None,
        *,
        num_rounds: int | None = None,
    ) -> tuple[AdaptationResults, WarmupInfo]:
        num_steps = count_steps(num_steps, num_rounds, scheme.default_num_steps)
        schedule = build_schedule(num_steps, scheme.max_opening_rounds)
        state = jitted_init(position, logdensity_fn)
        # `blackjax.progress_bar` replaces `jax.lax.scan`, and needs a trace of its own.
        options: tuple = (scheme, jax.lax.scan, None, None)
        if adaptation_info_fn is not None:
            options = (scheme, jax.lax.scan, adaptation_info_fn, num_steps)
        program = cached_jit(_run, logdensity_fn, *options)
        results, info = program(schedule, rng_key, state, step_size, metric)
        return results, first_rounds(info, num_steps)

    return AdaptationAlgorithm(run)


def summarise(warmup: Warmup, schedule: Schedule) -> WarmupInfo:
    """Give every row of the table, used or not."""
    xp = namespace(warmup)
    tallies = warmup.tallies
    num_steps = xp.diff(schedule.round_ends, prepend=0)
    num_irreversible = tallies.num_irreversible
    return WarmupInfo(
        num_steps=num_steps,
        step_size=warmup.step_sizes,
        acceptance_rate=tallies.num_accepted / xp.maximum(num_steps, 1),
        reversibility_rate=1 - num_irreversible / xp.maximum(tallies.num_checked, 1),
        num_gradient_evals=tallies.num_gradient_evals
        + (xp.arange(len(num_steps)) == 0),
        num_exhausted_searches=tallies.num_exhausted,
    )


def first_rounds(info: WarmupInfo, num_steps: int) -> WarmupInfo:
    num_rounds = len(round_lengths(num_steps))

    def cut(column: Array) -> Array:
        if isinstance(column, jax.core.Tracer):
            return column[..., :num_rounds]
        # Cutting on the host compiles nothing for a new number of rounds.
        return jax.device_put(jax.device_get(column)[..., :num_rounds])

    table = jax.tree.map(cut, info._replace(history=None))
    return table._replace(history=info.history)


def _run(
    logdensity_fn: LogDensityFn,
    scheme: Scheme,
    scan: Callable,
    info_fn: Callable | None,
    history_length: int | None,
    schedule: Schedule,
    rng_key: Array,
    state: AutoMALAState,
    step_size: Array,
    metric: InverseMassMatrix,
) -> tuple[AdaptationResults, WarmupInfo]:
    model = flatten_model(logdensity_fn, state.position)
    warmup = _rounds.start(scheme, flatten_state(state), step_size, metric)
    warmup = _rounds.varying(warmup, rng_key)
    take_steps = partial(_rounds.take_steps, scheme, model, rng_key)
    advance = partial(_rounds.advance, scheme, take_steps, schedule)

    def tick(warmup: Warmup, index: Array) -> tuple[Warmup, None]:
        whole, part = jnp.divmod(schedule.round_ends[-1], _NUM_TICKS)
        return advance(warmup, whole * index + part * index // _NUM_TICKS), None

    def record(warmup: Warmup, _: None) -> tuple[Warmup, Any]:
        assert info_fn is not None
        warmup, info = _rounds.advance_one(scheme, model, schedule, rng_key, warmup)
        parameters = scheme.parameters(warmup.learner)
        tuned = AdaptationState(*(parameters[name] for name in AdaptationState._fields))
        return warmup, info_fn(model.to_state(warmup.state), info, tuned)

    if info_fn is None:
        # A fixed number of ticks lets a progress bar follow a warm-up of any length.
        warmup, history = scan(
            tick, warmup, jnp.arange(_NUM_TICKS, dtype=jnp.int32) + 1
        )
    else:
        warmup, history = scan(record, warmup, None, length=history_length)
    results = AdaptationResults(
        model.to_state(warmup.state), scheme.parameters(warmup.learner)
    )
    return results, summarise(warmup, schedule)._replace(history=history)
