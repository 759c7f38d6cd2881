"""A log density and its gradient at rows of positions, for the chains and for probes."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine._driver import Answer, Pointer, call_pointer
from ..mcmc._position import FlatState
from ..tracing._computation import Computation, Density, Layout
from ._compiling import Program, compile_program
from ._devices import default_device, is_out_of_memory, naming_lack_of_memory
from ._failures import Failures

# A call copies all its rows, however few are filled.
_VALUES_PER_CALL, _MAX_ROWS = 2048, 32
_NEVER_CANCELLED = np.zeros(1, np.int64)


class Gradient(ABC):
    """Unless rows are vectorised, a row's result does not depend on the others."""

    layout: Layout
    logdensity_dtype: np.dtype
    most_rows: int  # in one call
    least_seconds = np.inf  # that a row has taken, with its share of the call

    def __call__(self, positions: np.ndarray) -> FlatState:
        """A log density that is not finite comes back as minus infinity."""
        with np.errstate(over="ignore"):
            positions = positions.astype(self.layout.dtype)
        began, answers = time.perf_counter(), self._evaluate(positions)
        seconds = (time.perf_counter() - began) / max(len(positions), 1)
        self.least_seconds = min(
            self.least_seconds, seconds if len(positions) else np.inf
        )
        is_finite = np.isfinite(answers[:, -1]) & np.isfinite(positions).all(axis=1)
        answers[~is_finite] = np.append(np.zeros(self.layout.size), -np.inf)
        return self.in_own_types(FlatState(positions, answers[:, -1], answers[:, :-1]))

    def in_own_types(self, states: FlatState) -> FlatState:
        """The engine holds float64, and the model sees it rounded to its own type."""
        dtypes = self.layout.dtype, self.logdensity_dtype, self.layout.dtype
        with np.errstate(over="ignore"):
            return FlatState(*map(np.ascontiguousarray, states[:3], dtypes))

    def notes(self) -> list[str]:
        return []

    @abstractmethod
    def _evaluate(self, positions: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def prepare(self, device: Any, num_lanes: int) -> None:
        """Compile for `answering`, in the thread where the caller's JAX settings hold."""

    @abstractmethod
    def answering(self, device: Any, num_lanes: int) -> Any:
        """A context that gives what the driver calls. With lanes, it vectorises."""


class NativeGradient(Gradient):
    logdensity_dtype, most_rows = np.dtype(float), 1

    def __init__(self, pointer: Pointer, layout: Layout) -> None:
        self._pointer, self.layout = pointer, layout

    def _evaluate(self, positions: np.ndarray) -> np.ndarray:
        return call_pointer(self._pointer, positions, _NEVER_CANCELLED)

    def prepare(self, device: Any, num_lanes: int) -> None:
        pass

    @contextmanager
    def answering(self, device: Any, num_lanes: int) -> Iterator[Pointer]:
        yield self._pointer


class TracedGradient(Gradient):
    """The data go to each device once, and what depends on them alone is computed once."""

    def __init__(self, density: Density, data: list, probe_lanes: int = 0) -> None:
        """With `probe_lanes`, a call on rows vectorises so many of them at a time."""
        self.density, self.data, self._probe_lanes = density, data, probe_lanes
        self.layout, self.logdensity_dtype = density.layout, density.logdensity_dtype
        self.most_rows = int(
            np.clip(_VALUES_PER_CALL // self.layout.size, 1, _MAX_ROWS)
        )
        self._device, self.failures = default_device(), Failures()
        self._prepared: dict[Any, list] = {}
        self._programs: dict[tuple[Any, int], Program] = {}
        self._notes: list[str] = []
        self.prepare(None, probe_lanes)

    def prepare(self, device: Any, num_lanes: int) -> None:
        where = device or self._device
        if where not in self._prepared:
            with naming_lack_of_memory("the model's data"), jax.default_device(where):
                self._prepared[where] = self._place_data(device, where)
        if (where, num_lanes) not in self._programs:
            with naming_lack_of_memory("one gradient of the model"):
                self._programs[where, num_lanes] = self._compile(where, num_lanes)

    def _place_data(self, device: Any, where: Any) -> list:
        computation, data = self.density.computation, jax.device_put(self.data, device)
        assert isinstance(computation, Computation)
        if not computation.has_constant_part:
            return computation.prepare(data)
        return compile_program(prepare_data, (computation,), data, device=where).run(
            *data
        )

    def _compile(self, where: Any, num_lanes: int) -> Program:
        """Halve the rows that are computed at once, until they fit on the device."""
        shape = num_lanes or self.most_rows, self.layout.size + 1
        arguments = self._prepared[where], np.zeros(shape, self.layout.dtype)
        if not num_lanes:
            return compile_program(
                gradients_in_turn, (self.density,), *arguments, device=where
            )
        at_once = num_lanes
        while True:
            try:
                static = self.density, at_once
                program = compile_program(
                    vectorised_gradients, static, *arguments, device=where
                )
                break
            except Exception as error:
                if at_once == 1 or not is_out_of_memory(error):
                    raise
                at_once //= 2
        if at_once < num_lanes:
            self._notes = [
                f"The device's memory held only {at_once} gradients at a time."
            ]
        return program

    @contextmanager
    def answering(self, device: Any, num_lanes: int) -> Iterator[Answer]:
        program = self._programs[device or self._device, num_lanes]
        run = program.run
        data = self._prepared[device or self._device]
        dtype = self.layout.dtype

        def answer(rows: np.ndarray, count: int, answers: np.ndarray) -> None:
            rows[0, -1] = count
            answers[:] = run(*data, rows.astype(dtype, copy=False))

        with program.settings(), np.errstate(over="ignore"):
            yield self.failures.as_rejections(answer)

    def notes(self) -> list[str]:
        return self._notes + self.failures.notes()

    def _evaluate(self, positions: np.ndarray) -> np.ndarray:
        length, (total, size) = self._probe_lanes or self.most_rows, positions.shape
        rows, answers = np.zeros((2, -(-total // length) * length, size + 1))
        rows[:total, :-1] = positions
        with self.answering(None, self._probe_lanes) as answer:
            for first in range(0, total, length):
                part = slice(first, first + length)
                answer(rows[part], min(length, total - first), answers[part])
        return answers[:total]


def prepare_data(computation: Computation, data: list) -> list:
    return computation.prepare(data)


def gradients_in_turn(density: Density, prepared: list, rows: Array) -> Array:
    """The number of rows that are filled stands at the end of the first.

    Each argument and each result of a program costs as much time as a small gradient.
    """

    def answer(index: Array, answers: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(
            rows, index, 0, False, allow_negative_indices=False
        )
        return jax.lax.dynamic_update_index_in_dim(
            answers,
            _answer(density, prepared, row),
            index,
            0,
            allow_negative_indices=False,
        )

    answers = rows.astype(jnp.result_type(rows, density.logdensity_dtype))
    return jax.lax.fori_loop(
        jnp.int32(0), rows[0, -1].astype(jnp.int32), answer, answers
    )


def vectorised_gradients(
    density: Density, at_once: int, prepared: list, rows: Array
) -> Array:
    answer = partial(_answer, density, prepared)
    if at_once == len(rows):
        return jax.vmap(answer)(rows)
    return jax.lax.map(answer, rows, batch_size=at_once)


def can_be_vectorised(density: Density, data: list) -> bool:
    """A callback cannot, unless it names a `vmap_method`."""
    rows = jax.ShapeDtypeStruct((2, density.layout.size), density.layout.dtype)
    try:
        jax.eval_shape(
            lambda data, x: jax.vmap(density.model(data).evaluate)(x), data, rows
        )
    except (NotImplementedError, ValueError):
        return False
    return True


def _answer(density: Density, prepared: list, row: Array) -> Array:
    assert isinstance(density.computation, Computation)
    state = density.computation.apply(prepared, row[:-1])
    return jnp.append(state.gradient, state.logdensity)
