"""The one compiled program of a run: it advances chains by a block of transitions.

Random numbers and all tuning are arguments, so that warm-up and sampling share it.
"""

from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arrays import PyTree
from ..adaptation._move import Move
from ..tracing._computation import Density
from ..tracing._outlining import call_outlined
from ._compiling import default_device

# Longer blocks spread the cost of a call, but warm-up's short ones clear all the rows too.
_VALUES_PER_BLOCK = 2**16
_LEAST_CAPACITY, _MAX_CAPACITY, _MAX_BATCHED_CAPACITY = 16, 8192, 512


def capacity_for(size: int, is_vectorised: bool) -> int:
    """The most transitions that one call can take."""
    most = _MAX_BATCHED_CAPACITY if is_vectorised else _MAX_CAPACITY
    return max(_LEAST_CAPACITY, min(most, _VALUES_PER_BLOCK // (size + 8)))


def advance_chains(
    move: Move,
    density: Density,
    is_vectorised: bool,
    mesh: Mesh | None,
    data: tuple[list, list],
    count: Array,
    states: PyTree,
    controls: PyTree,
    noise: PyTree,
) -> tuple[PyTree, PyTree, Array]:
    """Take `count` transitions. Also count the gradients that idle lanes evaluated.

    `data` holds the density's and the move's. `states`, `noise` and the results have a
    leading axis over chains. So has `controls`, with length 1 for what the chains share.
    """

    def run(data: tuple[list, list], count: Array, *chains: PyTree) -> Any:
        model = density.model(data[0])
        if is_vectorised:
            return move.advance_batch(model, data[1], count, *chains)
        only_chain = jax.tree.map(lambda rows: rows[0], chains)
        results = move.advance(model, data[1], count, *only_chain)
        return jax.tree.map(lambda leaf: leaf[None], results)

    if mesh is None and default_device().platform == "cpu":
        return call_outlined(run, data, count, states, controls, noise)
    if mesh is None:
        return run(data, count, states, controls, noise)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    of_controls = jax.tree.map(
        lambda rows: whole if len(rows) == 1 else split, controls
    )
    specs = whole, whole, split, of_controls, split
    sharded = jax.shard_map(
        run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
    )
    results = sharded(data, count, states, controls, noise)
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
