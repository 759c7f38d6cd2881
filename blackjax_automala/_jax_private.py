"""The names of JAX and NumPy that we use and that may change without notice.

Each is looked up when it is needed. A caller takes a slower path if one raises.
"""

from collections.abc import Callable
from functools import cache
from typing import Any


@cache
def second_cpu_device() -> Any:
    """The device of a client whose programs run at once, on the thread that calls them.

    On JAX's own client, a program that is called from inside another never returns.
    """
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def serialize(compiled: Any) -> tuple:
    from jax.experimental import serialize_executable

    return serialize_executable.serialize(compiled)


def deserialize(parts: tuple, device: Any) -> Any:
    from jax.experimental import serialize_executable

    code, inputs, outputs = parts
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=device.client, execution_devices=[device]
    )


def part_of_jaxpr(jaxpr: Any, equations: list, inputs: list, outputs: list) -> Any:
    """A jaxpr that has only some of the equations of `jaxpr`."""
    from jax.extend.core import Jaxpr

    effects = frozenset().union(*(equation.effects for equation in equations))
    debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], inputs, outputs, equations, effects, debug_info)


def can_merge_kernels() -> bool:
    """From this version on, XLA runs a call that it cannot merge, and raises no error."""
    import jax
    from jax.experimental import xla_metadata

    return jax.__version_info__ >= (0, 12, 1) and hasattr(
        xla_metadata, "xla_metadata_call"
    )


def as_one_kernel(function: Callable) -> Callable:
    """XLA's pass `small-while-loop-hoisting` gives its own calls these attributes."""
    from jax.experimental.xla_metadata import xla_metadata_call

    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")


def cpu_features() -> list:
    from numpy._core._multiarray_umath import __cpu_features__

    return sorted(__cpu_features__.items())
