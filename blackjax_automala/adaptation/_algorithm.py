"""The warm-up of one chain as pure JAX, behind BlackJAX's `AdaptationAlgorithm`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays import (
    LogDensityFn,
    PyTree,
    is_concrete,
    select,
    standard_promotion,
    varying_like,
)
from ..mcmc import _random, _step
from ..mcmc._arguments import check_positive
from ..mcmc._info import AutoMALAInfo
from ..mcmc._metric import InverseMassMatrix, factorise
from ..mcmc._position import (
    AutoMALAState,
    FlatModel,
    FlatState,
    as_floating,
    check_finite,
    warn_of_gradient,
)
from ..mcmc._step import Phase, Record
from ..tracing._computation import Density, cached_jit, flatten, trace_density
from . import _warmup
from ._move import Move
from ._probes import Variables
from ._schedule import Schedule, build_schedule, count_steps, read_clock, round_lengths
from ._warmup import Warmup, WarmupInfo, of_chain

_NUM_TICKS = 100


class AdaptationState(NamedTuple):
    """The third argument of `adaptation_info_fn`."""

    step_size: Array
    inverse_mass_matrix: Any


class Chain(NamedTuple):
    """One chain, perhaps in the middle of a block."""

    state: FlatState
    record: Record
    warmup: Warmup


def build_adaptation(
    move: Move,
    logdensity_fn: LogDensityFn,
    step_size: ArrayLike,
    metric: InverseMassMatrix,
    adaptation_info_fn: Callable | None,
) -> Any:
    from blackjax.adaptation.base import AdaptationResults
    from blackjax.base import AdaptationAlgorithm

    check_positive("initial_step_size", step_size)
    factorise(metric, "initial_inverse_mass_matrix")

    @standard_promotion()
    def run(
        rng_key: Array,
        position: PyTree,
        num_steps: int | None = None,
        *,
        num_rounds: int | None = None,
    ) -> tuple[AdaptationResults, WarmupInfo]:
        num_steps = count_steps(num_steps, num_rounds, move.default_num_steps)
        schedule = build_schedule(num_steps, move.max_opening_rounds)
        density, data = trace_density(logdensity_fn, position)
        state, given = cached_jit(_evaluate, density)(data, as_floating(position))
        check_finite(given)
        # `blackjax.progress_bar` replaces `jax.lax.scan`, and needs a trace of its own.
        options: tuple = move, jax.lax.scan, None, None
        if adaptation_info_fn is not None:
            # It may read data of its own, so it too is traced anew.
            fresh = lambda *given: adaptation_info_fn(*given)  # noqa: E731
            options = move, jax.lax.scan, fresh, num_steps
        program = cached_jit(_run, density, *options)
        results, info, lacking = program(
            data, schedule, rng_key, state, step_size, metric
        )
        warn_of_gradient(lacking)
        return AdaptationResults(*results), _first_rounds(info, num_steps)

    return AdaptationAlgorithm(run)


def start_chain(move: Move, state: FlatState, step_size: Any, metric: Any) -> Chain:
    warmup = _warmup.start(move, _with_axis(state), step_size, metric)
    if warmup.learner.tuning.reparameterization is not None:
        state = state._replace(original=state)
    length = move.longest_block(state.position.size)
    return Chain(state, _step.empty_record(state, length), warmup)


def advance(
    move: Move,
    model: FlatModel,
    variables: Variables,
    schedule: Schedule,
    rng_key: Array,
    chain: Chain,
    first: Array,
    stop: Array,
    is_over: Array | None = None,
) -> tuple[Chain, AutoMALAInfo]:
    """Take the steps from `first` to `stop`, all in one block. Learn if that ends.

    Once the warm-up `is_over`, the steps are the exact kernel's and nothing is learned.
    """
    size, dtype = chain.state.position.size, chain.state.position.dtype
    clock = read_clock(schedule, first, move.longest_block(size))
    learner = chain.warmup.learner
    mapped, tuning = _step.unpack(model, of_chain(learner.tuning, 0))
    phase, is_due = of_chain(move.phase(learner, clock), 0), stop == clock.block_end
    if is_over is not None:
        phase, is_due = select(is_over, Phase(), phase), is_due & ~is_over

    def take_step(step: Array, carry: tuple) -> tuple:
        state, record, _ = carry
        noise = move.kernel.draw(_random.fold_in(rng_key, step), size, dtype)
        index = step - clock.block_start
        state, info, row = _step.take_step(
            move.kernel, mapped, noise, state, tuning, phase, index
        )
        return state, _step.write_row(record, row, index), info

    def learn(chain: Chain) -> Chain:
        states, record = _with_axis(chain[:2])
        learner, states, num_probes = move.learn_in_trace(
            chain.warmup.learner, states, record, clock, model, variables
        )
        warmup = _warmup.finish_block(chain.warmup, record, clock, learner, num_probes)
        return varying_like(Chain(of_chain(states, 0), chain.record, warmup), chain)

    carry = varying_like((*chain[:2], _blank_info(chain.state)), chain)
    state, record, info = jax.lax.fori_loop(first, stop, take_step, carry)
    chain = Chain(state, record, chain.warmup)
    return jax.lax.cond(is_due, learn, lambda same: same, chain), info


def _run(
    density: Density,
    move: Move,
    scan: Callable,
    info_fn: Callable | None,
    history_length: int | None,
    data: list,
    schedule: Schedule,
    rng_key: Array,
    state: FlatState,
    step_size: Array,
    metric: InverseMassMatrix,
) -> tuple[tuple, WarmupInfo, PyTree]:
    model, longest = density.model(data), move.longest_block(state.position.size)
    variables = Variables.of(density.layout.leaves)
    chain = varying_like(start_chain(move, state, step_size, metric), rng_key, data)

    def parameters(chain: Chain) -> dict[str, Any]:
        return of_chain(move.parameters(chain.warmup.learner), 0)

    def run_block(carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        step, chain = carry
        stop = read_clock(schedule, step, longest).block_end
        return stop, advance(
            move, model, variables, schedule, rng_key, chain, step, stop
        )[0]

    def tick(carry: tuple[Array, Chain], index: Array) -> tuple[tuple, None]:
        whole, part = jnp.divmod(schedule.round_ends[-1], _NUM_TICKS)
        stop = whole * index + part * index // _NUM_TICKS
        return jax.lax.while_loop(lambda carry: carry[0] < stop, run_block, carry), None

    def observe(chain: Chain, step: Array) -> tuple[Chain, Any]:
        assert info_fn is not None
        chain, info = advance(
            move, model, variables, schedule, rng_key, chain, step, step + 1
        )
        tuned = AdaptationState(
            *map(parameters(chain).__getitem__, AdaptationState._fields)
        )
        return chain, info_fn(model.to_state(chain.state), info, tuned)

    if history_length is None:
        # A fixed number of ticks lets a progress bar follow a warm-up of any length.
        ticks = jnp.arange(_NUM_TICKS, dtype=jnp.int32) + 1
        (_, chain), history = scan(tick, (jnp.int32(0), chain), ticks)
    else:
        chain, history = scan(
            observe, chain, jnp.arange(history_length, dtype=jnp.int32)
        )
    results = model.to_state(chain.state), parameters(chain)
    info = of_chain(_warmup.summarise(chain.warmup), 0)._replace(history=history)
    lacking = model.unflatten(jnp.where(chain.warmup.lacks_gradient, jnp.inf, 0))
    return results, info, lacking


def _evaluate(
    density: Density, data: list, position: PyTree
) -> tuple[FlatState, AutoMALAState]:
    model = density.model(data)
    state = model.evaluate(flatten(position, density.layout))
    return state, model.to_state(state)


def _blank_info(state: FlatState) -> AutoMALAInfo:
    energy = jnp.zeros((), jnp.result_type(state.position, state.logdensity))
    step, count = jnp.zeros((), state.position.dtype), jnp.int32(0)
    return AutoMALAInfo(
        energy, jnp.array(False), step, count, count, step, count, energy, energy
    )


def _with_axis(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _first_rounds(info: WarmupInfo, num_steps: int) -> WarmupInfo:
    num_rounds = len(round_lengths(num_steps))

    def cut(column: Array) -> Array:
        if not is_concrete(column):
            return column[:num_rounds]
        # Cutting on the host compiles nothing for a new number of rounds.
        return jax.device_put(np.asarray(column)[:num_rounds])

    table = jax.tree.map(cut, info._replace(history=None))
    return table._replace(history=info.history)
