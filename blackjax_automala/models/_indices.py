"""Refuse a model whose indices are out of range, which JAX would clamp in silence."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode

from .._arrays import PyTree
from ..tracing._jaxprs import equations, replay

_INDEXING = "gather", "scatter", "dynamic_slice", "dynamic_update_slice"


def check_indices(function: Callable, position: PyTree) -> None:
    """Evaluate the indices once, at `position`. No gradient pays for this."""
    closed = jax.make_jaxpr(function)(position)
    if not any(e.primitive.name.startswith(_INDEXING) for e in equations(closed)):
        return
    faults: list[str] = []

    def inspect(sizes: list[int], limits: list[int], *starts: np.ndarray) -> None:
        for size, limit, start in zip(sizes, limits, starts, strict=True):
            start = np.asarray(start)
            if (wrong := start[(start < 0) | (start > limit)]).size:
                # JAX has already added the length to a negative index.
                index = wrong.max() if wrong.max() > 0 else wrong.min() - size
                faults.append(f"{index} is out of range for an axis of length {size}")

    def visit(equation: Any, inputs: list) -> bool:
        if starts := _starts(equation, inputs):
            shape = inputs[0].shape
            sizes = [shape[axis] for axis, _, _ in starts]
            limits = [shape[axis] - width for axis, width, _ in starts]
            jax.debug.callback(
                partial(inspect, sizes, limits), *(start for *_, start in starts)
            )
        # A search or a solver may read past the end on purpose, and ignore what it read.
        is_search = "searchsorted" in equation.params.get("name", "")
        return equation.primitive.name != "while" and not is_search

    def indices_only(consts: list, leaves: list) -> None:
        replay(closed.jaxpr, leaves, visit, consts)

    jax.jit(indices_only)(closed.consts, jax.tree.leaves(position))
    jax.effects_barrier()
    if faults:
        raise IndexError(
            f"In the model, the index {faults[0]}. Indices start at 0, so subtract 1 from "
            "groups that are coded from 1, or lengthen the variable that they index."
        )


def _starts(equation: Any, inputs: list) -> list[tuple[int, int, Any]]:
    """For each axis that is indexed: its number, the width that is read, and from where."""
    name, params = equation.primitive.name, equation.params
    if name in ("dynamic_slice", "dynamic_update_slice"):
        widths = params.get("slice_sizes") or np.shape(inputs[1])
        starts = inputs[len(inputs) - len(widths) :]
        return list(zip(range(len(widths)), widths, starts, strict=True))
    if not name.startswith(_INDEXING) or params["mode"] == GatherScatterMode.CLIP:
        return []
    numbers, indices = params["dimension_numbers"], inputs[1]
    if name == "gather":
        # Whoever names a number to fill with expects some indices to miss.
        fill = params["fill_value"]
        if fill is not None and abs(float(fill)) < np.iinfo(np.int32).max:
            return []
        axes, widths = numbers.start_index_map, params["slice_sizes"]
        return [(axis, widths[axis], indices[..., n]) for n, axis in enumerate(axes)]
    # JAX builds `nonzero` and `repeat` from integer counts whose last index is dropped.
    if not jax.numpy.issubdtype(inputs[0].dtype, np.inexact):
        return []
    # Sums over segments leave out negative labels on purpose.
    axes, indices = numbers.scatter_dims_to_operand_dims, indices * (indices > 0)
    return [(axis, 1, indices[..., n]) for n, axis in enumerate(axes)]
