"""What sets one kernel apart from the other: its random numbers and its plan."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .._arrays import cast_floats, is_concrete
from ..transforms import _packing
from ..transforms._bijector import Formulas
from . import _random
from ._info import RejectionReason
from ._metric import Factor, fit_to_position
from ._position import FlatState
from ._trajectory import PhasePoint
from ._transition import AcceptanceTests, Plan


class Tuning(NamedTuple):
    """A kernel's parameters, with the metric factorised."""

    step_size: Any  # a user's scalar, and an array after `fit_tuning`
    factor: Factor
    num_integration_steps: Any = 1.0
    identity_probability: Any = 0.0
    long_probability: Any = 0.0
    frequency: Any = 0.0
    # A user gives these two as arrays. On the host they are a `Change` and a
    # `ParentProposal`, which all chains share.
    reparameterization: Any = None
    parent_proposal: Any = None


class Noise(NamedTuple):
    """All the random numbers of one transition. None depends on the state."""

    momentum: Array
    log_a: Array
    log_b: Array
    log_uniform: Array
    extra: Array  # three numbers whose meaning is the kernel's own
    rng_key: Any = None  # for the parents' move


class Kernel(Protocol):
    """A kernel's static options. Hashable, so that compiled programs are reused."""

    @property
    def max_doublings(self) -> int: ...

    def draw(self, rng_key: Array, size: int, dtype: DTypeLike) -> Noise: ...

    def with_whole_metric(self, noise: Noise, condition: Array) -> Noise:
        """Where the condition holds, take the metric unmixed with the identity."""

    def plan(
        self, noise: Noise, state: FlatState, tuning: Tuning, checks: AcceptanceTests
    ) -> Plan: ...


def draw_noise(rng_key: Array, size: int, dtype: DTypeLike) -> Noise:
    """Draw everything in one call: on CPU, each call costs as much as a cheap gradient.

    The momentum comes from the Box-Muller transform, which in float64 takes half the time
    of `jax.random.normal`. `extra` is uniform on (0, 1].
    """
    half = (size + 1) // 2
    uniforms = 1 - _random.uniform(rng_key, 6 + 2 * half, dtype)
    uniforms, radii, turns = jnp.split(uniforms, [6, 6 + half])
    radii = jnp.sqrt(-2 * jnp.log(radii))
    momentum = jnp.concatenate([radii * side for side in _on_circle(turns)])[:size]
    return to_noise(momentum, uniforms)


def to_noise(momentum: Array, uniforms: Array) -> Noise:
    """`uniforms` holds six values in (0, 1]."""
    first, second, log_uniform = jnp.log(uniforms[:3])
    log_a, log_b = jnp.minimum(first, second), jnp.maximum(first, second)
    return Noise(momentum, log_a, log_b, log_uniform, uniforms[3:])


def _on_circle(turns: Array) -> tuple[Array, Array]:
    """Give the cosine and sine of `2 pi (turns - 1/2)`, to within float64's rounding.

    XLA vectorises these series for the half angle on CPU, and not its own functions.
    """
    half = jnp.pi * (turns - 0.5)
    square, cosine, sine = half**2, jnp.zeros_like(half), jnp.zeros_like(half)
    for k in reversed(range(11)):
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
    sine *= half
    return cosine**2 - sine**2, 2 * sine * cosine


def find_fault(start: PhasePoint, step_size: Array, factor: Factor) -> Array:
    """Name the invalid input, if any, as a RejectionReason."""
    is_state_valid = jnp.isfinite(start.state.logdensity - start.kinetic_energy)
    is_step_valid = (step_size > 0) & jnp.isfinite(step_size)
    fault = jnp.int32(RejectionReason.NONE)
    fault = jnp.where(is_state_valid, fault, RejectionReason.INVALID_STATE.value)
    fault = jnp.where(factor.is_valid, fault, RejectionReason.INVALID_METRIC.value)
    return jnp.where(is_step_valid, fault, RejectionReason.INVALID_STEP_SIZE.value)


def fit_tuning(tuning: Tuning, position: Array) -> Tuning:
    """Cast every parameter to the floating type of the flat position."""
    dtype, array = position.dtype, tuning.reparameterization
    change: Formulas = ()
    factor = fit_to_position(tuning.factor, position.size, dtype)
    if array is not None:
        change = _packing.unpack(array, position.size)
        if not is_concrete(array):
            is_valid = factor.is_valid & _packing.is_valid(array, position.size)
            factor = factor._replace(is_valid=is_valid)
    return Tuning(
        jnp.asarray(tuning.step_size, dtype),
        factor,
        jnp.asarray(tuning.num_integration_steps, dtype),
        jnp.asarray(tuning.identity_probability, dtype),
        jnp.asarray(tuning.long_probability, dtype),
        jnp.asarray(tuning.frequency, dtype),
        cast_floats(change, dtype),
        cast_floats(jax.tree.map(jnp.asarray, tuning.parent_proposal), dtype),
    )
