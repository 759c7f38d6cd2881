"""What autoHMC's chains have learned so far, and the kernel's tuning that it gives."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace
from ..mcmc import _parent_proposal
from ..mcmc._kernel import Tuning
from ..mcmc._metric import Factor, with_eigenpairs
from . import _length, _opening
from ._history import History
from ._metric import Geometry

NEVER = 2**31 - 1


class Shared(NamedTuple):
    """What the chains that have arrived share. Times are steps of the warm-up."""

    geometry: Geometry
    step_size: Any
    extent: Any  # the largest deviation in the metric's units; 1 on a normal target
    stretch: Any  # lengthens trajectories while some coordinate stays slow
    last_change: Any  # of the map, or by a restart
    last_length_change: Any
    next_fit: Any
    next_search: Any
    num_searches: Any
    expected_score: (
        Any  # of a warm start's tuning, until that is checked; otherwise NaN
    )
    is_settled: Any  # one more block will tune the step alone
    is_finished: Any

    @classmethod
    def start(cls, geometry: Geometry, step_size: Any) -> "Shared":
        xp = namespace(geometry)
        one, zero, no = xp.ones_like(step_size), xp.int32(0), xp.asarray(False)
        return cls(
            geometry=geometry,
            step_size=step_size,
            extent=one,
            stretch=one,
            last_change=zero,
            last_length_change=zero,
            next_fit=zero,
            next_search=zero,
            num_searches=zero,
            expected_score=np.nan * one,
            is_settled=no,
            is_finished=no,
        )

    @property
    def duration(self) -> float:
        return _length.duration(self.extent, self.stretch)


class Learner(NamedTuple):
    tuning: Tuning
    history: History
    arrivals: Any  # each chain's first step in the typical set, or NEVER
    restarts: Any  # the step at which each chain was restarted, or 0
    shared: Shared

    @property
    def is_nearly_normal(self) -> bool:
        """Then the steps are altered to be exact on a normal, and the search only halves.

        A proposal for the parents takes over the crossing of their wide regions.
        """
        proposal = (self.tuning.followers or {}).get(_parent_proposal.NAME)
        has_proposal = proposal is not None and proposal.any()
        return has_proposal or self.shared.extent < _length.NEARLY_NORMAL


def to_tuning(learner: Learner, own: _opening.Assessment, most_steps: int) -> Tuning:
    shared, is_pooled = learner.shared, learner.arrivals != NEVER

    def each(pooled: Any, alone: Any = 0) -> np.ndarray:
        mask = is_pooled.reshape(-1, *[1] * np.ndim(pooled))
        return np.where(mask, pooled, alone).astype(learner.tuning.step_size.dtype)

    factor = Factor(
        each(shared.geometry.scale, own.scale), np.ones_like(is_pooled), each(1)
    )
    num_steps = np.clip(shared.duration / shared.step_size, 1, most_steps)
    return Tuning(
        step_size=each(shared.step_size, own.step_size),
        factor=with_rotation(factor, shared.geometry),
        num_integration_steps=each(num_steps, 1),
        identity_probability=each(0, own.is_climbing_fast / 2),
        long_probability=each(0),
        frequency=each(learner.is_nearly_normal),
        reparameterization=learner.tuning.reparameterization,
        followers=learner.tuning.followers,
    )


def with_rotation(factor: Factor, geometry: Geometry) -> Factor:
    return with_eigenpairs(factor, geometry.basis[None], geometry.values[None])
