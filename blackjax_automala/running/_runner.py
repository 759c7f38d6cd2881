"""Runs blocks of a move for every chain, on the threads or devices that they have."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from .._arrays import PyTree
from ..adaptation._move import Controls, Move
from ..mcmc._rows import Shape
from . import _block, _noise
from ._compiling import compile_program, fetch
from ._padding import Padding
from ._target import Target

# Handing a shorter task to several threads costs more than it saves.
_LEAST_SECONDS_FOR_THREADS = 0.002


class Runner:
    """Between calls, all that a run knows is NumPy arrays with a leading chain axis.

    It takes the target in one form, fused or padded. Both forms get the same noise.
    """

    def __init__(
        self, move: Move, target: Target, is_fused: bool, key_data: list[int]
    ) -> None:
        self._move, self._placement, self._key_data = move, target.placement, key_data
        self._density, data = target.fused if is_fused else target.padded  # type: ignore[misc]
        self._gradient = None if is_fused else target.gradient
        self._is_fused = is_fused
        self._size = target.layout.size
        self._padding = Padding(self._size, None if is_fused else self._length)
        # It cuts the noise into pages, and so must be the same for both forms.
        self.capacity = _block.capacity_for(
            move.record_size(target.longest_position), self._placement.is_vectorised
        )
        self._data = data, move.data
        if self._placement.mesh is None:
            self._data = jax.device_put(self._data)
        self._programs: dict[Any, Callable] = {}
        self._seconds = np.inf

    def take_block(
        self, states: PyTree, controls: Controls, first: int, count: int, pool: "Pool"
    ) -> tuple[PyTree, PyTree]:
        """Take warm-up's steps from `first`, and give their record."""
        given = self._padding.add(states, controls)
        program = self._program(*given)

        def run(chains: range, states: PyTree, controls: Controls) -> tuple:
            noise = self._noise(chains, _noise.WARMUP, first, count, controls)
            states, record, _ = fetch(program(count, states, controls, noise))
            return states, jax.tree.map(lambda rows: rows[:, :count].copy(), record)

        moved, record = self._map(pool, run, *given)
        return self._padding.remove(moved, record, states)

    def draw(
        self,
        states: PyTree,
        controls: Controls,
        first: int,
        stop: int,
        keep: Callable[[int, int, PyTree], None],
        pool: "Pool",
    ) -> tuple[PyTree, np.ndarray]:
        """Take the transitions from `first` to `stop`, and count idle lanes' gradients.

        Each block goes to `keep(chain, first, record)`. A transition's noise does not
        depend on how the run is cut into calls.
        """
        like, given = states, self._padding.add(states, controls)
        program, capacity = self._program(*given), self.capacity
        cuts = range(first - first % capacity + capacity, stop, capacity)
        blocks = [range(*pair) for pair in pairwise([first, *cuts, stop])]

        def noise_of(chains: range, block: range, controls: Controls) -> PyTree:
            page, skipped = divmod(block.start, capacity)
            count = skipped + len(block)
            noise = self._noise(chains, _noise.SAMPLING, page, count, controls)
            for rows in jax.tree.leaves(noise) if skipped else ():
                rows[:, : len(block)] = rows[:, skipped:count]
            return noise

        def store(
            chains: range, block: range, states: PyTree, record: PyTree
        ) -> PyTree:
            states, record = self._padding.remove(states, record, like)
            for index, chain in enumerate(chains):
                own = jax.tree.map(itemgetter((index, slice(len(block)))), record)
                keep(chain, block.start, own)
            return states

        def run(chains: range, states: PyTree, controls: Controls) -> tuple:
            """While the program takes a block, prepare the next and store the last."""
            noise = noise_of(chains, blocks[0], controls)
            record, idle = None, np.zeros(len(chains), np.int64)
            for index, block in enumerate(blocks):
                pending = program(len(block), states, controls, noise)
                try:
                    if index + 1 < len(blocks):
                        noise = noise_of(chains, blocks[index + 1], controls)
                    if not self._placement.is_thread_safe:
                        pending = fetch(pending)  # storing may call the model too
                    if index > 0:
                        store(chains, blocks[index - 1], states, record)
                finally:
                    # After an error too, since the program must not outlive its model.
                    states, record, spent = fetch(pending)
                idle += spent
            return store(chains, blocks[-1], states, record), idle

        self._seconds = np.inf
        return self._map(pool, run, *given)

    @property
    def _length(self) -> int:
        return self._density.layout.size

    def _noise(
        self, chains: range, purpose: int, page: int, count: int, controls: Controls
    ) -> PyTree:
        dtype = self._density.layout.dtype
        shape = Shape(self.capacity, count, self._length, dtype, self._size)
        streams = (_noise.generator(self._key_data, purpose, c, page) for c in chains)
        each = [self._move.draw_noise(rng, shape, controls[0]) for rng in streams]
        return jax.tree.map(
            lambda *rows: np.stack(rows) if rows[1:] else rows[0][None], *each
        )

    def _program(self, states: PyTree, controls: Controls) -> Callable:
        """Compile in the caller's thread, where the caller's JAX settings hold."""
        placement, group = self._placement, self._placement.groups[0]
        given = _rows(group, (states, controls))
        leaves, structure = jax.tree.flatten(given)
        signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if signature not in self._programs:
            noise = self._noise(range(group.stop), _noise.WARMUP, 0, 0, controls)
            move, data = self._move.compiled_part(), self._data
            static = move, self._density, placement.is_vectorised, placement.mesh
            compiled = compile_program(
                _block.advance_chains,
                static,
                data,
                np.int32(0),
                *given,
                noise,
                has_model=self._is_fused,
            )
            self._programs[signature] = lambda count, *chains: compiled(
                data, np.int32(count), *chains
            )
        return self._programs[signature]

    def _map(self, pool: "Pool", run: Callable, *arguments: PyTree) -> Any:
        def run_group(group: slice) -> Any:
            return run(range(group.start, group.stop), *_rows(group, arguments))

        groups, gradient = self._placement.groups, self._gradient
        is_long = self._seconds > _LEAST_SECONDS_FOR_THREADS * len(groups)
        is_parallel = is_long and (gradient is None or gradient.gains_from_threads)
        began = time.perf_counter()
        results = pool.map(run_group, groups, is_parallel)
        elapsed = time.perf_counter() - began
        self._seconds = elapsed * (self._placement.num_threads if is_parallel else 1)
        if gradient is not None:
            gradient.raise_any_error()
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


class Pool:
    """The caller's thread only waits, so that it is always free to take a Ctrl-C."""

    def __init__(self, num_threads: int) -> None:
        self._workers = ThreadPoolExecutor(num_threads)
        self._is_closed = threading.Event()

    def map(self, function: Callable, tasks: list, is_parallel: bool) -> list:
        if is_parallel:
            return list(self._workers.map(function, tasks))

        def in_turn() -> list:
            return [function(task) for task in tasks if not self._is_closed.is_set()]

        return self._workers.submit(in_turn).result()

    @contextmanager
    def opened(self) -> Iterator["Pool"]:
        try:
            # What the host solves is small, and BLAS's threads would only spin.
            with _libraries().limit(limits=1, user_api="blas"):
                yield self
        finally:
            self._is_closed.set()
            self._workers.shutdown(cancel_futures=True)


def _rows(group: slice, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: rows[group] if len(rows) > 1 else rows, tree)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
