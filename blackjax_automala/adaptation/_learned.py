"""What autoHMC's chains have learned so far, and the kernel's tuning that it gives."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import namespace, select
from ..mcmc._criteria import REFINEMENT_LIMITS
from ..mcmc._kernel import Tuning
from ..mcmc._metric import Factor
from ..mcmc._parent_proposal import ParentProposal
from ..mcmc._phase import Phase
from ..mcmc._step import Record
from ..transforms._bijector import Change
from . import _history, _length, _metric, _opening, _restarts, _step_size
from ._geometry import Geometry
from ._history import Draws
from ._schedule import Clock
from ._warmup import is_in_block

NEVER = np.iinfo(np.int32).max
# Draws count from half of the steps so far, and from this share of all at the latest.
_LATEST_WINDOW_START = 0.25
RECENT = 8  # the latest steps, which count when a chain arrives
_REFINEMENT = 4  # the factor by which halving the step may lengthen a trajectory

Scalar = Any  # Python's on the host, and JAX's under a trace


class Options(NamedTuple):
    reparameterize: bool = True
    may_end_early: bool = True


class Shared(NamedTuple):
    """What the chains that have arrived share. Times are steps of the warm-up."""

    geometry: Geometry
    step_size: Scalar
    max_whitened_sd: Scalar = 1.0  # in the metric's units; 1 on a normal target
    # It balances the slowest mean against the slowest square.
    length_multiplier: Scalar = 1.0
    last_change: Scalar = 0  # of the map, or by a restart
    last_length_change: Scalar = 0
    next_fit: Scalar = 0
    next_search: Scalar = 0
    num_searches: Scalar = 0
    # Of a warm start's tuning, until that is checked; otherwise NaN.
    expected_log_steps: float = np.nan
    is_settled: Scalar = False  # one more block will tune the step alone
    is_finished: bool = False

    @property
    def duration(self) -> float:
        return _length.duration(self.max_whitened_sd, self.length_multiplier)


class Learner(NamedTuple):
    tuning: Tuning
    history: Any
    arrivals: Any  # each chain's first step in the typical set, or NEVER
    restarts: Any  # the step at which each chain was restarted, or 0
    shared: Shared

    @property
    def change(self) -> Change:
        return self.tuning.reparameterization

    @property
    def is_finished(self) -> bool:
        return self.shared.is_finished

    @property
    def notes(self) -> list[str]:
        return _restarts.notes(self.restarts)

    def sharing(self, **fields: Any) -> "Learner":
        return self._replace(shared=self.shared._replace(**fields))

    def with_map(self, change: Change) -> "Learner":
        return self._replace(tuning=self.tuning._replace(reparameterization=change))

    def with_proposal(self, proposal: ParentProposal | None) -> "Learner":
        return self._replace(tuning=self.tuning._replace(parent_proposal=proposal))

    def changed_at(self, now: int) -> "Learner":
        """The kernel has changed so much that its mixing must be measured anew."""
        return self.sharing(
            length_multiplier=1, last_change=now, last_length_change=now
        )

    def has_draws(self, clock: Clock) -> bool:
        return np.sum(self.history.steps >= self._window_starts(clock)[:, None]) >= 2

    def draws(self, clock: Clock, in_model_coordinates: bool = False) -> Draws:
        is_mapped = bool(self.change) and not in_model_coordinates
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
        return is_narrow | (self.tuning.parent_proposal is not None)


def start(
    step_size: Any, scale: Any, num_chains: int, history: Any, change: Any
) -> Learner:
    xp, geometry = namespace(scale), Geometry.diagonal(scale)
    zeros = xp.zeros(num_chains, scale.dtype)
    factor = factor_for_chains(geometry, scale + zeros[:, None], zeros)
    return Learner(
        Tuning(step_size + zeros, factor, zeros + 1, zeros, zeros, zeros, change),
        history,
        xp.full(num_chains, NEVER, xp.int32),
        xp.zeros(num_chains, xp.int32),
        Shared(geometry, step_size),
    )


def phase(learner: Learner, clock: Clock) -> Phase:
    xp, now = namespace(learner.arrivals), clock.block_start
    opening_steps = xp.where(learner.arrivals == NEVER, _opening.num_steps(now), 0)
    # Until a funnel has its map, its neck is not worth long trajectories.
    limit = xp.minimum(_REFINEMENT * _length.most_steps(now), REFINEMENT_LIMITS[1])
    own = Phase(opening_steps.astype(xp.int32), max_num_steps=limit.astype(xp.int32))
    return own.for_chains(len(opening_steps))


def learn_step_size(
    learner: Learner, record: Record, clock: Clock, batch_size: int = 1
) -> Learner:
    """From the chains that have arrived."""
    shared, is_pooled = learner.shared, learner.arrivals != NEVER
    step_size = _step_size.learn_step_size(
        record,
        is_pooled[:, None] & is_in_block(record, clock),
        shared.step_size,
        clock.block_end - shared.last_change,
        shared.duration,
        learner.is_nearly_normal,
        batch_size,
    )
    return learner.sharing(step_size=step_size)


def admit_arrivals(learner: Learner, own: _opening.Assessment, clock: Clock) -> Learner:
    """The first to arrive gives the shared scales and step."""
    xp, shared, now = namespace(own), learner.shared, clock.block_end
    was_pooled = learner.arrivals != NEVER
    arrives = ~was_pooled & (own.has_arrived | (2 * now >= clock.num_steps))
    first = xp.argmax(arrives)
    scale, step_size, last_change = select(
        arrives.any() & ~was_pooled.any(),
        (own.scale[first], own.step_size[first], now),
        (shared.geometry.scale, shared.step_size, shared.last_change),
    )
    return learner.sharing(
        geometry=shared.geometry._replace(scale=scale),
        step_size=step_size,
        last_change=last_change,
    )._replace(
        arrivals=xp.where(
            arrives, xp.maximum(clock.block_start, now - RECENT), learner.arrivals
        )
    )


def to_tuning(learner: Learner, own: _opening.Assessment, most_steps: Scalar) -> Tuning:
    xp, shared, is_pooled = namespace(own), learner.shared, learner.arrivals != NEVER

    def each(pooled: Any, alone: Any = 0) -> np.ndarray:
        mask = is_pooled.reshape(-1, *[1] * np.ndim(pooled))
        return xp.where(mask, pooled, alone).astype(learner.tuning.step_size.dtype)

    scales = each(shared.geometry.scale, own.scale)
    num_steps = xp.clip(shared.duration / shared.step_size, 1, most_steps)
    return Tuning(
        step_size=each(shared.step_size, own.step_size),
        factor=factor_for_chains(shared.geometry, scales, each(1)),
        num_integration_steps=each(num_steps, 1),
        identity_probability=each(0, own.is_climbing_fast / 2),
        long_probability=each(0),
        frequency=each(learner.is_nearly_normal),
        reparameterization=learner.tuning.reparameterization,
        parent_proposal=learner.tuning.parent_proposal,
    )


def factor_for_chains(geometry: Geometry, scales: Any, weights: Any) -> Factor:
    """Each chain has its own scales, and takes the shared correlations by its weight."""
    return Geometry(scales, geometry.basis[None], geometry.values[None]).to_factor(
        weights
    )


def parameters(learner: Learner) -> dict[str, Any]:
    """The keywords of `autohmc`, but for the map and the parents' move."""
    metric = jax.tree.map(lambda leaf: leaf[None], learner.shared.geometry.for_users())
    named = learner.tuning._asdict()
    return {name: named[name] for name in Tuning._fields[:-2] if name != "factor"} | {
        "inverse_mass_matrix": metric
    }


def without_map(learner: Learner) -> Learner:
    """The tuning that the latest draws give in the model's own coordinates."""
    draws = _history.since(learner.history, np.zeros_like(learner.arrivals), False)
    draws = draws.where(draws.steps >= np.median(draws.steps))
    with np.errstate(all="ignore"):
        fit = _metric.fit(draws, np.ones(draws.positions.shape[1]))
        geometry, widest = _metric.widen(fit.geometry, draws)
    learner = learner.sharing(
        geometry=geometry.or_previous(learner.shared.geometry),
        step_size=learner.shared.step_size / max(widest, 1),
        max_whitened_sd=widest,
    )._replace(
        tuning=learner.tuning._replace(reparameterization=(), parent_proposal=None)
    )
    alone = _opening.Assessment(*np.zeros((5, 1)))
    return learner._replace(tuning=to_tuning(learner, alone, _length.MAX_MEAN_STEPS))
