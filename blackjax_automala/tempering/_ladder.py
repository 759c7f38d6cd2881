"""One scan of the ladder as the block program takes it: move every rung, then swap.

The ladder has two legs. It rises from a wide reference to the target, and falls from there
to a mixture that is fitted to the target (Surjanovic et al., 2022). Arrays have room for
`MAX_RUNGS`, so that a ladder of another length compiles nothing. States are in the user's
coordinates. The target's rung and the second leg move in those of any learned map.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, select
from ..mcmc import _step
from ..mcmc._kernel import Kernel, Tuning
from ..mcmc._position import FlatState, usable_gradient
from ..mcmc._reparameterized import reparameterize, to_chain
from ..mcmc._step import Phase, Record, Statistics
from ..running import _noise
from ..running._noise import Rows
from ..tracing._computation import Density
from ..transforms import _sequence
from . import _swaps
from ._mixture import Mixture
from ._reference import Draw

MAX_RUNGS = 128
_GRADIENTS = Statistics._fields.index("num_gradient_evals")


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
class LadderKernel:
    """Its controls are a `Ladder` and a `Phase`, and its data those of both densities."""

    recipe: Kernel
    density: Density
    prior: Density | None
    draw_prior: Draw | None = field(compare=False)

    @property
    def size(self) -> int:
        return self.density.layout.size * MAX_RUNGS // 4

    def draw_noise(
        self, rng: np.random.Generator, length: int, count: int, controls: PyTree
    ) -> tuple[Rows, np.ndarray, np.ndarray]:
        size, dtype = self.density.layout.size, self.density.layout.dtype
        ladder = jax.tree.map(lambda rows: rows[0], controls[0])
        used, (for_moves, for_swaps, for_base, for_fitted) = (
            int(ladder.count),
            rng.spawn(4),
        )
        rows = _noise.draw(for_moves, count * used, count * used, size, dtype)
        moves = Rows(*(np.zeros((length, MAX_RUNGS, x.shape[1]), dtype) for x in rows))
        for room, part in zip(moves, rows, strict=True):
            room[:count, :used] = part.reshape(count, used, part.shape[1])
        swaps = np.zeros((length, MAX_RUNGS - 1), dtype)
        swaps[:count, : used - 1] = -for_swaps.standard_exponential((count, used - 1))
        draws = np.zeros((length, 2, size), dtype)
        if count:
            draws[:count, 0] = (self.draw_prior or ladder.wide.draw)(for_base, count)
            draws[:count, 1] = ladder.fitted.draw(for_fitted, count)
        return moves, swaps, draws

    def to_program(self, states: PyTree, controls: PyTree) -> tuple[PyTree, PyTree]:
        return states, controls

    def from_program(self, results: PyTree, like: PyTree) -> PyTree:
        return results

    def empty_record(self, state: Rungs, length: int) -> Scan:
        target = _step.empty_record(_noise.row(state.states, 0), 1)
        scan = _blank_scan(state, _noise.row(target, 0))
        return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), scan)

    def bind(self, data: list, controls: tuple[Ladder, Phase]) -> Callable:
        ladder, phase = controls
        model = self.density.model(data[0])
        prior = None if self.prior is None else self.prior.model(data[1])
        dtype = self.density.logdensity_dtype

        change: _sequence.Change = ()
        if ladder.reparameterization is not None:
            change = _sequence.unpack(
                ladder.reparameterization, self.density.layout.size
            )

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
            is_second, noise = rung > ladder.top, _noise.read(self.recipe, row)
            own = tuple(part.only_if(rung >= ladder.top) for part in change)
            mapped, start = (
                reparameterize(model, own),
                at_rung(rung, to_chain(own, state)),
            )
            # A rung that lost its density in warm-up starts afresh, as the ends always do.
            is_drawn = (ladder.betas[rung] == 0) | ~jnp.isfinite(start.logdensity)
            is_drawn &= rung != ladder.top
            x = jnp.where(is_second, drawn[1], drawn[0])
            unknown = FlatState(x, jnp.array(-jnp.inf, dtype), jnp.zeros_like(x))
            unknown = unknown._replace(original=unknown if change else None)
            probe = Phase(jnp.int32(1), index + 1, is_probe=jnp.array(True))
            moved, _, record = _step.take_step(
                self.recipe,
                model._replace(evaluate=lambda u: at_rung(rung, mapped.evaluate(u))),
                noise._replace(momentum=jnp.where(is_drawn, x, noise.momentum)),
                start._replace(original=select(is_drawn, unknown, start.original)),
                _noise.row(ladder.moves, rung),
                select(is_drawn, probe, phase),
                index,
            )
            inner, state = moved.original, moved.original.as_given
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
                Moves(*changes, record.table.at[0].set(state.logdensity)),
            )

        def step(noise: tuple, rungs: Rungs, index: Array) -> tuple[Rungs, Scan]:
            rows, log_uniforms, drawn = noise

            def move_rung(rung: Array, carry: tuple) -> tuple:
                state, row = _noise.row((carry[0], rows), rung)
                return _step.write_row(
                    carry, move(rung, state, row, drawn, index), rung
                )

            target = _noise.row(_step.empty_record(_noise.row(rungs.states, 0), 1), 0)
            blank = _blank_scan(rungs, target)
            carry = rungs.states, jnp.zeros((MAX_RUNGS, 2), dtype), blank.moves
            states, ratios, moves = jax.lax.fori_loop(
                jnp.int32(0), ladder.count, move_rung, carry
            )
            rungs, ratios = _swap(
                ladder, rungs._replace(states=states), ratios, log_uniforms
            )
            top, table = _noise.row((rungs.states, moves.table), ladder.top)
            table = table.at[0].set(top.logdensity)
            table = table.at[_GRADIENTS].set(jnp.sum(moves.table[:, _GRADIENTS]))
            trace = Trace(ratios, rungs.replicas, rungs.round_trips)
            return rungs, Scan(
                Record(top.position, top.gradient, table), trace, moves, states.position
            )

        return step


def first_replicas(num_chains: int) -> np.ndarray:
    return np.tile(np.arange(MAX_RUNGS, dtype=np.uint8), (num_chains, 1))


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
