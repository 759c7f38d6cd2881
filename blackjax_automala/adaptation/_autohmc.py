"""autoHMC's warm-up, in which the chains learn together, on the host and in NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine._chain import Dimensions, SingleChain
from ..mcmc import _parent_proposal
from ..mcmc._kernel import Tuning
from ..mcmc._metric import Factor
from ..mcmc._phase import Phase
from ..mcmc._position import FlatState
from ..mcmc._step import Record
from ..transforms import _packing
from ..transforms._basis import Basis
from ..transforms._field import Field, Pattern, field_in
from ..transforms._mixture import Mixture
from . import _history, _learned, _learning
from ._earlier import EarlierTuning, adopt, is_time_to_adopt, settled_only_if_together
from ._learned import Learner, Options
from ._move import Move, Traits
from ._probes import Probes
from ._schedule import Clock

_NUM_STEPS, _BLOCK_LENGTH = 1000, 16


@dataclass(frozen=True)
class AutoHMCMove(Move):
    options: Options
    earlier: EarlierTuning | None = None

    def traits(self, size: int) -> Traits:
        settings = {
            "reparameterize": self.options.reparameterize,
            "default_warmup": self.options.may_end_early,
        }
        return Traits(
            _NUM_STEPS,
            _BLOCK_LENGTH,
            settings,
            seeks_impropriety=True,
            keeps_trials_near=True,
            may_learn_again=True,
        )

    def walker(self, dimensions: Dimensions) -> SingleChain:
        return SingleChain(True, dimensions)

    def start(self, states: FlatState) -> tuple[Learner, FlatState]:
        (num_chains, size), history = states.position.shape, _history.empty(states)
        return _learned.start(1.0, np.ones(size), num_chains, history, ()), states

    def phase(self, learner: Learner, clock: Clock) -> Phase:
        return _learned.phase(learner, clock)

    def learn(
        self,
        learner: Learner,
        states: FlatState,
        record: Record,
        clock: Clock,
        probes: Probes,
    ) -> tuple[Learner, FlatState]:
        learned, states = _learning.learn(
            learner, states, record, clock, probes, self.options
        )
        if self.earlier is None:
            return learned, states
        if is_time_to_adopt(learner, learned, clock):
            return adopt(
                self.earlier, learned, states, clock, self.options.reparameterize
            )
        return settled_only_if_together(learner, learned), states

    def parameters(self, learner: Learner) -> dict[str, Any]:
        if field_in(learner.change) is not None:
            learner = _learned.without_map(learner)
        found, size = _learned.parameters(learner), len(learner.shared.geometry.scale)
        if learner.change:
            found["reparameterization"] = _packing.pack(learner.change, size)[None]
        if (proposal := learner.tuning.parent_proposal) is not None:
            found[_parent_proposal.NAME] = _parent_proposal.pack(*proposal[:2])[None]
        return found

    def export(self, states: FlatState, tuning: Tuning) -> dict[str, Any] | None:
        """The parameters lack a field, and so all the tuning that goes with it."""
        if field_in(tuning.reparameterization) is None:
            return None
        field, *basis = tuning.reparameterization
        return {
            "field": field,
            "basis": basis[0] if basis else None,
            "tuning": tuning._replace(reparameterization=None),
            "states": states._asdict() | {"original": None},
        }

    def restore(
        self, parameters: dict[str, Any], latest: FlatState, exported: Any
    ) -> tuple[FlatState, Tuning]:
        if exported is None:
            return super().restore(parameters, latest, exported)
        field, named = exported["field"], exported["tuning"]
        change = (
            Field(**field | {"pattern": Pattern(**field["pattern"])}),
            *([Basis(**exported["basis"])] if "basis" in exported else []),
        )
        saved = named["parent_proposal"]
        proposal = _parent_proposal.ParentProposal(
            saved["coordinates"], Mixture(**saved["mixture"]), int(saved["num_steps"])
        )
        tuning = Tuning(**named)._replace(
            factor=Factor(**named["factor"]),
            reparameterization=change,
            parent_proposal=proposal,
        )
        return FlatState(**exported["states"], original=latest), tuning
