"""Scales that follow other coordinates, as a group's effects follow its deviation.

A child's velocity and force are multiplied by a function of its parents. No parent is a
child, so the leapfrog step stays a reversible shear and the energy keeps its form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import computed_once

NUM_COLUMNS = 7


class LocalScales(NamedTuple):
    """`log scale = clip(intercept + sum(slopes * position[parents]), low, high)`."""

    parents: Array  # axes (first or second parent, coordinate), as for `slopes`
    slopes: Array
    intercept: Array
    low: Array
    high: Array


def predict(scales: LocalScales, position: Array) -> Array:
    """Give the log scales before clipping. `position` may have leading axes."""
    first, second = (
        slopes * _take(position, parents)
        for parents, slopes in zip(scales.parents, scales.slopes, strict=True)
    )
    return scales.intercept + first + second


def evaluate(scales: LocalScales, position: Array) -> Array:
    # XLA does not vectorise a kernel that gathers, so the gather stands alone.
    logs = computed_once(predict(scales, computed_once(position)))
    return jnp.exp(jnp.clip(logs, scales.low, scales.high))


def over_step(scales: LocalScales, position: Array, drift: Array) -> Array:
    """The mean of the scales at both ends of a step. Parents move by the plain drift."""
    return (evaluate(scales, position + drift) + evaluate(scales, position)) / 2


def weaken(scales: LocalScales, eta: Array) -> LocalScales:
    """Narrow the bounds, so that `eta = 0` makes every scale 1."""
    return scales._replace(low=eta * scales.low, high=eta * scales.high)


def from_table(table: Array) -> tuple[LocalScales, Array]:
    """Also tell whether the table gives an exact kernel."""
    if table.ndim != 2 or table.shape[1] != NUM_COLUMNS:
        raise ValueError(
            f"local_scales needs shape (d, {NUM_COLUMNS}), but has {table.shape}."
        )
    written, slopes, (intercept, low, high) = jnp.split(table.T, [2, 4])
    parents = jnp.clip(written.astype(jnp.int32), 0, len(table) - 1)
    is_child = (low != 0) | (high != 0)
    is_wrong = (parents != written) | (is_child & is_child[parents] & (slopes != 0))
    is_valid = jnp.all(jnp.isfinite(table)) & ~jnp.any(is_wrong | (low > high))
    return LocalScales(parents, slopes, intercept, low, high), is_valid


def _take(position: Array, indices: Array) -> Array:
    return position.at[..., indices].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
