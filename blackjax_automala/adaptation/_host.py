"""Call NumPy code, which may ask for the model's gradients, from a JAX program.

A callback must not run JAX. So code that needs gradients waits in a thread, under a ticket,
while the program evaluates them. JAX may drop or repeat a `pure_callback`, and the outcome
does not depend on that: a repeated ticket gets the same reply, an unknown one makes the
program ask again from the start, and a thread that gets no answer ends.
"""

import itertools
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree, varying_like
from ..mcmc._position import FlatModel

_VALUES_PER_REQUEST, _MAX_ROWS = 2**15, 256
_PATIENCE = 3600.0  # seconds for which a task waits for the program
_NUM_REMEMBERED = 2  # tasks whose outcome was collected, in case that call is repeated
_NO_TICKET, _ENDED = 0, -1


class _Leaf(NamedTuple):
    place: int  # among the leaves of the pytree
    first: int  # among the words, as `stop`
    stop: int
    shape: tuple[int, ...]
    dtype: np.dtype
    carrier: np.dtype


@dataclass(frozen=True)
class Packing:
    """The layout of a pytree in one vector of 32-bit words.

    A callback pays for each array. It also runs on a thread that does not see
    `jax.enable_x64`, and would round float64 there.
    """

    structure: Any
    leaves: tuple[_Leaf, ...]  # sorted by carrier, so that each type is converted once

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        arrays, structure = jax.tree.flatten(tree)
        carriers = [_carrier(np.dtype(x.dtype)) for x in arrays]
        leaves, first = [], 0
        for place in sorted(range(len(arrays)), key=lambda i: carriers[i].name):
            x, carrier = arrays[place], carriers[place]
            stop = first + x.size * carrier.itemsize // 4
            leaves.append(
                _Leaf(place, first, stop, x.shape, np.dtype(x.dtype), carrier)
            )
            first = stop
        return cls(structure, tuple(leaves))

    def pack(self, tree: PyTree) -> Array:
        arrays, parts = self.structure.flatten_up_to(tree), []
        for carrier, leaves in itertools.groupby(
            self.leaves, lambda leaf: leaf.carrier
        ):
            flat = [jnp.ravel(arrays[leaf.place]).astype(carrier) for leaf in leaves]
            parts.append(jax.lax.bitcast_convert_type(jnp.concatenate(flat), np.uint32))
        return jnp.concatenate([part.ravel() for part in parts])

    def unpack(self, words: Array) -> PyTree:
        """XLA drops the leaves that nothing reads."""
        arrays: list = [None] * len(self.leaves)
        for place, first, stop, shape, dtype, carrier in self.leaves:
            part = words[first:stop].reshape(shape + (2,) * (carrier.itemsize == 8))
            arrays[place] = jax.lax.bitcast_convert_type(part, carrier).astype(dtype)
        return self.structure.unflatten(arrays)

    def pack_on_host(self, tree: PyTree) -> np.ndarray:
        arrays = self.structure.flatten_up_to(tree)
        words = np.empty(self.leaves[-1].stop, np.uint32)
        for place, first, stop, shape, _, carrier in self.leaves:
            words[first:stop].view(carrier).reshape(shape)[...] = arrays[place]
        return words

    def unpack_on_host(self, words: np.ndarray) -> PyTree:
        """The leaves are copies, which the caller may write to."""
        arrays: list = [None] * len(self.leaves)
        for place, first, stop, shape, dtype, carrier in self.leaves:
            arrays[place] = words[first:stop].view(carrier).astype(dtype).reshape(shape)
        return self.structure.unflatten(arrays)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree that a program carries from one callback to the next."""

    words: Array
    packing: Packing = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        packing = Packing.of(tree)
        return cls(packing.pack(tree), packing)

    @property
    def tree(self) -> PyTree:
        return self.packing.unpack(self.words)


class _Request(NamedTuple):
    """With no ticket the function has ended, and with no rows it waits to be asked so."""

    ticket: Any
    count: Any
    rows: Any


def update_on_host(
    function: Callable, model: FlatModel, like: Array, state: Packed, given: PyTree
) -> Packed:
    """Give `function(evaluate, state.tree, given)`, which has the layout of `state`.

    The function must be deterministic. `evaluate` takes rows `like` the position given.
    Under `vmap` it is called once for each member of the batch.
    """
    length = int(np.clip(_VALUES_PER_REQUEST // like.size, 1, _MAX_ROWS))
    shape, dtype = (length, like.size), like.dtype
    nothing = _Request(np.int32(_NO_TICKET), np.int32(0), np.zeros(shape, dtype))
    answers = nothing.rows[:, 0], nothing.rows
    asking, answering = Packing.of(nothing), Packing.of((nothing.ticket, answers))
    inputs, idle = Packed.of(given), asking.pack_on_host(nothing)
    input_packing, state_packing = inputs.packing, state.packing

    def encode(ticket: int, wanted: np.ndarray) -> np.ndarray:
        rows = np.zeros(shape, dtype)
        rows[: len(wanted)] = wanted
        return asking.pack_on_host(_Request(ticket, len(wanted), rows))

    def begin_or_collect(words: Any, input_words: Any, ticket: Any) -> tuple:
        words, input_words = np.asarray(words), np.asarray(input_words)

        def call(evaluate: Callable) -> np.ndarray:
            tree = state_packing.unpack_on_host(words)
            with np.errstate(all="ignore"):
                tree = function(
                    evaluate, tree, input_packing.unpack_on_host(input_words)
                )
                return state_packing.pack_on_host(tree)

        if (ticket := int(ticket)) == _ENDED:  # under `vmap`, other members still ask
            return words, idle
        if (outcome := _TASKS.collect(ticket)) is not None:
            return outcome, idle
        try:
            return call(_refuse), idle
        except _NeedsGradients:
            # The program may reuse its buffers while the thread waits.
            words, input_words = words.copy(), input_words.copy()
            return words, encode(*_TASKS.begin(call, shape))

    def resume(words: Any) -> np.ndarray:
        ticket, found = answering.unpack_on_host(np.asarray(words))
        return encode(*_TASKS.resume(int(ticket), found))

    def answer(request: _Request) -> _Request:
        def evaluate(index: Array, found: tuple) -> tuple:
            point = model.evaluate(request.rows[index])
            return (
                found[0].at[index].set(point.logdensity.astype(dtype)),
                found[1].at[index].set(point.gradient),
            )

        blank = request.rows[:, 0], request.rows
        found = jax.lax.fori_loop(0, request.count, evaluate, blank)
        words = _callback(resume, idle, answering.pack((request.ticket, found)))
        return varying_like(asking.unpack(words), request)

    def exchange(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        words, ticket = carry
        words, asked = _callback(
            begin_or_collect, (words, idle), words, inputs.words, ticket
        )
        request = varying_like(asking.unpack(asked), carry)
        request = jax.lax.while_loop(lambda request: request.count > 0, answer, request)
        ticket = jnp.where(request.ticket == _NO_TICKET, _ENDED, request.ticket)
        return varying_like((words, ticket), carry)

    carry = varying_like((state.words, jnp.int32(_NO_TICKET)), inputs, like)
    words, _ = jax.lax.while_loop(lambda carry: carry[1] != _ENDED, exchange, carry)
    return Packed(words, state.packing)


class _NeedsGradients(BaseException):
    """Most blocks need none, and so are first tried without a thread."""


class _Abandoned(BaseException):
    """The program has not answered."""


class _Task:
    """A function that runs in a thread, and pauses whenever it needs gradients."""

    def __init__(
        self, call: Callable, shape: tuple[int, int], forget: Callable
    ) -> None:
        self.outcome: np.ndarray | Exception | None = None
        self.tickets: list[int] = []  # the last answered and the next, or the first
        self.lock = threading.Lock()
        self.is_abandoned = False
        self._answers: SimpleQueue = SimpleQueue()
        self._requests: SimpleQueue = SimpleQueue()
        self._shape = shape
        threading.Thread(target=self._run, args=(call, forget), daemon=True).start()
        self.wanted = self._requests.get()

    def answer(self, found: tuple[np.ndarray, np.ndarray]) -> None:
        self._answers.put(tuple(rows[: len(self.wanted)] for rows in found))
        self.wanted = self._requests.get()

    def release(self) -> None:
        self._answers.put(None)

    def _run(self, call: Callable, forget: Callable) -> None:
        try:
            self.outcome = call(self._evaluate)
        except Exception as error:
            self.outcome = error
        except _Abandoned:
            self.is_abandoned = True
            forget(self)
        self._requests.put(np.zeros((0, self._shape[1])))
        if self.outcome is not None:
            try:
                self._answers.get(timeout=_PATIENCE)
            except Empty:
                forget(self)

    def _evaluate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = []
        for first in range(0, len(rows), self._shape[0]):
            self._requests.put(rows[first : first + self._shape[0]])
            try:
                parts.append(self._answers.get(timeout=_PATIENCE))
            except Empty:
                raise _Abandoned from None
        values, gradients = (
            np.concatenate(x, dtype=float) for x in zip(*parts, strict=True)
        )
        return values, gradients


class _Tasks:
    """The tasks by their tickets. Each request has a new one."""

    def __init__(self) -> None:
        self._by_ticket: dict[int, _Task] = {}
        self._collected: deque[_Task] = deque()
        self._numbers = itertools.count()

    def begin(self, call: Callable, shape: tuple[int, int]) -> tuple[int, np.ndarray]:
        task = _Task(call, shape, self._forget)
        return self._issue(task), task.wanted

    def resume(self, ticket: int, found: tuple) -> tuple[int, np.ndarray]:
        """An unknown ticket comes back with no rows, nor does `collect` know it."""
        if (task := self._by_ticket.get(ticket)) is None:
            return ticket, found[1][:0]
        with task.lock:
            if ticket == task.tickets[-1] and len(task.wanted):
                task.answer(found)
                self._issue(task)
            return task.tickets[-1], task.wanted

    def collect(self, ticket: int) -> np.ndarray | None:
        if (task := self._by_ticket.get(ticket)) is None or task.outcome is None:
            return None
        with task.lock:
            if task not in self._collected:
                task.release()
                self._collected.append(task)
        while len(self._collected) > _NUM_REMEMBERED:
            self._forget(self._collected.popleft())
        if isinstance(task.outcome, Exception):
            raise task.outcome
        return task.outcome

    def _issue(self, task: _Task) -> int:
        ticket = 1 + next(self._numbers) % (2**31 - 1)
        self._by_ticket[ticket] = task
        task.tickets.append(ticket)
        if len(task.tickets) > 2:
            self._by_ticket.pop(task.tickets.pop(0), None)
        if task.is_abandoned:
            self._forget(task)
        return ticket

    def _forget(self, task: _Task) -> None:
        for ticket in task.tickets:
            self._by_ticket.pop(ticket, None)


_TASKS = _Tasks()


def _refuse(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    raise _NeedsGradients


def _callback(function: Callable, like: PyTree, *arguments: Array) -> PyTree:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    return jax.pure_callback(function, shapes, *arguments, vmap_method="sequential")


def _carrier(dtype: np.dtype) -> np.dtype:
    """A type of whole words that holds every value of `dtype`."""
    if dtype.itemsize >= 4:
        return dtype
    return np.dtype(np.int32 if dtype.kind in "biu" else np.float32)
