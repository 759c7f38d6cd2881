"""The host's side of the programs: compile them, and call them for every group."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..adaptation._rounds import Warmup
from ..adaptation._schedule import Schedule
from ..mcmc._arrays import LogDensityFn, PyTree
from ..mcmc._position import FlatState
from ..mcmc._programs import cached_jit
from . import _engine
from ._chain import Buffer, Start
from ._engine import Engine, Tuned
from ._layout import Layout


class Shapes(NamedTuple):
    """The shapes and types of one group's records."""

    warmup: Warmup
    tuned: Tuned


class Runner:
    """Between calls, all that a run knows is NumPy arrays with a leading chain axis."""

    def __init__(
        self,
        engine: Engine,
        layout: Layout,
        logdensity_fn: LogDensityFn,
        rng_key: Array,
        schedule: Schedule,
        thinning: int,
    ) -> None:
        self._engine, self._layout, self._logdensity_fn = engine, layout, logdensity_fn
        self._rng_key, self._schedule, self._thinning = rng_key, schedule, thinning
        self._indices = np.arange(layout.groups[-1].stop, dtype=np.int32)
        self._programs: dict[Callable, Callable] = {}
        self._compilers = ThreadPoolExecutor(2)
        self._workers = ThreadPoolExecutor(layout.num_threads)

    def close(self) -> None:
        for pool in (self._workers, self._compilers):
            pool.shutdown(cancel_futures=True)

    def compile(self, positions: np.ndarray) -> Shapes:
        """Trace the three stages here, and compile them side by side in threads.

        Tracing stays in the caller's thread, since NumPyro's is not thread-safe.
        """
        group = self._layout.groups[0]
        indices = self._indices[group]
        shared = self._rng_key, np.bool_(True)
        _, warmup = self._lower(_engine.begin, shared, (indices, positions[group]))
        _, tuned = self._lower(
            _engine.warm_up, self._warmup_span(0, 0), (indices, warmup)
        )
        chains = indices, warmup.state, tuned.tuning
        self._lower(_engine.draw, self._draw_span(0, 0), chains)
        return Shapes(warmup, tuned)

    def begin(
        self, positions: np.ndarray | Array, disperses: bool
    ) -> tuple[Start, Warmup]:
        shared = self._rng_key, np.bool_(disperses)
        return self._map(partial(self._call, _engine.begin, shared), positions)

    def warm_up(self, warmup: Warmup, step: int, stop: int) -> tuple[Warmup, Tuned]:
        call = partial(self._call, _engine.warm_up, self._warmup_span(step, stop))
        return self._map(call, warmup)

    def draw(
        self,
        states: FlatState,
        tuned: Tuned,
        first: int,
        stop: int,
        store: Callable[[np.ndarray, int, Buffer, int], None],
    ) -> tuple[FlatState, np.ndarray]:
        """Hand draws to `store(chains, first, buffer, count)`, a buffer at a time."""

        def draw_group(indices: np.ndarray, state: FlatState, tuning: PyTree) -> tuple:
            total = np.zeros(len(indices), np.int64)
            for begin in range(first, stop, self._engine.capacity):
                count = min(self._engine.capacity, stop - begin)
                shared = self._draw_span(begin, count)
                state, buffer, spent = self._call(
                    _engine.draw, shared, indices, state, tuning
                )
                store(indices, begin, buffer, count)
                total += spent
            return state, total

        return self._map(draw_group, states, tuned.tuning)

    def _warmup_span(self, step: int, stop: int) -> tuple:
        return self._rng_key, self._schedule, np.int32(step), np.int32(stop)

    def _draw_span(self, first: int, count: int) -> tuple:
        return self._rng_key, np.int32(first), np.int32(count), np.int32(self._thinning)

    def _lower(self, stage: Callable, shared: tuple, chains: tuple) -> Any:
        jitted = cached_jit(_engine.program, self._logdensity_fn, self._engine, stage)
        lowered = jitted.func.lower(*jitted.args, shared, chains)  # type: ignore[attr-defined]
        compiled = _submit(self._compilers, lowered.compile)
        self._programs[stage] = lambda *rest: compiled.result()(*jitted.args, *rest)
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), lowered.out_info
        )

    def _call(self, stage: Callable, shared: tuple, *chains: PyTree) -> Any:
        return jax.tree.map(np.asarray, self._programs[stage](shared, chains))

    def _map(self, function: Callable, *chains: PyTree) -> Any:
        def run(group: slice) -> Any:
            return function(*jax.tree.map(lambda x: x[group], (self._indices, *chains)))

        futures = [_submit(self._workers, partial(run, g)) for g in self._layout.groups]
        results = [future.result() for future in futures]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _submit(pool: ThreadPoolExecutor, task: Callable[[], Any]) -> Future:
    """Run `task` with the caller's precision, which JAX keeps per thread."""
    is_x64 = jax.config.read("jax_enable_x64")

    def run() -> Any:
        with jax.enable_x64(is_x64):
            return task()

    return pool.submit(run)
