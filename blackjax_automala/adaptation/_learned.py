"""What autoHMC's chains have learned so far, and the kernel's tuning that it gives."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace
from ..mcmc import _parent_proposal
from ..mcmc._kernel import Tuning
from ..mcmc._metric import Factor
from ..transforms._packing import Change, unpack
from . import _history, _length, _opening
from ._geometry import Geometry
from ._history import Draws, History
from ._log_cost import MARGIN
from ._schedule import Clock

NEVER = np.iinfo(np.int32).max
# Draws count from half of the steps so far, and from this share of all at the latest.
_LATEST_WINDOW_START = 0.25
_ENOUGH_IF_NORMAL = 64
_last_unpacked: tuple[Any, Change] = None, ()


class Options(NamedTuple):
    reparameterize: bool
    may_end_early: bool
    proposes_parents: bool = False
    least_gain: float = MARGIN  # in log steps, for which a first map is sought
    enough_if_normal: float = (
        _ENOUGH_IF_NORMAL  # effective draws that settle the tuning
    )


class Shared(NamedTuple):
    """What the chains that have arrived share. Times are steps of the warm-up."""

    geometry: Geometry
    step_size: Any
    max_whitened_sd: Any  # in the metric's units; 1 on a normal target
    length_multiplier: Any  # balances the slowest mean against the slowest square
    last_change: Any  # of the map, or by a restart
    last_length_change: Any
    next_fit: Any
    next_search: Any
    num_searches: Any
    # Of a warm start's tuning, until that is checked; otherwise NaN.
    expected_log_steps: Any
    is_settled: Any  # one more block will tune the step alone
    is_finished: Any

    @classmethod
    def start(cls, geometry: Geometry, step_size: Any) -> "Shared":
        xp = namespace(geometry)
        one, zero, no = xp.ones_like(step_size), xp.int32(0), xp.asarray(False)
        return cls(
            geometry=geometry,
            step_size=step_size,
            max_whitened_sd=one,
            length_multiplier=one,
            last_change=zero,
            last_length_change=zero,
            next_fit=zero,
            next_search=zero,
            num_searches=zero,
            expected_log_steps=np.nan * one,
            is_settled=no,
            is_finished=no,
        )

    @property
    def duration(self) -> float:
        return _length.duration(self.max_whitened_sd, self.length_multiplier)


class Learner(NamedTuple):
    tuning: Tuning
    history: History
    arrivals: Any  # each chain's first step in the typical set, or NEVER
    restarts: Any  # the step at which each chain was restarted, or 0
    shared: Shared

    @property
    def change(self) -> Change:
        """The map in force, in float64. Many learners ask for it after each block."""
        global _last_unpacked
        array, (last, change) = self.tuning.reparameterization, _last_unpacked
        if array is None:
            return ()
        if array is not last:
            change = unpack(
                array[0].astype(np.float64), len(self.shared.geometry.scale)
            )
            _last_unpacked = array, change
        return change

    @property
    def proposal(self) -> np.ndarray | None:
        """The parents' proposal, if one is active."""
        array = (self.tuning.followers or {}).get(_parent_proposal.NAME)
        return array[0] if array is not None and array.any() else None

    def sharing(self, **fields: Any) -> "Learner":
        return self._replace(shared=self.shared._replace(**fields))

    def with_map(self, array: np.ndarray | None) -> "Learner":
        return self._replace(tuning=self.tuning._replace(reparameterization=array))

    def changed_at(self, now: int) -> "Learner":
        """The kernel has changed so much that its mixing must be measured anew."""
        return self.sharing(
            length_multiplier=1, last_change=now, last_length_change=now
        )

    def has_draws(self, clock: Clock) -> bool:
        return np.sum(self.history.steps >= self._window_starts(clock)[:, None]) >= 2

    def draws(self, clock: Clock, in_model_coordinates: bool = False) -> Draws:
        has_map = self.tuning.reparameterization is not None
        is_mapped = has_map and not in_model_coordinates
        return _history.since(self.history, self._window_starts(clock), is_mapped)

    def _window_starts(self, clock: Clock) -> np.ndarray:
        latest = int(_LATEST_WINDOW_START * clock.num_steps)
        return np.maximum(self.arrivals, min(clock.block_end // 2, latest))

    @property
    def is_nearly_normal(self) -> bool:
        """Then the steps are altered to be exact on a normal, and the search only halves.

        A proposal for the parents takes over the crossing of their wide regions.
        """
        is_narrow = self.shared.max_whitened_sd < _length.NEARLY_NORMAL
        return is_narrow or self.proposal is not None


def to_tuning(learner: Learner, own: _opening.Assessment, most_steps: int) -> Tuning:
    shared, is_pooled = learner.shared, learner.arrivals != NEVER

    def each(pooled: Any, alone: Any = 0) -> np.ndarray:
        mask = is_pooled.reshape(-1, *[1] * np.ndim(pooled))
        return np.where(mask, pooled, alone).astype(learner.tuning.step_size.dtype)

    scales = each(shared.geometry.scale, own.scale)
    num_steps = np.clip(shared.duration / shared.step_size, 1, most_steps)
    return Tuning(
        step_size=each(shared.step_size, own.step_size),
        factor=factor_for_chains(shared.geometry, scales, each(1)),
        num_integration_steps=each(num_steps, 1),
        identity_probability=each(0, own.is_climbing_fast / 2),
        long_probability=each(0),
        frequency=each(learner.is_nearly_normal),
        reparameterization=learner.tuning.reparameterization,
        followers=learner.tuning.followers,
    )


def factor_for_chains(geometry: Geometry, scales: Any, weights: Any) -> Factor:
    """Each chain has its own scales, and takes the shared correlations by its weight."""
    return Geometry(scales, geometry.basis[None], geometry.values[None]).to_factor(
        weights
    )
