"""Runs blocks of a move in the engine, on the threads and devices that the chains have."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import PyTree
from ..adaptation._move import Move
from ..engine._chain import Dimensions, Walker
from ..engine._driver import drive
from ..mcmc._phase import Phase
from ..mcmc._position import FlatState
from ..mcmc._step import Record
from . import _noise
from ._gradient import TracedGradient
from ._placement import Group
from ._pool import Pool
from ._processes import on_every_process
from ._target import Target

# A page is a block of sampling whose noise is drawn at once. Longer ones spread the cost
# of storing, and each chain in a call holds one.
_VALUES_PER_PAGE, _PAGE_LENGTHS = 2**16, (16, 512)
_RUNGS_PER_LADDER = 32  # about
_LANES_PER_LADDER = 4
# Handing shorter work to several threads costs more than it saves.
_SECONDS_FOR_THREADS = 1e-3
# On the log or logit scale. An untuned step can reach rates that a solver cannot take.
_REACH = 8.0

# It takes a chain, its first step and its record.
Keep = Callable[[int, int, Record], None]


class _Block(NamedTuple):
    purpose: int
    number: int  # which, with the purpose, seeds its noise
    first: int  # the transition that its first row stands for
    steps: range  # the rows that are taken


class Runner:
    """Between calls, all that a run knows is NumPy arrays with a leading chain axis."""

    def __init__(
        self, move: Move, target: Target, key_data: list[int], pool: Pool
    ) -> None:
        self._move, self._key_data, self._pool = move, key_data, pool
        self.attempt = 0  # a run that warms up again takes other noise
        self._placement, layout = target.placement, target.layout
        self._gradients = [target.evaluate, *filter(None, [move.prior])]
        traits = move.traits(layout.size)
        self._is_ladder = traits.crosses_modes
        width = (layout.size + 8) * (_RUNGS_PER_LADDER if self._is_ladder else 1)
        self.page_length = int(np.clip(_VALUES_PER_PAGE // width, *_PAGE_LENGTHS))
        self._lengths = {
            _noise.WARMUP: traits.longest_block,
            _noise.SAMPLING: self.page_length,
        }
        precision = float(np.finfo(target.narrowest).eps)
        self._dimensions = Dimensions(layout.size, 0, precision, len(self._gradients))
        self._limits = np.repeat(
            [float(jnp.finfo(leaf.dtype).max) for leaf in layout.leaves],
            [leaf.size for leaf in layout.leaves],
        )
        self._reaches: dict[int, np.ndarray] = {}
        if traits.keeps_trials_near and target.variables.is_constrained.any():
            is_constrained = target.variables.is_constrained
            self._reaches[_noise.WARMUP] = np.where(is_constrained, _REACH, np.inf)
        # For each purpose, the sets of walkers that no thread is using.
        self._spare: dict[int, list[list[Walker]]] = {x: [] for x in self._lengths}
        for group in self._placement.fixed_groups:
            for gradient in self._gradients:
                gradient.prepare(group.device, self._num_lanes(group))

    def take_block(
        self, states: PyTree, tuning: Any, phase: Phase, first: int, count: int
    ) -> tuple[PyTree, Record]:
        """Take warm-up's steps from `first`, and give their record."""
        block = _Block(_noise.WARMUP, first, first, range(count))
        states, _, kept = self._run(states, tuning, phase, [block], None)
        return states, _stacked(
            record for *_, record in sorted(kept, key=itemgetter(0))
        )

    def draw(
        self, states: PyTree, tuning: Any, phase: Phase, span: range, keep: Keep
    ) -> tuple[PyTree, np.ndarray]:
        """Take these transitions of sampling, and count the gradients of idle lanes.

        A transition's noise does not depend on how the run is cut into calls.
        """
        length, blocks = self.page_length, []
        cuts = range(span.start - span.start % length + length, span.stop, length)
        for start, stop in pairwise([span.start, *cuts, span.stop]):
            first = start - start % length
            steps = range(start - first, stop - first)
            blocks.append(_Block(_noise.SAMPLING, first // length, first, steps))
        at_once = None if self._placement.is_shared else keep
        states, idle, kept = self._run(states, tuning, phase, blocks, at_once)
        for arguments in kept:
            keep(*arguments)
        return states, idle

    def evaluate(self, positions: np.ndarray) -> FlatState:
        """The target's `evaluate`, on all threads if that is worth it."""
        gradient = self._gradients[0]
        count = min(self._pool.num_threads, len(positions))
        if gradient.least_seconds * len(positions) < _SECONDS_FOR_THREADS:
            return gradient(positions)
        parts = self._pool.map(gradient, np.array_split(positions, count))
        return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

    def _run(
        self,
        states: PyTree,
        tuning: Any,
        phase: Phase,
        blocks: list[_Block],
        keep: Keep | None,
    ) -> tuple[PyTree, np.ndarray, list[tuple]]:
        """Without `keep`, what it would have been given comes back."""
        groups = self._placement.groups(self._gradients[0])
        run = partial(self._run_group, states, tuning, phase, blocks, keep)
        parts = on_every_process(
            self._placement.is_shared, lambda: self._pool.map(run, groups)
        )
        ended: dict[int, PyTree] = {}
        kept: list[tuple] = []
        idle = np.zeros(self._placement.num_chains, np.int64)
        for own_states, own_idle, own_kept in sum(parts, []):
            ended, kept = ended | own_states, kept + own_kept
            idle[min(own_states)] = own_idle
        return _stacked(ended[chain] for chain in sorted(ended)), idle, kept

    def _run_group(
        self,
        states: PyTree,
        tuning: Any,
        phase: Phase,
        blocks: list[_Block],
        keep: Keep | None,
        group: Group,
    ) -> tuple[dict[int, PyTree], int, list[tuple]]:
        purpose, num_lanes = blocks[0].purpose, self._num_lanes(group)
        idle, kept = 0, []
        own = {chain: jax.tree.map(itemgetter(chain), states) for chain in group.chains}
        team = self._take_walkers(purpose, len(own))
        walkers = dict(zip(own, team, strict=False))
        for chain, walker in walkers.items():
            walker.tune(tuning, phase, chain)
        num_rows = num_lanes or max(gradient.most_rows for gradient in self._gradients)
        for block in blocks:
            for chain, walker in walkers.items():
                key_data = self._key_data + [1] * self.attempt
                rng = _noise.generator(key_data, purpose, chain, block.number)
                walker.load(own[chain], rng, block.steps)
            with ExitStack() as stack:
                densities = [
                    stack.enter_context(gradient.answering(group.device, num_lanes))
                    for gradient in self._gradients
                ]
                options = num_rows, num_lanes > 0, self._limits, self._pool.is_closed
                idle += drive(
                    list(walkers.values()),
                    densities,
                    *options,
                    self._reaches.get(purpose),
                )
            for chain, walker in walkers.items():
                own[chain], record = walker.unload()
                if keep is None:
                    record = jax.tree.map(np.copy, record)
                    kept.append((chain, block.first + block.steps.start, record))
                else:
                    keep(chain, block.first + block.steps.start, record)
        self._spare[purpose].append(team)
        return own, idle, kept

    def _take_walkers(self, purpose: int, count: int) -> list[Walker]:
        try:
            team = self._spare[purpose].pop()
        except IndexError:
            team = []
        dimensions = self._dimensions._replace(length=self._lengths[purpose])
        return team + [self._move.walker(dimensions) for _ in range(count - len(team))]

    def _num_lanes(self, group: Group) -> int:
        """0 unless the group's gradients are vectorised."""
        if not (group.is_vectorised and isinstance(self._gradients[0], TracedGradient)):
            return 0
        return len(group.chains) * (_LANES_PER_LADDER if self._is_ladder else 1)


def _stacked(trees: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *rows: np.stack(rows), *trees)
