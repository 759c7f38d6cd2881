"""One chain in the engine, as Python holds it between blocks of transitions."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .._arrays import PyTree
from ..mcmc._kernel import Tuning
from ..mcmc._phase import Phase, relative_rounding
from ..mcmc._position import FlatState
from ..mcmc._step import Record, Statistics
from ..transforms._field import field_in
from . import _local_scales, _parents
from ._loading import routine
from ._records import Routine
from ._state import (
    IDLE,
    Chain,
    Errors,
    Metric,
    NativePlan,
    NativeSearch,
    Place,
    Point,
    Settings,
    Trial,
)
from .maps._rows import readers, routines

NUM_UNIFORMS = 6
_NUMBERS = [name for name in Tuning._fields if name in Settings.fields]


class Dimensions(NamedTuple):
    size: int
    length: int  # the most transitions in a block
    precision: float  # the model's relative rounding
    num_densities: int = 1  # the model's, and any prior's


class Walker(Protocol):
    """What a run calls a chain: one state that moves, or a ladder of them."""

    chains: list[Chain]
    # Called when all the chains have stopped. It tells whether they have more to do.
    regroup: Routine | None

    def tune(self, tuning: Any, phase: Phase, index: int) -> None:
        """Take this walker's rows of the arrays that have one for each."""

    def load(self, state: PyTree, rng: np.random.Generator, steps: range) -> None:
        """Prepare to take some of a block's steps. Their noise does not depend on which."""

    def unload(self) -> tuple[PyTree, Record]:
        """The record is overwritten by the next block."""


class SingleChain:
    regroup: Routine | None = None

    def __init__(self, is_hmc: bool, dimensions: Dimensions) -> None:
        size, length, precision, num_densities = dimensions
        self._change: Any = None
        self._proposal: Any = None
        self._jumps: list[_parents.ParentsJump] = []
        self._steps = range(0)
        state, proposal, tip = (Point.empty(size, num_densities) for _ in range(3))
        self.chain = Chain(
            settings=Settings(is_hmc=is_hmc, rounding=relative_rounding(precision)),
            metric=Metric(scale=np.ones(size), eta=np.ones(1)),
            jumps=[],
            tempering=[],
            place=Place(),
            momenta=np.zeros((length, size)),
            uniforms=np.zeros((length, NUM_UNIFORMS)),
            positions=np.zeros((length, size)),
            gradients=np.zeros((length, size)),
            table=np.zeros((length, len(Statistics._fields))),
            state=state,
            proposal=proposal,
            errors=Errors(),
            trial=Trial(
                tip=tip, force=np.zeros(size), velocity=np.zeros(size), errors=Errors()
            ),
            plan=NativePlan(),
            forward=NativeSearch(),
            reverse=NativeSearch(),
            spare=NativeSearch(),
        )
        self.chains = [self.chain]

    def tune(self, tuning: Tuning, phase: Phase, index: int) -> None:
        def own(rows: np.ndarray) -> Any:
            return rows[index if len(rows) > 1 else 0]

        chain, metric, factor = self.chain, self.chain.metric, tuning.factor
        for name in _NUMBERS:
            setattr(chain.settings, name, own(getattr(tuning, name)))
        self.set_phase(Phase(*map(own, phase)))
        size = len(metric.scale)
        metric.whole_scale = np.broadcast_to(own(factor.scale), size)
        metric.whole_weight = 1.0 if factor.weight is None else own(factor.weight)
        metric.inputs = metric.outputs = np.zeros((0, size))
        if factor.basis is not None:
            gains = own(factor.sqrt_eigenvalue_minus_one)
            metric.inputs = own(factor.basis).T[gains != 0]
            metric.outputs = metric.inputs * gains[gains != 0, None]
        elif factor.dense is not None and own(factor.dense).any():
            metric.outputs = own(factor.dense).T
        metric.along, metric.local_scales = np.zeros(len(metric.outputs)), []
        if factor.local is not None:
            fields = {name: own(x) for name, x in factor.local._asdict().items()}
            fields["first_parents"], fields["second_parents"] = fields.pop("parents")
            local = _local_scales.NativeLocalScales(
                position=chain.trial.tip.position, eta=metric.eta, **fields
            )
            metric.local_scales = [routine(_local_scales.rescale, local)]
        if (change := tuning.reparameterization or ()) is not self._change:
            self._change, chain.maps = change, routines(change)
            chain.reversed_maps, chain.readers = chain.maps[::-1], readers(chain.maps)
            for reader in readers(chain.maps):
                reader.record.state = chain.state.position
        if (field := field_in(change)) is not None:
            metric.whole_scale = metric.whole_scale.copy()
            metric.whole_scale[field.parents] = 0
        if (proposal := tuning.parent_proposal) is not self._proposal:
            self._proposal = proposal
            self._jumps = _parents.jumps_of(proposal, chain.place) if proposal else []
            chain.jumps = [routine(_parents.propose, jump) for jump in self._jumps]

    def set_phase(self, phase: Phase) -> None:
        for name, value in phase._asdict().items():
            setattr(self.chain.settings, name, value)

    def load(self, state: FlatState, rng: np.random.Generator, steps: range) -> None:
        chain, point, given = self.chain, self.chain.state, state.in_model_coordinates
        point.position[:], point.logdensity = state.position, state.logdensity
        point.gradient[:] = np.where(np.isfinite(state.gradient), state.gradient, 0)
        point.model_position[:] = given.position
        point.answer[:-1], point.answer[-1] = given.gradient, given.logdensity
        self.draw_noise(rng)
        for jump in self._jumps:
            _parents.draw_noise(jump, self._proposal, rng, len(chain.table))
        self._steps, chain.place.step, chain.place.stop = steps, steps.start, steps.stop

    def draw_noise(self, rng: np.random.Generator) -> None:
        """Also forget any transition that an error or Ctrl-C has cut short."""
        chain = self.chain
        rng.standard_normal(out=chain.momenta)
        np.subtract(1, rng.random(out=chain.uniforms), out=chain.uniforms)
        chain.stage, chain.is_waiting, chain.is_reading = IDLE, False, False

    def unload(self) -> tuple[FlatState, Record]:
        chain, point = self.chain, self.chain.state
        answer, steps = point.answer.copy(), slice(self._steps.start, self._steps.stop)
        state = FlatState(point.model_position.copy(), answer[-1], answer[:-1])
        if self._change:
            position, gradient = point.position.copy(), point.gradient.copy()
            state = FlatState(position, np.float64(point.logdensity), gradient, state)
        return state, Record(
            chain.positions[steps], chain.gradients[steps], chain.table[steps]
        )
