"""The kept draws, on the host, in arrays that are allocated ahead."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree
from ..adaptation import _warmup
from ..mcmc._step import Record, write_row
from ..models._model import Model
from ..results._names import describe, named_leaves
from ..results._recent_draws import RecentDraws
from ..tracing._computation import Computation, Layout, trace
from . import _noise
from ._compiling import compile_program, fetch
from ._machine import available_bytes
from ._output import Block, Output

# The statistics of a draw. The sums run over the transitions thinned into it.
_LAST = ("logdensity", "step_size", "energy")
_SUMS = (
    "acceptance_rate",
    "num_gradient_evals",
    "num_accepted",
    "num_irreversible",
    "num_exhausted",
)
COLUMNS = _LAST + _SUMS
_VALUES_PER_TRANSFORM = 2**18


class Reporter:
    """Turns flat positions into the leaves of what is kept."""

    def __init__(
        self,
        model: Model,
        transform: Callable | None,
        var_names: Sequence[str] | None,
        layout: Layout,
        words: list[int],
    ) -> None:
        self._layout, self._words = layout, words
        self._on_host = model._adapter.constrain_on_host
        self._select = partial(_select, var_names)
        if self._on_host is not None:
            given = self._select(model._adapter.constrained_shapes)
            self._on_host = partial(self._on_host, names=list(given))
        elif model.constrain is not None:
            compose = partial(_compose, self._select)
            transform = jax.tree_util.Partial(compose, model.constrain, transform)
            given, self._select = layout.shapes, partial(_select, None)
        else:
            given = self._select(layout.shapes)
        self._given, self._program, self.kept = jax.tree.leaves(given), None, given
        if transform is not None:
            computation, data, self.kept = trace(transform, given)
            size = sum(leaf.size for leaf in jax.tree.leaves((given, self.kept)))
            self._length = int(np.clip(_VALUES_PER_TRANSFORM // size, 1, 1024))
            padded = [np.zeros((self._length, *x.shape), x.dtype) for x in self._given]
            data = jax.device_put(data)
            program = compile_program(
                transform_draws, (computation,), data, np.int32(0), padded
            )
            self._program = partial(program, data)
        if not jax.tree.leaves(self.kept):
            raise ValueError("transform returns no arrays, so nothing would be kept.")

    def __call__(
        self, positions: np.ndarray, chain: int, first: int
    ) -> list[np.ndarray]:
        """`first` is the index of the first draw, from which random values follow."""
        if self._on_host is None:
            leaves = jax.tree.leaves(self._select(self._layout.split(positions)))
        else:
            rng = _noise.generator(self._words, _noise.REPORTING, chain, 0)
            seeds = (rng.integers(2**32) + first + np.arange(len(positions))) % 2**32
            leaves = jax.tree.leaves(self._on_host(positions, seeds))
        if self._program is None:
            return leaves
        parts = []
        for begin in range(0, len(positions), self._length):
            count = min(self._length, len(positions) - begin)
            padded = [np.zeros((self._length, *x.shape), x.dtype) for x in self._given]
            for rows, leaf in zip(padded, leaves, strict=True):
                rows[:count] = leaf[begin : begin + count]
            parts.append(
                [x[:count] for x in fetch(self._program(np.int32(count), padded))]
            )
        return [np.concatenate(rows) for rows in zip(*parts, strict=True)]


class Store:
    """`columns` holds the kept leaves, those of any extras, and then the statistics."""

    def __init__(
        self,
        report: Reporter,
        num_chains: int,
        thinning: int,
        extras: PyTree,
        outputs: Sequence[Output],
    ) -> None:
        self.report, self._thinning = report, thinning
        self.outputs = {
            output: {
                name: np.empty((num_chains, 0, *x.shape), x.dtype)
                for name, x in output.columns().items()
            }
            for output in outputs
        }
        self.description = describe(report.kept)
        leaves, self._structure = jax.tree.flatten((report.kept, extras))
        leaves.append(jax.ShapeDtypeStruct((len(COLUMNS),), jnp.result_type(float)))
        self._bytes = num_chains * sum(x.size * x.dtype.itemsize for x in leaves)
        self.columns = [np.empty((num_chains, 0, *x.shape), x.dtype) for x in leaves]

    def most_draws(self) -> float:
        return available_bytes() / self._bytes

    def reserve(self, length: int, num_kept: int) -> None:
        """Make room for `length` draws in new arrays, so that earlier results stay."""
        num_chains = len(self.columns[0])
        if length > (most := self.most_draws()):
            raise MemoryError(
                f"{num_chains} chains of {length:,} draws need "
                f"{length * self._bytes / 2**30:,.1f} GiB, but "
                f"{most * self._bytes / 2**30:,.1f} GiB of memory is available. Lower "
                "num_samples and raise thinning, or keep fewer values with "
                "var_names or transform."
            )
        old, count = self.columns, min(length, num_kept)

        def lengthened(rows: np.ndarray) -> np.ndarray:
            new = np.full((num_chains, length, *rows.shape[2:]), np.nan, rows.dtype)
            new[:, : min(count, rows.shape[1])] = rows[:, :count]
            return new

        self.outputs = {
            output: jax.tree.map(lengthened, columns)
            for output, columns in self.outputs.items()
        }
        self.columns = [
            np.empty((num_chains, length, *x.shape[2:]), x.dtype) for x in old[:-1]
        ]
        # Each statistic is contiguous, so that a result need not copy it.
        table = np.empty((len(COLUMNS), num_chains, length), old[-1].dtype)
        self.columns.append(np.moveaxis(table, 0, 2))
        for new, column in zip(self.columns, old, strict=True):
            new[:, :count] = column[:, :count]

    def draws(self, count: int) -> PyTree:
        return self._trees(count)[0]

    def extras(self, count: int) -> PyTree:
        return self._trees(count)[1]

    def statistics(self, count: int) -> dict[str, np.ndarray]:
        table = np.moveaxis(self.columns[-1][:, :count], 2, 0)
        return dict(zip(COLUMNS, table, strict=True))

    def write(
        self,
        recent: RecentDraws,
        chain: int,
        first: int,
        record: Record,
        extras: PyTree = (),
    ) -> None:
        """Store the transitions from `first` on."""
        statistics, thinning = record.statistics, self._thinning
        values = statistics._asdict() | _warmup.count(statistics)._asdict()
        kept = slice(-(first + 1) % thinning, None, thinning)
        begin, count = first // thinning, len(positions := record.positions[kept])
        for name, column in zip(COLUMNS, self.columns[-1][chain].T, strict=True):
            if thinning == 1 or name in _LAST:
                column[begin : begin + count] = values[name][kept]
            else:
                # Adding in order makes the sums independent of where blocks are cut.
                steps = first + np.arange(len(record.positions))
                column[steps[steps % thinning == 0] // thinning] = 0
                np.add.at(column, steps // thinning, values[name].astype(column.dtype))
        recent.observe(chain, first, record.positions, record.gradients)
        if count:
            block = Block(chain, begin, positions, record.gradients[kept], extras)
            for output, columns in self.outputs.items():
                for name, rows in output.observe(block).items():
                    columns[name][chain, begin : begin + count] = rows
            leaves = self.report(positions, chain, begin)
            leaves += [rows[kept] for rows in jax.tree.leaves(extras)]
            for column, leaf in zip(self.columns, leaves, strict=False):
                column[chain, begin : begin + count] = leaf

    def _trees(self, count: int) -> tuple[PyTree, PyTree]:
        leaves = [column[:, :count] for column in self.columns[:-1]]
        return jax.tree.unflatten(self._structure, leaves)


def transform_draws(
    computation: Computation, data: list, count: Array, rows: list[Array]
) -> list[Array]:
    """Transform the first `count` rows, one at a time, which bounds the memory."""
    transform = computation.bind(data)

    def transformed(index: Array) -> list[Array]:
        return [
            jnp.asarray(x) for x in jax.tree.leaves(transform(_noise.row(rows, index)))
        ]

    def write(index: Array, kept: list[Array]) -> list[Array]:
        return write_row(kept, transformed(index), index)

    shapes = jax.eval_shape(transformed, count)
    empty = [jnp.zeros((len(rows[0]), *leaf.shape), leaf.dtype) for leaf in shapes]
    return jax.lax.fori_loop(jnp.int32(0), count, write, empty)


def _compose(
    select: Callable, constrain: Callable, transform: Callable | None, position: PyTree
) -> PyTree:
    values = select(constrain(position))
    return values if transform is None else transform(values)


def _select(var_names: Sequence[str] | None, values: PyTree) -> PyTree:
    if var_names is None:
        return values
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    known = values if isinstance(values, Mapping) else {}
    if not set(names) <= set(known):
        known = {**named_leaves(values), **known}
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"var_names has {unknown}, but the variables are {list(known)}."
        )
    if not names:
        raise ValueError("var_names is empty, so nothing would be kept.")
    return {name: known[name] for name in names}
