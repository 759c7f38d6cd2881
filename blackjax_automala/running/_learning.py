"""What a run does on the host between two blocks of warm-up."""

import numpy as np

from .._arrays import PyTree
from ..adaptation import _warmup
from ..adaptation._improper import tuning_for_improper_posterior, unbounded_in_warmup
from ..adaptation._move import Move
from ..adaptation._probes import Probes
from ..adaptation._schedule import Clock
from ..adaptation._warmup import Warmup
from ..mcmc._step import Record
from ..results._checks import checked_coordinates
from ..storage._snapshot import Tuned
from ._target import Target

# From this step of warm-up on, a full block is searched for signs of an improper posterior.
_FIRST_SEARCH_FOR_IMPROPRIETY, _LEAST_DRAWS_FOR_IMPROPRIETY = 30, 16
_NO_COORDINATES = np.zeros(0, int)


def learn_from_block(
    move: Move,
    target: Target,
    probes: Probes,
    warmup: Warmup,
    states: PyTree,
    record: Record,
    clock: Clock,
) -> tuple[Warmup, PyTree, np.ndarray]:
    """Also give any coordinates in which the posterior is improper."""
    learner, unbounded = warmup.learner, _NO_COORDINATES
    if (
        move.traits(target.layout.size).seeks_impropriety
        and clock.block_end >= _FIRST_SEARCH_FOR_IMPROPRIETY
        and record.table.shape[1] >= _LEAST_DRAWS_FOR_IMPROPRIETY
    ):
        unbounded = unbounded_in_warmup(record, probes)
    if unbounded.size and checked_coordinates(unbounded, target.naming):
        learner = learner._replace(tuning=tuning_for_improper_posterior(learner.tuning))
    else:
        unbounded = _NO_COORDINATES
        with np.errstate(all="ignore"):
            learner, states = move.learn(learner, states, record, clock, probes)
    warmup = _warmup.finish_block(warmup, record, clock, learner, probes.spent)
    return warmup, states, unbounded


def conclude(move: Move, warmup: Warmup, unbounded: np.ndarray) -> Tuned:
    return Tuned(
        tuning=warmup.learner.tuning,
        parameters=move.parameters(warmup.learner),
        info=_warmup.summarise(warmup),
        notes=tuple(warmup.learner.notes),
        lacks_gradient=warmup.lacks_gradient,
        unbounded=unbounded,
    )
