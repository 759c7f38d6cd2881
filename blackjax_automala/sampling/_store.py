"""The kept draws, held on the host in arrays that are allocated once."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from ..mcmc._arrays import PyTree
from ..mcmc._programs import cached_jit
from . import _engine
from ._chain import COLUMNS, Buffer
from ._engine import Engine
from ._names import describe


class Store:
    """`columns` holds the leaves of what is kept, then the statistics."""

    def __init__(
        self, engine: Engine, transform: Callable | None, num_chains: int, length: int
    ) -> None:
        self._engine = engine
        self._keep = None
        kept = jax.tree.unflatten(engine.structure, engine.leaves)
        if transform is not None:
            kept = jax.eval_shape(lambda position: transform(position), kept)
            self._keep = cached_jit(_engine.keep, transform, engine)
        self.description = describe(kept)
        leaves, self.structure = jax.tree.flatten(kept)
        if not leaves:
            raise ValueError("transform returns no arrays, so nothing would be kept.")
        leaves.append(jax.ShapeDtypeStruct((len(COLUMNS),), jnp.result_type(float)))
        _refuse_if_too_large(leaves, num_chains, length)
        self.columns = [
            np.empty((num_chains, length, *leaf.shape), leaf.dtype)
            for leaf in leaves[:-1]
        ]
        # Each statistic is contiguous, as it is read by itself.
        table = np.empty((len(COLUMNS), num_chains, length), leaves[-1].dtype)
        self.columns.append(np.moveaxis(table, 0, 2))

    def draws(self, count: int) -> PyTree:
        leaves = [column[:, :count] for column in self.columns[:-1]]
        return jax.tree.unflatten(self.structure, leaves)

    def statistics(self, count: int) -> dict[str, np.ndarray]:
        table = self.columns[-1][:, :count]
        return {name: table[..., index] for index, name in enumerate(COLUMNS)}

    def write(self, chains: np.ndarray, first: int, buffer: Buffer, count: int) -> None:
        for chain, positions, statistics in zip(
            chains, *map(np.asarray, buffer), strict=True
        ):
            values = [*self._leaves(positions, count), statistics[:count]]
            for column, rows in zip(self.columns, values, strict=True):
                column[chain, first : first + count] = rows

    def probe(self, position: np.ndarray | jax.Array) -> list[np.ndarray]:
        """Give what would be kept of one flat position. This compiles the transform."""
        rows = np.broadcast_to(position, (self._engine.capacity, len(position)))
        return self._leaves(rows, 1)

    def _leaves(self, positions: np.ndarray, count: int) -> list[np.ndarray]:
        if self._keep is not None:
            kept = self._keep(positions, np.int32(count))
            return [np.asarray(leaf)[:count] for leaf in kept]
        leaves = self._engine.leaves
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = np.split(positions[:count], ends[:-1], axis=1)
        return [
            part.reshape(count, *leaf.shape)
            for part, leaf in zip(parts, leaves, strict=True)
        ]


def _refuse_if_too_large(leaves: list, num_chains: int, length: int) -> None:
    per_draw = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
    needed, available = per_draw * int(num_chains) * int(length), _available_bytes()
    if needed > available:
        raise MemoryError(
            f"{num_chains} chains of {length:,} draws need {needed / 2**30:,.1f} GiB, "
            f"but {available / 2**30:,.1f} GiB of memory is available. Lower "
            "num_samples and raise thinning, or keep fewer values with transform."
        )


def _available_bytes() -> float:
    """The least of the limits that this system reveals."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path, label, unit in (
        ("/proc/meminfo", "MemAvailable:", 1024),
        ("/sys/fs/cgroup/memory.max", "", 1),
    ):
        try:
            text = Path(path).read_text()
            limits.append(int(text[text.index(label) + len(label) :].split()[0]) * unit)
        except (OSError, ValueError):
            continue  # no such file here, or no limit in it
    return min(limits)
