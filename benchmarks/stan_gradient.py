"""What it costs to call Stan's gradient through JAX."""

import ctypes
from functools import partial
from typing import Any

import jax
import numba
import numpy as np
import stanli

from blackjax_automala import from_stan

from .timing import Row, interleaved, seconds

_CALLS = 200_000


@numba.njit
def _in_c(gradient: Any, model: int, x: np.ndarray, out: np.ndarray) -> None:
    for _ in range(_CALLS):
        gradient(
            model, True, True, x.ctypes.data, out.ctypes.data, out.ctypes.data + 8, 0
        )


def _row(size: int) -> Row:
    bridged = stanli.bridgestan_model(
        stan_code=f"parameters {{ vector[{size}] x; }} model {{ x ~ student_t(3, 0, 1); }}"
    )
    word, flag = ctypes.c_uint64, ctypes.c_bool
    kind = ctypes.CFUNCTYPE(ctypes.c_int, word, flag, flag, word, word, word, word)
    bare, x = kind(("bs_log_density_gradient", bridged.stanlib)), np.ones(size)
    gradient = jax.grad(from_stan(bridged).logdensity_fn)
    loop = jax.jit(
        lambda x: jax.lax.fori_loop(0, _CALLS, lambda _, x: x + 1e-9 * gradient(x), x)
    )
    tasks = partial(loop, x), partial(_in_c, bare, bridged.model, x, np.zeros(size + 1))
    ours, peer = (
        1e6 / _CALLS * interleaved([partial(seconds, task) for task in tasks], 3)[1]
    )
    return Row(f"{size} parameters", ours, peer, peer / ours, f"{ours - peer:.2f} more")


def stan_gradient() -> list[Row]:
    """Microseconds a gradient in a JAX loop, against the bare C call in a native loop."""
    return [_row(size) for size in (3, 100)]
