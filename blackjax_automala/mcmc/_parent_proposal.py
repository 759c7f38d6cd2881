"""An independence Metropolis step for a few coordinates, such as a model's scales.

Under a good change of variables the parents are nearly independent of the whitened effects.
A fresh draw of them from a fitted mixture is then often accepted, and crosses their ridges
and long tails at the price of one gradient.

Users keep the proposal as one array, with the axes (component, row, coordinate). Its rows
are those of `_Row`, and then the rows of each component's basis.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import computed_once, matmul, namespace, select, varying_like
from ..transforms._mixture import DEGREES, MAX_COMPONENTS, Mixture
from . import _random
from ._position import FlatModel, FlatState

NAME = "parent_proposal"
MAX_COORDINATES = 24


# The transition has used the key's first counters, so this step takes the last.
_COUNTER = 2**32 - 1


class ParentProposal(NamedTuple):
    coordinates: np.ndarray
    mixture: Mixture
    num_steps: int = (
        1  # after each transition; only the engine takes more, under a field
    )


class _Row(IntEnum):
    HEADER = 0  # the number of coordinates, the component's weight, the tail's share
    COORDINATES = 1  # in ascending order
    MEAN = 2
    SCALE = 3
    VALUES = 4


_SHAPE = MAX_COMPONENTS, len(_Row) + MAX_COORDINATES, MAX_COORDINATES


def pack(coordinates: np.ndarray, mixture: Mixture) -> np.ndarray:
    array, whole = np.zeros(_SHAPE), mixture.padded(MAX_COMPONENTS, MAX_COORDINATES)
    header = array[:, _Row.HEADER]
    header[:, 0], header[:, 2] = len(coordinates), whole.tail_share
    header[:, 1] = np.exp(whole.log_weights)
    array[:, _Row.COORDINATES, : len(coordinates)] = coordinates
    array[:, _Row.MEAN], array[:, _Row.SCALE] = whole.mean, whole.scale
    array[:, _Row.VALUES], array[:, len(_Row) :] = whole.values, whole.basis
    return array


def unpack(array: np.ndarray) -> ParentProposal | None:
    """None for an array of zeros, which takes no step."""
    if not (count := int(array[0, _Row.HEADER, 0])):
        return None
    own = mixture_of(array[array[:, _Row.HEADER, 1] > 0].astype(float))
    mixture = own._replace(
        mean=own.mean[:, :count],
        scale=own.scale[:, :count],
        basis=own.basis[:, :count, :count],
        values=own.values[:, :count],
    )
    return ParentProposal(array[0, _Row.COORDINATES, :count].astype(int), mixture)


def step(
    rng_key: Array, model: FlatModel, state: FlatState, array: Array
) -> tuple[FlatState, Array]:
    """Also give the number of gradients. A proposal for other coordinates is skipped."""
    if jnp.shape(array) != _SHAPE:
        raise ValueError(
            f"{NAME} has shape {jnp.shape(array)}. Pass one chain's, as sample gave it."
        )
    count = array[0, _Row.HEADER, 0]
    is_own = jnp.arange(MAX_COORDINATES) < count
    coordinates = array[0, _Row.COORDINATES].astype(jnp.int32)
    is_in_order = jnp.diff(coordinates, prepend=-1) > 0
    is_sound = ~is_own | (is_in_order & (coordinates < state.position.size))
    is_active = (count > 0) & is_sound.all()

    def jump(state: FlatState) -> FlatState:
        mixture, position = mixture_of(array), state.position
        new, log_uniform = draw(rng_key, mixture, is_own)
        old = jnp.where(is_own, position[coordinates], 0)
        places = jnp.where(is_own, coordinates, position.size)
        proposal = model.evaluate(position.at[places].set(new, mode="drop"))
        log_ratio = proposal.logdensity - state.logdensity
        log_ratio += mixture.evaluate(old, count)[0] - mixture.evaluate(new, count)[0]
        is_finite = jnp.isfinite(
            log_ratio + jnp.sum(proposal.in_model_coordinates.position)
        )
        is_accepted = computed_once(is_finite & (log_uniform < log_ratio))
        return select(is_accepted, proposal, state)

    state = varying_like(state, rng_key, array)
    return jax.lax.cond(is_active, jump, lambda x: x, state), is_active.astype(
        jnp.int32
    )


def mixture_of(array: Any) -> Mixture:
    header = array[:, _Row.HEADER]
    return Mixture(
        mean=array[:, _Row.MEAN],
        scale=array[:, _Row.SCALE],
        basis=array[:, len(_Row) :],
        values=array[:, _Row.VALUES],
        log_weights=namespace(array).log(header[:, 1]),
        tail_share=header[0, 2],
    )


def draw(rng_key: Array, mixture: Mixture, is_own: Array) -> tuple[Array, Array]:
    """Give a draw of the mixture, and the log of a uniform for the Metropolis test."""
    count, dtype = MAX_COORDINATES + DEGREES, mixture.mean.dtype
    uniforms = _random.uniform(_random.fold_in(rng_key, _COUNTER), count + 3, dtype)
    for_component, for_tail, for_test = uniforms[count:]
    centred = 2 * uniforms[:count] - 1 + jnp.finfo(dtype).eps
    normals = computed_once(2**0.5 * jax.lax.erf_inv(centred))
    radius = jnp.mean(normals[MAX_COORDINATES:] ** 2) ** -0.5
    z = normals[:MAX_COORDINATES] * jnp.where(for_tail < mixture.tail_share, radius, 1)

    bounds = jnp.cumsum(jnp.exp(mixture.log_weights))
    index = jnp.sum(bounds[:-1] <= for_component * bounds[-1])
    mean, scale, basis, values = (field[index] for field in mixture[:4])
    z += matmul(basis, matmul(z, basis) * (jnp.sqrt(values) - 1))
    return jnp.where(is_own, mean + scale * z, 0), jnp.log1p(-for_test)
