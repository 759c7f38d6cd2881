"""Call NumPy code from a JAX program."""

import itertools
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import PyTree, varying_like
from ..mcmc._position import FlatModel

_VALUES_PER_REQUEST, _MAX_ROWS = 2**15, 256
_TASKS: dict[int, "_Task"] = {}
_NUMBERS = itertools.count()


def call_host_with_model(
    function: Callable, model: FlatModel, like: Any, shapes: PyTree, *arguments: PyTree
) -> PyTree:
    """Call `function(evaluate, *arguments)`, which may ask for the model's gradients.

    A callback must not run JAX. So the function waits in a thread, while the program
    evaluates what it asked for, at positions `like` the one given.
    """
    length = int(np.clip(_VALUES_PER_REQUEST // like.size, 1, _MAX_ROWS))
    rows = jnp.zeros((length, like.size), like.dtype)
    request = jnp.int32(0), jnp.int32(0), rows

    def begin(*arguments: PyTree) -> tuple:
        number = next(_NUMBERS) % 2**31
        _TASKS[number] = task = _Task(function, arguments, (length, like.size))
        return number, *task.request()

    def resume(number: Any, count: Any, values: Any, gradients: Any) -> tuple:
        if not count:  # under `vmap`, another member of the batch is still asking
            return number, 0, gradients
        _TASKS[int(number)].answers.put((values[:count], gradients[:count]))
        return number, *_TASKS[int(number)].request()

    def answer(request: tuple) -> tuple:
        number, count, rows = request

        def evaluate(index: Any, found: tuple) -> tuple:
            state = model.evaluate(rows[index])
            return (
                found[0].at[index].set(state.logdensity.astype(like.dtype)),
                found[1].at[index].set(state.gradient),
            )

        found = jax.lax.fori_loop(0, count, evaluate, (rows[:, 0], rows))
        return varying_like(call_host(resume, request, number, count, *found), request)

    request = varying_like(call_host(begin, request, *arguments), arguments)
    number = jax.lax.while_loop(lambda request: request[1] > 0, answer, request)[0]
    return call_host(lambda number: _TASKS.pop(int(number)).result(), shapes, number)


class _Task:
    """A function that runs in a thread, and pauses whenever it needs gradients."""

    def __init__(
        self, function: Callable, arguments: tuple, shape: tuple[int, int]
    ) -> None:
        self.answers: SimpleQueue = SimpleQueue()
        self._requests: SimpleQueue = SimpleQueue()
        self._shape = shape
        threading.Thread(
            target=self._run, args=(function, arguments), daemon=True
        ).start()

    def request(self) -> tuple[int, np.ndarray]:
        """Wait for the next positions. There are none once the function has ended."""
        wanted, rows = self._requests.get(), np.zeros(self._shape)
        rows[: len(wanted)] = wanted
        return len(wanted), rows

    def result(self) -> PyTree:
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def _run(self, function: Callable, arguments: tuple) -> None:
        try:
            with np.errstate(all="ignore"):
                self._outcome = function(self._evaluate, *arguments)
        except Exception as error:
            self._outcome = error
        self._requests.put(np.zeros((0, self._shape[1])))

    def _evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = []
        for first in range(0, len(rows), self._shape[0]):
            self._requests.put(rows[first : first + self._shape[0]])
            parts.append(self.answers.get())
        values, gradients = (
            np.concatenate(x, dtype=float) for x in zip(*parts, strict=True)
        )
        return values, gradients


def call_host(function: Callable, shapes: PyTree, *arguments: PyTree) -> PyTree:
    """`function` gets arrays of its own, and its results are cast to `shapes`.

    Under `vmap` it is called once for each member of the batch.
    """
    given = jax.tree.map(_Typed.of, arguments)
    wanted = jax.tree.map(_Typed.of, shapes)

    def on_host(*words: Any) -> PyTree:
        with np.errstate(all="ignore"):
            results = function(*jax.tree.map(_Typed.from_words, given, words))
            return jax.tree.map(_Typed.to_words, wanted, results)

    # A callback runs on a thread that does not see `jax.enable_x64`, and would round
    # float64 there. So wide types travel as pairs of 32-bit words.
    words = jax.pure_callback(
        on_host,
        jax.tree.map(_Typed.word_shape, wanted),
        *jax.tree.map(_Typed.pack, given, arguments),
        vmap_method="sequential",
    )
    return jax.tree.map(_Typed.unpack, wanted, words)


class _Typed:
    """The shape and type of one array."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.is_wide = self.dtype.itemsize == 8

    @classmethod
    def of(cls, leaf: Any) -> "_Typed":
        return cls(leaf.shape, leaf.dtype)

    def word_shape(self) -> jax.ShapeDtypeStruct:
        if self.is_wide:
            return jax.ShapeDtypeStruct((*self.shape, 2), np.uint32)
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def pack(self, array: Any) -> Any:
        return jax.lax.bitcast_convert_type(array, np.uint32) if self.is_wide else array

    def unpack(self, words: Any) -> Any:
        return (
            jax.lax.bitcast_convert_type(words, self.dtype) if self.is_wide else words
        )

    def from_words(self, words: Any) -> np.ndarray:
        return np.array(words).view(self.dtype).reshape(self.shape)

    def to_words(self, value: Any) -> np.ndarray:
        array, like = np.array(value, self.dtype, order="C"), self.word_shape()
        return array.reshape(-1).view(like.dtype).reshape(like.shape)
