"""BridgeStan's gradient as a JAX function, through XLA's foreign function interface.

A Python callback costs more than most Stan gradients and holds the interpreter's lock. So
llvmlite builds a native handler when it is first needed, which takes no C compiler.
"""

import ctypes
import weakref
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._stan_handler import build

_TARGET = "blackjax_automala_bridgestan"
# A compiled program may outlive its model, so these are cleared and never freed.
_HANDLES: list[Any] = []


def as_jax_function(bridged: Any, length: int) -> Callable[[Array], Array]:
    """The log density of a flat position, in which what Stan does not need is ignored.

    A rejection gives minus infinity.
    """
    _register()
    size = bridged.param_unc_num()
    function = ctypes.cast(bridged.stanlib.bs_log_density_gradient, ctypes.c_void_p)
    handle = np.array([function.value, bridged.model, size], np.uint64)
    _HANDLES.append(handle)
    weakref.finalize(bridged, handle.fill, 0)
    # As data of the program, the address lets other models of this size reuse it.
    address = np.array([handle.ctypes.data], np.uint64).view(np.uint32)

    def logdensity_fn(position: Array, _keep_alive: Any = bridged) -> Array:
        if jnp.shape(position) != (length,):
            raise ValueError(
                f"This Stan program has {size} unconstrained parameters, but the position "
                f"has shape {jnp.shape(position)}."
            )
        position = jnp.asarray(position)
        is_wide = position.dtype == jnp.result_type(float)
        return _logdensity(position if is_wide else position.astype(float), address)

    return logdensity_fn


@jax.custom_jvp
def _logdensity(position: Array, address: Array) -> Array:
    return _call(position, address)[0]


@_logdensity.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _call(*primals)
    return value, jnp.sum(gradient * tangents[0])


def _call(position: Array, address: Array) -> Any:
    shapes = [
        jax.ShapeDtypeStruct(shape, position.dtype) for shape in ((), position.shape)
    ]
    return jax.ffi.ffi_call(_TARGET, shapes, vmap_method="expand_dims")(
        position, address
    )


@cache
def _register() -> None:
    address, engine = build()
    _HANDLES.append(engine)
    capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address))
    jax.ffi.register_ffi_target(_TARGET, capsule, platform="cpu")
