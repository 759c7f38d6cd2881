"""A job's three programs: compiled side by side, and called with NumPy arrays."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..adaptation._rounds import Scheme, Warmup
from ..adaptation._schedule import Clock, Schedule, read_clock
from ..mcmc._arrays import LogDensityFn, PyTree
from ..mcmc._programs import cached_jit
from . import _engine
from ._engine import Engine, Tuned


class Shapes(NamedTuple):
    """The shapes and types of one group's records."""

    warmup: Warmup
    tuned: Tuned


class Stages:
    """Each method takes one group's chains, and returns while the device still works.

    Tracing stays in the caller's thread, since NumPyro's is not thread-safe.
    """

    def __init__(
        self,
        engine: Engine,
        logdensity_fn: LogDensityFn,
        rng_key: Array,
        schedule: Schedule,
        positions: np.ndarray,
    ) -> None:
        self.engine, self.schedule = engine, schedule
        self._logdensity_fn, self._rng_key = logdensity_fn, rng_key
        self._programs: dict[Callable, Callable] = {}
        self._compilers = ThreadPoolExecutor(2)
        self.shapes = self._trace(positions)

    def finish_compiling(self) -> None:
        self._compilers.shutdown()

    def begin(self, disperses: bool, *chains: PyTree) -> Any:
        return self._programs[_engine.begin]((np.bool_(disperses),), chains)

    def warm_up(self, step: int, stop: int, *chains: PyTree) -> Any:
        shared = self.schedule, *_integers(step, stop)
        return self._programs[_engine.warm_up](shared, chains)

    def run_window(self, clock: Clock, stop: Any, *chains: PyTree) -> Any:
        return self._programs[_engine.run_window]((clock, *_integers(stop)), chains)

    def draw(self, first: int, count: int, thinning: int, *chains: PyTree) -> Any:
        return self._programs[_engine.draw](_integers(first, count, thinning), chains)

    def _trace(self, positions: np.ndarray) -> Shapes:
        scheme, indices = self.engine.scheme, np.arange(len(positions), dtype=np.int32)
        _, warmup = self._compile(_engine.begin, (np.True_,), indices, positions)
        if self.engine.retunes_on_host:
            (zero,) = _integers(0)
            clock = read_clock(self.schedule, zero, scheme.splits_every_round)
            self._compile(_engine.run_window, (clock, zero), indices, warmup)
            tuned = _tuned.eval_shape(scheme, self.schedule, warmup)
        else:
            shared = self.schedule, *_integers(0, 0)
            _, tuned = self._compile(_engine.warm_up, shared, indices, warmup)
        span = _integers(0, 0, 1)
        self._compile(_engine.draw, span, indices, warmup.state, tuned.tuning)
        return Shapes(warmup, tuned)

    def _compile(self, stage: Callable, shared: tuple, *chains: PyTree) -> Any:
        """Start compiling in a thread, and give the shapes of the results."""
        jitted = cached_jit(_engine.program, self._logdensity_fn, self.engine, stage)
        data, key = jitted.args, self._rng_key
        lowered = jitted.func.lower(*data, (key, *shared), chains)  # type: ignore[attr-defined]
        compiled = submit(self._compilers, lowered.compile)
        self._programs[stage] = lambda shared, chains: compiled.result()(
            *data, (key, *shared), chains
        )
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), lowered.out_info
        )


def submit(pool: ThreadPoolExecutor, task: Callable[[], Any]) -> Future:
    """Run `task` with the caller's precision, which JAX keeps per thread."""
    is_x64 = jax.config.read("jax_enable_x64")

    def run() -> Any:
        with jax.enable_x64(is_x64):
            return task()

    return pool.submit(run)


def _integers(*values: Any) -> tuple:
    return tuple(map(np.int32, values))


@partial(jax.jit, static_argnums=0)
def _tuned(scheme: Scheme, schedule: Schedule, group: Warmup) -> Tuned:
    return jax.vmap(partial(_engine.tuned, scheme, schedule))(group)
