"""Compiles a small transition as one function on JAX 0.10's CPU backend.

That backend launches each fused operation separately, which costs several times a cheap
gradient. Later versions merge small loops themselves, and this module does nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, subjaxprs

from ._arrays import is_concrete, varying_axes

T = TypeVar("T")

# XLA hands larger arrays, and operations not listed here, to libraries that a merged
# function cannot call.
_MAX_SIZE = 2048
_PLAIN_OPERATIONS = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim clamp concatenate cond
    convert_element_type copy cos custom_jvp_call div dot_general dynamic_slice eq exp
    expm1 ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad pow random_bits random_wrap reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape round rsqrt select_n shift_left shift_right_logical sign sin
    slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while
    """.split()  # noqa: SIM905
)
_PLAIN_TYPES = ("bool", "int", "uint", "float32", "float64", "key<fry>")


def fused(compute: Callable[[], T]) -> T:
    """Return `compute()`, merged into one function where that is safe and pays."""
    if jax.__version_info__ >= (0, 11) or jax.default_backend() != "cpu":
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def plain(inputs: list) -> list:
        return jax.core.eval_jaxpr(program.jaxpr, inputs)

    @jax.custom_batching.custom_vmap
    def merged(inputs: list) -> list:
        first, *rest = jax.jit(plain)(inputs)
        tags = {"xla_cpu_small_call": "true", "inlineable": "false"}
        return [set_xla_metadata(first, **tags), *rest]

    @merged.def_vmap
    def batched(size: int, is_batched: list, inputs: list) -> tuple[list, list]:
        # Batching turns products and slices into operations that cannot be merged.
        axes = [0 if flag else None for flag in is_batched[0]]
        outputs = jax.vmap(plain, (axes,), axis_size=size)(inputs)
        return outputs, [True] * len(outputs)

    inputs = list(program.consts)
    is_mergeable = not is_concrete(inputs) and not varying_axes(inputs)
    run = merged if is_mergeable and _is_plain(program.jaxpr) else plain
    return jax.tree.unflatten(jax.tree.structure(shapes), run(inputs))


def _is_plain(jaxpr: Jaxpr) -> bool:
    return all(map(_is_plain_equation, jaxpr.eqns)) and all(
        map(_is_plain, subjaxprs(jaxpr))
    )


def _is_plain_equation(equation: Any) -> bool:
    arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    name = equation.primitive.name
    if name == "dot_general" and min(array.ndim for array in arrays[:2]) > 1:
        return False
    return name in _PLAIN_OPERATIONS and all(
        array.size <= _MAX_SIZE and str(array.dtype).startswith(_PLAIN_TYPES)
        for array in arrays
    )
