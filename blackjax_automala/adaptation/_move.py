"""A move is a kernel, what it learns in warm-up, and what it exports."""

from abc import ABC, abstractmethod
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._arrays import PyTree
from ..engine._chain import Dimensions, Walker
from ..engine.maps._rows import Model, from_model
from ..mcmc import _local_scales, _parent_proposal
from ..mcmc._kernel import Tuning
from ..mcmc._metric import factorise
from ..mcmc._phase import Phase
from ..mcmc._position import FlatState, usable_gradient
from ..mcmc._step import Record
from ..transforms._bijector import Change
from ..transforms._packing import unpack
from ._probes import Probes
from ._schedule import Clock


class Learned(Protocol):
    """A move's own record of what warm-up has learned so far."""

    @property
    def tuning(self) -> Any: ...

    @property
    def is_finished(self) -> Any:
        """Whether more warm-up would gain little."""

    @property
    def notes(self) -> list[str]: ...


class Traits(NamedTuple):
    default_num_steps: int
    longest_block: int  # between two calls of `learn`
    settings: dict[str, Any]  # by which a checkpoint tells this move from another
    max_opening_rounds: int = 0
    seeks_impropriety: bool = False
    keeps_trials_near: bool = False
    may_learn_again: bool = False
    crosses_modes: bool = False


class Move(ABC):
    """The defaults are for chains that each hold one state, and whose tuning is a `Tuning`.

    Arrays have a leading axis over chains, of length 1 if they share it.
    """

    prior: Any = None  # a second density that the chains need, as a `Gradient`

    @abstractmethod
    def traits(self, size: int) -> Traits: ...

    @abstractmethod
    def walker(self, dimensions: Dimensions) -> Walker: ...

    @abstractmethod
    def start(self, states: FlatState) -> tuple[Any, PyTree]:
        """Give a `Learned`, and the chains' states."""

    @abstractmethod
    def phase(self, learner: Any, clock: Clock) -> Phase: ...

    @abstractmethod
    def learn(
        self, learner: Any, states: Any, record: Record, clock: Clock, probes: Probes
    ) -> tuple[Any, Any]:
        """Learn from one block, and give the states from which the next starts."""

    @abstractmethod
    def parameters(self, learner: Any) -> dict[str, Any]:
        """The keywords of the public kernel."""

    def export(self, states: Any, tuning: Any) -> PyTree:
        """What `restore` needs beyond the parameters and the last draws."""
        return None

    def restore(
        self, parameters: dict[str, Any], latest: FlatState, exported: Any
    ) -> tuple[Any, Any]:
        """Give the states and the tuning of a run that another release has warmed up.

        `exported` is what `export` gave, with dicts in the place of its records.
        """
        tuning = tuning_of(parameters, latest.position.shape[1])
        return to_chains(tuning.reparameterization, latest), tuning


def learned_map(parameters: dict[str, Any], size: int) -> Change:
    """The change of variables that the chains share, in float64; empty if none."""
    array = parameters.get("reparameterization")
    return () if array is None else unpack(array[0].astype(float), size)


def to_chains(change: Change, states: FlatState, model: Model = None) -> FlatState:
    """Express states of the model in the coordinates of the map."""
    if not change:
        return states
    u, gradient, log_jacobian = from_model(
        change, states.position, usable_gradient(states.gradient), model
    )
    return FlatState(u, states.logdensity + log_jacobian, gradient, states)


def tuning_of(parameters: dict[str, Any], size: int) -> Tuning:
    metrics, tables = parameters["inverse_mass_matrix"], parameters.get("local_scales")
    count = len(jax.tree.leaves(metrics)[0])
    each = [factorise(jax.tree.map(itemgetter(i), metrics)) for i in range(count)]
    factor = jax.tree.map(lambda *rows: np.stack(rows), *each)
    if tables is not None and tables.any():
        factor = factor._replace(local=jax.vmap(_local_scales.from_table)(tables)[0])
    named = {
        name: parameters[name] for name in Tuning._fields[:-2] if name in parameters
    }
    tuning = Tuning(factor=factor, **named)
    array = parameters.get(_parent_proposal.NAME)
    return jax.tree.map(lambda x: np.atleast_1d(np.asarray(x)), tuning)._replace(
        reparameterization=learned_map(parameters, size),
        parent_proposal=None if array is None else _parent_proposal.unpack(array[0]),
    )
