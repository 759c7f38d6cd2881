"""One scan of the ladder as the block program takes it: move every rung, then swap.

The ladder has two legs. It rises from a wide reference to the target, and falls from there
to a mixture that is fitted to the target (Surjanovic et al., 2022). Arrays have room for
`MAX_RUNGS`, so that a ladder of another length compiles nothing. States are in the user's
coordinates. The target's rung and the second leg move in those of any learned map.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree
from ..adaptation._move import Move
from ..adaptation._phase import Phase
from ..mcmc import _lanes, _rows, _step
from ..mcmc._info import RejectionReason
from ..mcmc._kernel import Tuning
from ..mcmc._position import FlatModel, FlatState, usable_gradient
from ..mcmc._reparameterized import reparameterize, to_chain
from ..mcmc._rows import Rows
from ..mcmc._step import Record, Statistics
from ..tracing._computation import Density
from ..transforms import _packing, _sequence
from . import _swaps
from ._mixture import Mixture
from ._reference import Draw

MAX_RUNGS = 128
_GRADIENTS = Statistics._fields.index("num_gradient_evals")
# The statistics of a draw from a reference, which tell nothing of the step size.
_OF_A_DRAW = Statistics(*[0] * len(Statistics._fields))._replace(
    num_gradient_evals=1, rejection_reason=RejectionReason.NON_FINITE.value
)


class Ladder(NamedTuple):
    """The first `count` rungs are in use, and the one at `top` is the target's."""

    betas: Any
    count: Any
    top: Any
    moves: Tuning
    wide: Mixture  # serves if there is no prior
    fitted: Mixture
    log_mass_found: Any  # in the modes that warm-up knows
    reparameterization: Any = None

    @property
    def step_size(self) -> Any:
        return self.moves.step_size[:, self.top[0]]


class Rungs(NamedTuple):
    """One chain's ladder. A replica is a state that is followed through the swaps."""

    states: FlatState  # with the target's own log density and gradient
    replicas: Any
    origins: (
        Any  # 1 or 2 if a replica came from that leg's end and has yet to reach the top
    )
    round_trips: Any  # of each leg
    parity: Any


class Trace(NamedTuple):
    """What is kept of the ladder with each draw."""

    # Before the swaps. The target's rung has an entry for each leg, so the rungs after it
    # stand one place later.
    log_ratios: Any
    replicas: Any
    round_trips: Any


class Moves(NamedTuple):
    """Each rung's move, for warm-up: how far it went, and how the gradient changed."""

    positions: Any
    gradients: Any
    table: Any


class Scan(NamedTuple):
    target: Record
    trace: Trace
    moves: Moves
    positions: Any  # of every rung, before the swaps


@dataclass(frozen=True)
class LadderScan(Move):
    """The compiled part of the ladder's move. Its tuning is a `Ladder`."""

    logdensity_dtype: np.dtype
    prior: Density | None
    prior_data: list = field(compare=False)
    draw_prior: Draw | None = field(compare=False)

    accepts_padding = False
    crosses_modes = True

    def compiled_part(self) -> Self:
        return self

    @property
    def data(self) -> list:
        return self.prior_data

    @property
    def computation(self) -> Any:
        return self.prior and self.prior.computation

    def record_size(self, size: int) -> int:
        return size * MAX_RUNGS // 4

    def draw_noise(
        self, rng: np.random.Generator, shape: _rows.Shape, tuning: Ladder
    ) -> tuple[Rows, np.ndarray, np.ndarray]:
        length, count, size, dtype, _ = shape
        ladder = jax.tree.map(lambda rows: rows[0], tuning)
        used = int(ladder.count)
        for_moves, for_swaps, for_base, for_fitted = rng.spawn(4)
        total = count * used
        rows = _rows.draw(for_moves, shape._replace(length=total, num_filled=total))[:2]
        moves = [np.zeros((length, MAX_RUNGS, x.shape[1]), dtype) for x in rows]
        for room, part in zip(moves, rows, strict=True):
            room[:count, :used] = part.reshape(count, used, part.shape[1])
        swaps = np.zeros((length, MAX_RUNGS - 1), dtype)
        swaps[:count, : used - 1] = -for_swaps.standard_exponential((count, used - 1))
        draws = np.zeros((length, 2, size), dtype)
        if count:
            draws[:count, 0] = (self.draw_prior or ladder.wide.draw)(for_base, count)
            draws[:count, 1] = ladder.fitted.draw(for_fitted, count)
        return Rows(*moves), swaps, draws

    def advance_batch(self, model: FlatModel, data: list, *block: PyTree) -> tuple:
        count, states, controls, noise = block
        controls, axes = _lanes.without_shared_axes(controls)
        advance = partial(self.advance, model, data, count)
        return jax.vmap(advance, (0, axes, 0))(states, controls, noise)

    def empty_record(self, state: Rungs, length: int) -> Scan:
        target = _step.empty_record(_rows.row(state.states, 0), 1)
        scan = _blank_scan(state, _rows.row(target, 0))
        return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), scan)

    def bind(
        self, model: FlatModel, data: list, controls: tuple[Ladder, Phase]
    ) -> Callable:
        ladder, phase = controls
        prior = None if self.prior is None else self.prior.model(data)
        dtype = self.logdensity_dtype
        change: _sequence.Change = ()
        if ladder.reparameterization is not None:
            size = ladder.wide.mean.shape[-1]
            change = _packing.unpack(ladder.reparameterization, size)

        def base(x: Array) -> tuple[Array, Array]:
            value, gradient = (
                prior.evaluate(x)[1:3] if prior else ladder.wide.evaluate(x)
            )
            return value.astype(dtype), gradient

        def fitted(u: Array) -> tuple[Array, Array]:
            value, gradient = ladder.fitted.evaluate(u)
            return value.astype(dtype), gradient

        def at_rung(rung: Array, state: FlatState) -> FlatState:
            beta = ladder.betas[rung]
            value, gradient = jax.lax.cond(
                rung > ladder.top, fitted, base, state.position
            )
            mixed = _swaps.tempered(beta, state.logdensity, value).astype(dtype)
            force = _swaps.tempered(
                beta, *map(usable_gradient, (state.gradient, gradient))
            )
            return FlatState(state.position, mixed, force, state)

        def move(
            rung: Array, state: FlatState, row: Rows, drawn: Array, index: Array
        ) -> tuple[FlatState, Array, Moves]:
            """Also give the log ratios to both references, of which one may not apply."""
            is_second, noise = rung > ladder.top, _rows.read(self.kernel, row)
            own = tuple(part.only_if(rung >= ladder.top) for part in change)
            mapped = reparameterize(model, own)
            start = at_rung(rung, to_chain(own, state))
            tempered = model._replace(
                evaluate=lambda u: at_rung(rung, mapped.evaluate(u))
            )
            # A rung that lost its density in warm-up starts afresh, as the ends always do.
            is_drawn = (ladder.betas[rung] == 0) | ~jnp.isfinite(start.logdensity)
            is_drawn &= rung != ladder.top

            def transition() -> tuple[FlatState, Array]:
                tuning = _rows.row(ladder.moves, rung)
                moved, _, record = _step.take_step(
                    self.kernel, tempered, noise, start, tuning, phase, index
                )
                return moved, record.table

            def redraw() -> tuple[FlatState, Array]:
                fresh = tempered.evaluate(jnp.where(is_second, drawn[1], drawn[0]))
                table_dtype = jnp.result_type(fresh.position, dtype)
                return _without_nan(fresh), jnp.array(_OF_A_DRAW, table_dtype)

            moved, table = jax.lax.cond(is_drawn, redraw, transition)
            inner, state = moved.original, moved.original.in_model_coordinates
            references = [
                jax.lax.cond(
                    applies,
                    lambda x, f=f: f(x)[0],
                    lambda _: jnp.zeros((), dtype),
                    at.position,
                )
                for applies, f, at in (
                    (~is_second, base, state),
                    (rung >= ladder.top, fitted, inner),
                )
            ]
            ratios = _swaps.log_ratio(
                jnp.stack([state.logdensity, inner.logdensity]), jnp.stack(references)
            )
            changes = moved.position - start.position, moved.gradient - start.gradient
            return (
                state,
                ratios,
                Moves(*changes, table.at[0].set(state.logdensity)),
            )

        def step(noise: tuple, rungs: Rungs, index: Array) -> tuple[Rungs, Scan]:
            rows, log_uniforms, drawn = noise

            def move_rung(rung: Array, carry: tuple) -> tuple:
                state, row = _rows.row((carry[0], rows), rung)
                return _step.write_row(
                    carry, move(rung, state, row, drawn, index), rung
                )

            target = _rows.row(_step.empty_record(_rows.row(rungs.states, 0), 1), 0)
            blank = _blank_scan(rungs, target)
            carry = rungs.states, jnp.zeros((MAX_RUNGS, 2), dtype), blank.moves
            states, ratios, moves = jax.lax.fori_loop(
                jnp.int32(0), ladder.count, move_rung, carry
            )
            rungs, ratios = _swap(
                ladder, rungs._replace(states=states), ratios, log_uniforms
            )
            top, table = _rows.row((rungs.states, moves.table), ladder.top)
            table = table.at[0].set(top.logdensity)
            table = table.at[_GRADIENTS].set(jnp.sum(moves.table[:, _GRADIENTS]))
            trace = Trace(ratios, rungs.replicas, rungs.round_trips)
            return rungs, Scan(
                Record(top.position, top.gradient, table), trace, moves, states.position
            )

        return step


def first_replicas(num_chains: int) -> np.ndarray:
    return np.tile(np.arange(MAX_RUNGS, dtype=np.uint8), (num_chains, 1))


def _without_nan(state: FlatState) -> FlatState:
    """Where a log density is not finite, there is no density, in any coordinates."""
    value = jnp.where(jnp.isfinite(state.logdensity), state.logdensity, -jnp.inf)
    original = state.original and _without_nan(state.original)
    return state._replace(logdensity=value, original=original)


def _swap(
    ladder: Ladder, rungs: Rungs, both: Array, log_uniforms: Array
) -> tuple[Rungs, Array]:
    """`both` holds each rung's log ratio on the first leg, and on the second."""
    top, places = ladder.top, jnp.arange(MAX_RUNGS + 1, dtype=jnp.int32)
    each, pairs = places[:-1], places[:-2]
    ratios, second = jnp.where(each > top, both[:, 1], both[:, 0]), both[top, 1]
    firsts = jnp.where(pairs == top, second, ratios[:-1])
    chances = _swaps.log_acceptance(jnp.diff(ladder.betas), firsts, ratios[1:])
    chances = jnp.where(pairs < ladder.count - 1, chances, -jnp.inf)
    sources = _swaps.sources(chances, log_uniforms, rungs.parity)

    origins = jnp.where(each == ladder.count - 1, 2, rungs.origins)
    origins = jnp.where(each == top, 0, jnp.where(each == 0, 1, origins))
    states, replicas, origins = jax.tree.map(
        lambda rows: rows[sources], (rungs.states, rungs.replicas, origins)
    )
    round_trips = rungs.round_trips + (origins[top] == jnp.array([1, 2]))
    listed = jnp.where(places == top + 1, second, ratios[places - (places > top)])
    return Rungs(states, replicas, origins, round_trips, 1 - rungs.parity), listed


def _blank_scan(rungs: Rungs, target: Record) -> Scan:
    ratios = jnp.zeros(MAX_RUNGS + 1, rungs.states.logdensity.dtype)
    moves = Moves(*(jnp.zeros((MAX_RUNGS, *x.shape), x.dtype) for x in target))
    return Scan(
        target, Trace(ratios, rungs.replicas, rungs.round_trips), moves, moves.positions
    )
