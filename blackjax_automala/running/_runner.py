"""Calls the block program for every chain, on the threads or devices that they have."""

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
from ..mcmc._step import Record
from . import _block, _noise
from ._block import BlockKernel
from ._compiling import compile_program, fetch
from ._placement import Placement

# Handing a shorter task to another thread costs more than it saves.
_LEAST_SECONDS_FOR_THREADS = 0.002


class Runner:
    """Between calls, all that a run knows is NumPy arrays with a leading chain axis."""

    def __init__(
        self, kernel: BlockKernel, data: list, placement: Placement, words: list[int]
    ) -> None:
        self.kernel, self.placement, self._words = kernel, placement, words
        self.capacity = _block.capacity_for(kernel.size, placement.is_vectorised)
        self._data = data if placement.mesh else jax.device_put(data)
        self._programs: dict[Any, Callable] = {}
        self._workers: ThreadPoolExecutor | None = None
        self._seconds = np.inf

    @contextmanager
    def threads(self) -> Iterator[None]:
        with ThreadPoolExecutor(self.placement.num_threads) as workers:
            self._workers = workers
            try:
                # What the host solves is small, and BLAS's threads would only spin.
                with _libraries().limit(limits=1, user_api="blas"):
                    yield
            finally:
                self._workers = None
                workers.shutdown(cancel_futures=True)

    def take_block(
        self, states: PyTree, controls: PyTree, first: int, count: int
    ) -> tuple[PyTree, PyTree]:
        """Take warm-up's steps from `first`, and give their record."""
        given = self.kernel.to_program(states, controls)
        program = self._program(*given)

        def run(chains: range, states: PyTree, controls: PyTree) -> tuple:
            noise = self._noise(chains, _noise.WARMUP, first, count, controls)
            states, record, _ = fetch(program(count, states, controls, noise))
            return states, jax.tree.map(lambda rows: rows[:, :count].copy(), record)

        return self.kernel.from_program(self._map(run, *given), states)

    def probe(
        self, states: PyTree, controls: PyTree, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate positions with the controls of a probe, which reads them as momenta."""
        given = _rows(slice(1), self.kernel.to_program(states, controls))
        program, records = self._program(*given), []
        noise = self._noise(range(1), _noise.WARMUP, 0, 0, controls)
        for first in range(0, len(positions), self.capacity):
            count, size = (rows := positions[first : first + self.capacity]).shape
            noise.momenta[0, :count], noise.uniforms[0, :count] = 0, 0.5
            noise.momenta[0, :count, :size] = rows
            record = fetch(program(count, *given, noise)[1])
            records.append(
                Record(
                    rows, record.gradients[0, :count, :size], record.table[0, :count]
                )
            )
        found = Record(*map(np.concatenate, zip(*records, strict=True)))
        is_finite = found.statistics.rejection_reason == 0
        return np.where(
            is_finite, found.statistics.logdensity, -np.inf
        ), found.gradients

    def draw(
        self,
        states: PyTree,
        controls: PyTree,
        first: int,
        stop: int,
        keep: Callable[[int, int, PyTree], None],
    ) -> tuple[PyTree, np.ndarray]:
        """Take the transitions from `first` to `stop`, and count idle lanes' gradients.

        Each block goes to `keep(chain, first, record)`. A transition's noise does not
        depend on how the run is cut into calls.
        """
        like, given = states, self.kernel.to_program(states, controls)
        program, capacity = self._program(*given), self.capacity
        edges = [
            first,
            *range(first - first % capacity + capacity, stop, capacity),
            stop,
        ]

        def noise_of(chains: range, block: range, controls: PyTree) -> PyTree:
            page, skipped = divmod(block.start, capacity)
            count = skipped + len(block)
            noise = self._noise(chains, _noise.SAMPLING, page, count, controls)
            for rows in jax.tree.leaves(noise) if skipped else ():
                rows[:, : len(block)] = rows[:, skipped:count]
            return noise

        def store(chains: range, block: range, results: PyTree) -> None:
            record = self.kernel.from_program(results, like)[1]
            for index, chain in enumerate(chains):
                own = jax.tree.map(itemgetter((index, slice(len(block)))), record)
                keep(chain, block.start, own)

        def run(chains: range, states: PyTree, controls: PyTree) -> tuple:
            """While the program takes a block, prepare the next and store the last."""
            blocks = [range(*pair) for pair in pairwise(edges)]
            noise = noise_of(chains, blocks[0], controls)
            record, idle = None, np.zeros(len(chains), np.int64)
            for index, block in enumerate(blocks):
                pending = program(len(block), states, controls, noise)
                try:
                    if index + 1 < len(blocks):
                        noise = noise_of(chains, blocks[index + 1], controls)
                    if not self.placement.is_thread_safe:
                        pending = fetch(pending)  # storing may call the model too
                    if index > 0:
                        store(chains, blocks[index - 1], (states, record))
                finally:
                    # After an error too, since the program must not outlive its model.
                    states, record, spent = fetch(pending)
                idle += spent
            store(chains, blocks[-1], (states, record))
            return self.kernel.from_program((states, record), like)[0], idle

        self._seconds = np.inf
        return self._map(run, *given)

    def _noise(
        self, chains: range, purpose: int, page: int, count: int, controls: PyTree
    ) -> PyTree:
        streams = (_noise.generator(self._words, purpose, c, page) for c in chains)
        each = [
            self.kernel.draw_noise(rng, self.capacity, count, controls)
            for rng in streams
        ]
        return jax.tree.map(
            lambda *rows: np.stack(rows) if rows[1:] else rows[0][None], *each
        )

    def _program(self, states: PyTree, controls: PyTree) -> Callable:
        """Compile in the caller's thread, where the caller's JAX settings hold."""
        placement, group = self.placement, self.placement.groups[0]
        given = _rows(group, (states, controls))
        leaves, structure = jax.tree.flatten(given)
        signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if signature not in self._programs:
            noise = self._noise(range(group.stop), _noise.WARMUP, 0, 0, controls)
            static: tuple = self.kernel, placement.is_vectorised, placement.mesh
            compiled = compile_program(
                _block.advance_chains, static, self._data, np.int32(0), *given, noise
            )
            self._programs[signature] = lambda count, *chains: compiled(
                self._data, np.int32(count), *chains
            )
        return self._programs[signature]

    def _map(self, run: Callable, *arguments: PyTree) -> Any:
        def run_group(group: slice) -> Any:
            return run(range(group.start, group.stop), *_rows(group, arguments))

        groups, began = self.placement.groups, time.perf_counter()
        is_long = self._seconds > _LEAST_SECONDS_FOR_THREADS * len(groups)
        workers = self._workers if is_long and self.placement.num_threads > 1 else None
        results = list((workers.map if workers else map)(run_group, groups))
        elapsed = time.perf_counter() - began
        self._seconds = elapsed * (self.placement.num_threads if workers else 1)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _rows(group: slice, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: rows[group] if len(rows) > 1 else rows, tree)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
