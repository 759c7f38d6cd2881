"""The engine of `sample` at fixed settings, and ways to break it on purpose."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from blackjax_automala.adaptation._move import to_chains, tuning_of
from blackjax_automala.engine._chain import Dimensions, SingleChain, Walker
from blackjax_automala.engine._driver import drive
from blackjax_automala.engine._ladder import NativeLadder
from blackjax_automala.engine._loading import routine
from blackjax_automala.engine._parents import ParentsJump
from blackjax_automala.engine._records import Routine, Struct, Vector, call
from blackjax_automala.mcmc._phase import Phase
from blackjax_automala.mcmc._position import FlatState
from blackjax_automala.running._gradient import TracedGradient

_EXACT = Phase()


class EngineKernel:
    """`parameters` are the keywords of the public kernel.

    `native` replaces fields of the tuning, with what only the engine takes.
    """

    def __init__(
        self,
        is_hmc: bool,
        metric: Any = None,
        phase: Phase = _EXACT,
        spoil: Callable[[Any], None] = lambda _: None,
        native: dict[str, Any] | None = None,
        **parameters: Any,
    ) -> None:
        self.is_hmc, self.metric, self.phase, self._spoil = is_hmc, metric, phase, spoil
        self.parameters, self._native = parameters, native or {}

    def walker(self, size: int, num_steps: int) -> tuple[SingleChain, Callable]:
        """Give a tuned chain, and the map from the model's states to its own."""
        metric = np.ones(size) if self.metric is None else self.metric
        given = self.parameters | {"inverse_mass_matrix": metric}
        tuning = tuning_of(jax.tree.map(lambda x: np.asarray(x)[None], given), size)
        tuning = tuning._replace(**self._native)
        walker = SingleChain(self.is_hmc, dimensions(size, num_steps))
        walker.tune(tuning, self.phase.for_chains(1), 0)
        self._spoil(walker)
        return walker, partial(to_chains, tuning.reparameterization)

    def move(
        self,
        gradient: TracedGradient,
        starts: np.ndarray,
        rng: np.random.Generator,
        num_steps: int,
    ) -> np.ndarray:
        """Give the position of a chain from each start, after so many transitions."""
        team = [
            self.walker(starts.shape[1], num_steps) for _ in range(gradient.most_rows)
        ]

        def model(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = gradient(rows.reshape(-1, rows.shape[-1]))
            return found.logdensity.reshape(rows.shape[:-1]), found.gradient.reshape(
                rows.shape
            )

        walkers, states = (
            [walker for walker, _ in team],
            team[0][1](gradient(starts), model),
        )
        ends = walk(walkers, gradient, _each(states), rng, num_steps)
        return np.array([state.in_model_coordinates.position for state in ends])


def dimensions(size: int, num_steps: int) -> Dimensions:
    return Dimensions(size, num_steps, float(np.finfo(float).eps))


def walk(
    walkers: Sequence[Walker],
    gradient: TracedGradient,
    states: list,
    rng: np.random.Generator,
    num_steps: int,
) -> list:
    """Take so many steps from each state, with the walkers sharing calls as in `sample`."""
    ends, limits = [], np.full(gradient.layout.size, np.inf)
    with gradient.answering(None, 0) as answer:
        for first in range(0, len(states), len(walkers)):
            team = walkers[: len(states) - first]
            for index, walker in enumerate(team, first):
                walker.load(states[index], rng, range(num_steps))
            drive(
                team, [answer], gradient.most_rows, False, limits, np.zeros(1, np.int64)
            )
            ends += [walker.unload()[0] for walker in team]
    return ends


def _each(states: FlatState) -> list[FlatState]:
    leaves, structure = jax.tree.flatten(states)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


class _Wrapped(Struct):
    inner: Routine


def _lose_result(own: _Wrapped, operation: int, vector: Vector) -> float:
    call(own.inner, operation, vector)
    return 0.0


def without_jacobian(walker: SingleChain) -> None:
    chain = walker.chain
    chain.maps = [routine(_lose_result, _Wrapped(inner=each)) for each in chain.maps]


class _Jump(Struct):
    inner: Routine
    jump: ParentsJump


def _as_if_symmetric(own: _Jump, operation: int, vector: Vector) -> float:
    call(own.inner, operation, vector)
    return own.jump.log_uniforms[own.jump.place.step]


def without_hastings_ratio(walker: SingleChain) -> None:
    (inner,) = walker.chain.jumps
    walker.chain.jumps = [
        routine(_as_if_symmetric, _Jump(inner=inner, jump=inner.record))
    ]


class _Scan(Struct):
    inner: Routine
    ladder: NativeLadder


def _forget_jacobians(own: _Scan, operation: int, vector: Vector) -> float:
    for rung in range(len(own.ladder.chains)):
        own.ladder.chains[rung].state.log_jacobian = 0.0
    return call(own.inner, operation, vector)


def swaps_without_jacobian(walker: Walker) -> None:
    inner = walker.regroup
    assert inner is not None
    walker.regroup = routine(_forget_jacobians, _Scan(inner=inner, ladder=inner.record))
