"""A move is a kernel, what it learns in warm-up, and what it exports."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import PyTree
from ..mcmc import _lanes, _rows, _step
from ..mcmc._kernel import Kernel, stack_tuning
from ..mcmc._position import FlatModel, FlatState
from ..mcmc._reparameterized import to_chain
from ..mcmc._step import Record
from ..transforms._packing import unpack
from ..transforms._sequence import Change
from ._phase import Phase
from ._probes import Probes
from ._schedule import Clock

Learner = Any  # a move's own record; its field `tuning` is the tuning in force
Controls = tuple[
    Any, Phase
]  # a tuning, and how the block departs from the exact kernel


@dataclass(frozen=True)
class Move(ABC):
    """Hashable, so that compiled programs are reused.

    The defaults are for chains that each hold one state, and whose tuning is a `Tuning`.
    On the host, arrays have a leading axis over chains, of length 1 if they share it.
    """

    kernel: Kernel

    default_num_steps: ClassVar[int]
    # Whether it can run on a position that is lengthened by `running/_padding.py`.
    accepts_padding: ClassVar[bool] = True
    crosses_modes: ClassVar[bool] = False
    # If not, `learn` takes JAX arrays and no probes, and so needs no host under a trace.
    learns_in_numpy: ClassVar[bool] = False

    # In the compiled program

    def compiled_part(self) -> Self:
        """The move without the options that only learning reads."""
        return type(self)(self.kernel)

    @property
    def data(self) -> list:
        """Arrays that the program takes beside the target's."""
        return []

    @property
    def computation(self) -> Any:
        """The traced function that reads `data`."""
        return None

    def record_size(self, size: int) -> int:
        """About how many values one transition records, in this dimension."""
        return size

    def draw_noise(
        self, rng: np.random.Generator, shape: _rows.Shape, tuning: Any
    ) -> PyTree:
        """On the host, the random numbers of one chain's block."""
        return _rows.draw(rng, shape, has_keys=bool(tuning.followers))

    def bind(self, model: FlatModel, data: list, controls: Controls) -> Callable:
        """Give `step(noise, state, index)`, which returns a state and a record."""
        model, tuning = _step.unpack(model, controls[0], is_cached=True)

        def step(row: _rows.Rows, state: PyTree, index: Array) -> tuple[PyTree, Record]:
            noise = _rows.read(self.kernel, row)
            state, _, record = _step.take_step(
                self.kernel, model, noise, state, tuning, controls[1], index
            )
            return state, record

        return step

    def empty_record(self, state: PyTree, length: int) -> PyTree:
        return _step.empty_record(state, length)

    def advance(
        self,
        model: FlatModel,
        data: list,
        count: Array,
        state: PyTree,
        controls: Controls,
        noise: PyTree,
    ) -> tuple[PyTree, PyTree, Array]:
        """Take `count` transitions of one chain, in which no gradient is idle."""
        step = self.bind(model, data, controls)

        def take_step(index: Array, carry: tuple) -> tuple:
            state, row = step(_rows.row(noise, index), carry[0], index)
            return state, _step.write_row(carry[1], row, index)

        empty = self.empty_record(state, len(jax.tree.leaves(noise)[0]))
        state, record = jax.lax.fori_loop(
            jnp.int32(0), count, take_step, (state, empty)
        )
        return state, record, jnp.int32(0)

    def advance_batch(self, model: FlatModel, data: list, *block: PyTree) -> tuple:
        """`advance` for vectorised chains."""
        return _lanes.advance(self.kernel, model, *block)

    # In warm-up

    @property
    def max_opening_rounds(self) -> int:
        return 0

    @abstractmethod
    def longest_block(self, size: int) -> int: ...

    @abstractmethod
    def start(self, states: FlatState, step_size: Any, metric: Any) -> Learner: ...

    def spread(self, starts: FlatState) -> PyTree:
        """From each chain's start to its state."""
        return starts

    @abstractmethod
    def phase(self, learner: Learner, clock: Clock) -> Phase: ...

    @abstractmethod
    def learn(
        self, learner: Learner, states: Any, record: Any, clock: Clock, probes: Probes
    ) -> tuple[Learner, Any]:
        """Learn from one block, and give the states from which the next starts."""

    def in_trace(self, num_data: int, is_length_open: bool) -> Self:
        """The move for one chain in the user's program, on a density of so many data."""
        return self

    def is_finished(self, learner: Learner) -> Any:
        """Tell whether more warm-up would gain little."""
        return False

    def cheapest(self, learner: Learner) -> Learner | None:
        """The learner for a posterior that is improper, or None to go on as usual."""
        return None

    # In results and checkpoints

    @property
    def settings(self) -> dict[str, Any]:
        """The options by which a checkpoint tells this move from another."""
        return {}

    @abstractmethod
    def parameters(self, learner: Learner) -> dict[str, Any]:
        """The keywords of the public kernel."""

    def notes(self, learner: Learner) -> list[str]:
        return []

    def split(self, record: Any) -> tuple[Record, PyTree]:
        """From a block's record, that of the target and whatever else it holds."""
        return record, ()

    def latest(self, states: Any, tuning: Any) -> FlatState:
        """Each chain's last draw, in the model's coordinates."""
        return states.in_model_coordinates

    def signature(self, starts: FlatState) -> np.ndarray | None:
        """Values by which a checkpoint recognises the move's own `data`."""
        return None

    def export(self, states: Any, tuning: Any) -> PyTree:
        """What `restore` needs beyond the parameters and the last draws."""
        return None

    def restore(
        self, parameters: dict[str, Any], latest: FlatState, read_exported: Callable
    ) -> tuple[Any, Any]:
        """Give the states and the tuning of a run that another release has warmed up.

        `read_exported(like)` gives what `export` gave, in the form of `like`.
        """
        change = learned_map(parameters, latest.position.shape[1])
        states = jax.tree.map(np.asarray, to_chain(change, latest))
        return states, stack_tuning(parameters, latest.position.dtype)


def learned_map(parameters: dict[str, Any], size: int) -> Change:
    """The change of variables that the chains share, in float64; empty if none."""
    array = parameters.get("reparameterization")
    return () if array is None else unpack(array[0].astype(float), size)
