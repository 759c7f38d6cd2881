"""Runs a stage for every group of chains, on the threads of the layout."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..adaptation import _rounds
from ..adaptation._rounds import Warmup
from ..adaptation._schedule import Clock
from ..mcmc._arrays import PyTree
from ..mcmc._position import FlatState
from . import _engine
from ._chain import Buffer, Start
from ._engine import Tuned
from ._layout import Layout
from ._stages import Stages, submit


class Runner:
    """Between calls, all that a run knows is NumPy arrays with a leading chain axis."""

    def __init__(self, stages: Stages, layout: Layout) -> None:
        self._stages, self._groups = stages, layout.groups
        self._indices = np.arange(layout.groups[-1].stop, dtype=np.int32)
        self._workers = ThreadPoolExecutor(layout.num_threads)

    def close(self) -> None:
        self._workers.shutdown(cancel_futures=True)
        self._stages.finish_compiling()

    def begin(
        self, positions: np.ndarray | Array, disperses: bool
    ) -> tuple[Start, Warmup]:
        return self._map(partial(self._stages.begin, disperses), positions)

    def warm_up(self, warmup: Warmup, step: int, stop: int) -> tuple[Warmup, Tuned]:
        if self._stages.engine.retunes_on_host:
            return self._map(partial(self._warm_up_alone, np.int32(stop)), warmup)
        return self._map(partial(self._stages.warm_up, step, stop), warmup)

    def draw(
        self,
        states: FlatState,
        tuned: Tuned,
        first: int,
        stop: int,
        thinning: int,
        store: Callable[[np.ndarray, int, Buffer, int], None],
    ) -> tuple[FlatState, np.ndarray]:
        """Hand draws to `store(chains, first, buffer, count)`, a buffer at a time."""
        capacity = self._stages.engine.capacity

        def draw_group(indices: np.ndarray, state: FlatState, tuning: PyTree) -> tuple:
            total = np.zeros(len(indices), np.int64)

            def collect(begin: int, buffer: Buffer, count: int, spent: Array) -> None:
                store(indices, begin, buffer, count)
                total[:] += np.asarray(spent)

            # One buffer is stored while the device fills the next.
            filled = None
            for begin in range(first, stop, capacity):
                count = min(capacity, stop - begin)
                state, buffer, spent = self._stages.draw(
                    begin, count, thinning, indices, state, tuning
                )
                if filled:
                    collect(*filled)
                filled = begin, buffer, count, spent
            if filled:
                collect(*filled)
            return state, total

        return self._map(draw_group, states, tuned.tuning)

    def _warm_up_alone(
        self, stop: Any, indices: np.ndarray, group: Warmup
    ) -> tuple[Warmup, Tuned]:
        """Take each window's steps on the device, and retune in NumPy between them."""
        stages = self._stages
        scheme, schedule, shapes = stages.engine.scheme, stages.schedule, stages.shapes

        def take_steps(warmup: Warmup, clock: Clock, stop: Array) -> Warmup:
            group = _as_group(warmup, shapes.warmup)
            return _only_chain(stages.run_window(clock, stop, indices, group))

        with np.errstate(all="ignore"):
            warmup = _only_chain(group)
            warmup = _rounds.advance(scheme, take_steps, schedule, warmup, stop)
            group = _as_group(warmup, shapes.warmup)
            tuned = _engine.tuned(scheme, schedule, _only_chain(group))
            return group, _as_group(tuned, shapes.tuned)

    def _map(self, function: Callable, *chains: PyTree) -> Any:
        def run(group: slice) -> Any:
            rows = jax.tree.map(lambda x: x[group], (self._indices, *chains))
            return jax.tree.map(np.asarray, function(*rows))

        futures = [submit(self._workers, partial(run, group)) for group in self._groups]
        results = [future.result() for future in futures]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _only_chain(group: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: np.asarray(rows)[0], group)


def _as_group(chain: PyTree, shapes: PyTree) -> PyTree:
    """Also undo NumPy's widening of types."""
    return jax.tree.map(lambda x, like: np.asarray(x, like.dtype)[None], chain, shapes)
