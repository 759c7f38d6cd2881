"""The one compiled program of a run: it advances chains by a block of transitions.

Random numbers and all tuning are arguments, so that warm-up and sampling share it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arrays import PyTree
from ..mcmc import _step
from ..mcmc._kernel import Kernel
from ..mcmc._step import Record
from ..tracing._computation import Density
from . import _lanes, _noise, _padding
from ._noise import Rows

# Longer blocks spread the cost of a call, but warm-up's short ones clear all the rows too.
_VALUES_PER_BLOCK = 2**16
_LEAST_CAPACITY, _MAX_CAPACITY, _MAX_BATCHED_CAPACITY = 16, 8192, 512


class BlockKernel(Protocol):
    """A transition as the program takes it. Hashable, so that programs are reused."""

    @property
    def size(self) -> int:
        """About how many values one transition records."""

    def draw_noise(
        self, rng: np.random.Generator, length: int, count: int, controls: PyTree
    ) -> PyTree:
        """On the host, the first `count` of `length` rows. The others are never read.

        With a `count` of 0, the first row is zeros.
        """

    def bind(self, data: list, controls: PyTree) -> Callable:
        """Give `step(noise, state, index)`, which returns a state and a record."""

    def empty_record(self, state: PyTree, length: int) -> PyTree: ...

    def to_program(self, states: PyTree, controls: PyTree) -> tuple[PyTree, PyTree]:
        """On the host, turn what the run knows into what the program takes."""

    def from_program(self, results: PyTree, like: PyTree) -> PyTree:
        """Undo that for states and their record. `like` is the states that were given."""


@dataclass(frozen=True)
class LocalKernel:
    """autoHMC or autoMALA on one density. Its controls are a `Tuning` and a `Phase`.

    If `density` is that of a padded position, `own_size` is the model's dimension.
    """

    recipe: Kernel
    density: Density
    own_size: int | None = field(default=None, compare=False)
    _maps: list = field(default_factory=list, compare=False)  # the last, and it padded

    @property
    def size(self) -> int:
        return self.density.layout.size

    def draw_noise(
        self, rng: np.random.Generator, length: int, count: int, controls: PyTree
    ) -> Any:
        dtype = self.density.layout.dtype
        return _noise.draw(rng, length, count, self.size, dtype, self.own_size)

    def bind(self, data: list, controls: PyTree) -> Callable:
        model, tuning = _step.unpack(self.density.model(data), controls[0])

        def step(row: Rows, state: PyTree, index: Array) -> tuple[PyTree, Record]:
            noise = _noise.read(self.recipe, row)
            state, _, record = _step.take_step(
                self.recipe, model, noise, state, tuning, controls[1], index
            )
            return state, record

        return step

    def empty_record(self, state: PyTree, length: int) -> Record:
        return _step.empty_record(state, length)

    def to_program(self, states: PyTree, controls: PyTree) -> tuple[PyTree, PyTree]:
        if self.own_size is None:
            return states, controls
        (tuning, phase), array = controls, controls[0].reparameterization
        if not self._maps or self._maps[0] is not array:
            self._maps[:] = array, _padding.pad_map(array, self.own_size, self.size)
        states = _padding.pad_states(
            states._replace(original=states.as_given), self.size
        )
        return states, (_padding.pad_tuning(tuning, self.size, self._maps[1]), phase)

    def from_program(self, results: PyTree, like: PyTree) -> PyTree:
        if (size := self.own_size) is None:
            return results
        states, record = results
        states = jax.tree.map(lambda x: x if x.ndim == 1 else x[:, :size], states)
        record = Record(
            record.positions[..., :size], record.gradients[..., :size], record.table
        )
        return states.as_given if like.original is None else states, record


def capacity_for(size: int, is_vectorised: bool) -> int:
    """The most transitions that one call can take."""
    most = _MAX_BATCHED_CAPACITY if is_vectorised else _MAX_CAPACITY
    return max(_LEAST_CAPACITY, min(most, _VALUES_PER_BLOCK // (size + 8)))


def advance_chains(
    kernel: BlockKernel,
    is_vectorised: bool,
    mesh: Mesh | None,
    data: list,
    count: Array,
    states: PyTree,
    controls: PyTree,
    noise: PyTree,
) -> tuple[PyTree, PyTree, Array]:
    """Take `count` transitions. Also count the gradients that idle lanes evaluated.

    `states`, `noise` and the results have a leading axis over chains. So has `controls`,
    with length 1 for what the chains share.
    """
    run = partial(_advance_batch if is_vectorised else _advance_one, kernel)
    if mesh is None:
        return run(data, count, states, controls, noise)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    of_controls = jax.tree.map(
        lambda rows: whole if len(rows) == 1 else split, controls
    )
    specs = whole, whole, split, of_controls, split
    run = jax.shard_map(
        run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
    )
    results = run(data, count, states, controls, noise)
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))


def _advance(
    kernel: BlockKernel,
    data: list,
    count: Array,
    state: PyTree,
    controls: PyTree,
    noise: PyTree,
) -> tuple[PyTree, PyTree, Array]:
    step = kernel.bind(data, controls)

    def take_step(index: Array, carry: tuple) -> tuple:
        state, row = step(_noise.row(noise, index), carry[0], index)
        return state, _step.write_row(carry[1], row, index)

    empty = kernel.empty_record(state, len(jax.tree.leaves(noise)[0]))
    state, record = jax.lax.fori_loop(jnp.int32(0), count, take_step, (state, empty))
    return state, record, jnp.int32(0)


def _advance_one(kernel: BlockKernel, data: list, count: Array, *chains: PyTree) -> Any:
    result = _advance(kernel, data, count, *jax.tree.map(lambda rows: rows[0], chains))
    return jax.tree.map(lambda leaf: leaf[None], result)


def _advance_batch(
    kernel: BlockKernel,
    data: list,
    count: Array,
    states: PyTree,
    controls: PyTree,
    noise: PyTree,
) -> Any:
    if isinstance(kernel, LocalKernel):
        model = kernel.density.model(data)
        return _lanes.advance(kernel.recipe, model, count, states, controls, noise)
    controls, axes = _lanes.without_shared_axes(controls)
    run = partial(_advance, kernel, data, count)
    return jax.vmap(run, (0, axes, 0))(states, controls, noise)
