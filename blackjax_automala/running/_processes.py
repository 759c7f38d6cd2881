"""Decisions that several JAX processes must make alike."""

import pickle
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all
from jax.sharding import Mesh

T = TypeVar("T")


def on_first_process(mesh: Mesh | None, task: Callable[[], T]) -> T:
    """Run `task` once, and give its result or its error to all who share the mesh.

    Machines may round differently and may not share a disk.
    """
    if mesh is None or not mesh.is_multi_process:
        return task()
    message = b""
    if jax.process_index() == 0:
        try:
            message = pickle.dumps((task(), None))
        except Exception as error:
            message = pickle.dumps((None, error))
    # Padding to a power of two keeps the number of compiled broadcasts small.
    length = 2 ** int(broadcast_one_to_all(np.int32(len(message).bit_length())))
    padded = np.frombuffer(message.ljust(length, b"\0"), np.uint8)
    result, failure = pickle.loads(
        np.asarray(broadcast_one_to_all(padded), np.uint8).data
    )
    if failure is not None:
        raise failure
    return result
