"""What autoHMC's chains learn after each block, and when they have learned enough.

A chain tunes itself until it has arrived in the typical set. From then on it shares one
metric, step, length and change of variables with the others that have.
"""

from typing import Any, NamedTuple

import numpy as np

from ..mcmc import _parent_proposal
from ..mcmc._position import FlatState
from ..mcmc._reparameterized import to_chain
from ..mcmc._step import Record
from ..transforms import _sequence
from . import _history, _length, _metric, _opening, _restarts, _step_size
from ._history import Draws
from ._learned import NEVER, Learner, Shared, to_tuning
from ._log_cost import MARGIN, is_better, log_steps
from ._metric import Geometry
from ._parent_proposal import learn_proposal
from ._probes import Probes
from ._schedule import Clock
from .structure._search import improve

_LEAST_ROWS_FOR_A_MAP = 96
_LEAST_STEPS_FOR_A_RESTART = 60
_LEAST_STEPS_ON_A_PLATEAU = 8
# The metric is fitted, and a map sought, after the run has grown by these factors.
_FIT_GROWTH, _SEARCH_GROWTH = 1.25, 1.6
# Effective draws that settle the tuning: of a target that is all but normal, of any other.
_ENOUGH_IF_NORMAL, _ENOUGH = 64, 300
_EXACT = 0.01  # as a score
# A warm start is put to the test at this step.
WARM_START_CHECK = 14


class Options(NamedTuple):
    reparameterize: bool
    may_end_early: bool
    least_gain: float = MARGIN  # in `log_steps`, for which a first map is sought
    enough_if_normal: float = _ENOUGH_IF_NORMAL


def learn(
    learner: Learner,
    states: FlatState,
    record: Record,
    clock: Clock,
    probes: Probes,
    options: Options,
) -> tuple[Learner, FlatState]:
    """Call each learner in turn."""
    now, before = int(clock.block_end), learner.tuning.reparameterization
    _history.add(learner.history, record, int(clock.block_start), _change(learner))
    was_pooled = learner.arrivals != NEVER
    own = _opening.assess(record, learner.tuning.factor.scale, learner.tuning.step_size)
    learner = _learn_step_size(learner, record, now)
    learner = _admit_arrivals(learner, own, clock)
    learner = _check_warm_start(learner, own, now, options)

    # The last block only settles the step size for the metric that is returned.
    is_last = clock.num_steps - now < 16 and was_pooled.any() and now > 30
    starts: dict[int, np.ndarray] = {}
    if learner.shared.is_settled:
        learner = _with(learner, is_finished=True)
    elif not is_last and now >= learner.shared.next_fit and _has_draws(learner, clock):
        fit = _metric.fit(_draws(learner, clock), learner.shared.geometry.scale)
        if options.reparameterize:
            learner, fit, starts = _learn_structure(
                learner, fit, clock, probes, options
            )
        if _has_draws(learner, clock):
            learner = _learn_metric_and_length(learner, fit, clock, options)
            learner, starts = _restart_strays(learner, states, clock, probes)

        if options.reparameterize and not probes.capacity:
            learner = _learn_parent_proposal(learner, fit, clock, probes, options)

    if starts or learner.tuning.reparameterization is not before:
        states = to_chain(_change(learner), _moved(states.as_given, starts, probes))
    is_on_trial = not np.isnan(learner.shared.expected_score)
    is_final = now == clock.num_steps or learner.shared.is_settled or is_on_trial
    most = _length.MAX_MEAN_STEPS if is_final else _length.most_steps(now)
    return learner._replace(tuning=to_tuning(learner, own, most)), states


def _learn_step_size(learner: Learner, record: Record, now: int) -> Learner:
    shared, is_pooled = learner.shared, learner.arrivals != NEVER
    if not is_pooled.any() or not np.isnan(shared.expected_score):
        return learner
    is_normal = learner.is_nearly_normal
    step_size = _step_size.learn_step_size(
        Record(*(rows[is_pooled] for rows in record)),
        shared.step_size,
        age=now - shared.last_change,
        normal_duration=shared.duration if is_normal else None,
    )
    longest = _length.NORMAL_DURATION if is_normal else np.inf
    return _with(learner, step_size=min(step_size, longest))


def _admit_arrivals(
    learner: Learner, own: _opening.Assessment, clock: Clock
) -> Learner:
    now, was_pooled = int(clock.block_end), learner.arrivals != NEVER
    arrives = ~was_pooled & (own.has_arrived | (2 * now >= clock.num_steps))
    if arrives.any() and not was_pooled.any():
        learner = _with(
            learner,
            geometry=learner.shared.geometry._replace(
                scale=own.scale[np.argmax(arrives)]
            ),
            step_size=np.median(own.step_size[arrives]),
            last_change=now,
        )
    first = max(clock.block_start, now - 8)
    return learner._replace(arrivals=np.where(arrives, first, learner.arrivals))


def _check_warm_start(
    learner: Learner, own: _opening.Assessment, now: int, options: Options
) -> Learner:
    """End if the old tuning fits as it did. Start afresh if the chains are far off."""
    shared = learner.shared
    if np.isnan(shared.expected_score) or now < WARM_START_CHECK:
        return learner
    learner = _with(learner, expected_score=np.nan)
    draws = _history.since(learner.history, learner.arrivals, bool(_change(learner)))
    if own.is_level.all() and np.ptp(draws.positions, axis=0).all():
        now_score = log_steps(_metric.misfit_of(shared.geometry, draws))
        still_fits = not is_better(shared.expected_score + MARGIN, now_score)
        has_ended = still_fits and options.may_end_early
        return _with(learner, is_settled=has_ended)
    geometry = shared.geometry._replace(values=np.ones_like(shared.geometry.values))
    return learner._replace(
        tuning=learner.tuning._replace(reparameterization=None),
        arrivals=np.full_like(learner.arrivals, NEVER),
        shared=Shared.start(geometry, shared.step_size),
    )


def _restart_strays(
    learner: Learner, states: FlatState, clock: Clock, probes: Probes
) -> tuple[Learner, dict[int, np.ndarray]]:
    """Also give the new position of each chain that restarts."""
    now, draws = int(clock.block_end), _draws(learner, clock)
    if now < _LEAST_STEPS_FOR_A_RESTART:
        return learner, {}
    shared, given = learner.shared, _draws(learner, clock, as_given=True)
    starts: dict[int, np.ndarray] = {}
    if _restarts.are_apart(draws):
        confirmed = _restarts.confirmed_chains(given, probes)
        donors = _restarts.find_donors(draws, shared.geometry.scale, confirmed)
        starts = {chain: states.as_given.position[at] for chain, at in donors.items()}
    climbers = {}
    if shared.duration / shared.step_size > _LEAST_STEPS_ON_A_PLATEAU:
        climbers = _restarts.leave_plateaus(given, probes)
    if not (starts := climbers or starts):
        return learner, {}
    is_restarted = np.isin(np.arange(len(learner.arrivals)), list(starts))
    learner = _with(
        learner, stretch=1, last_change=now, last_length_change=now, is_settled=False
    )._replace(
        arrivals=np.where(is_restarted, now + 1, learner.arrivals),
        restarts=np.where(is_restarted, now, learner.restarts),
    )
    if climbers:
        learner = learner._replace(
            tuning=learner.tuning._replace(reparameterization=None)
        )
        learner = _with(learner, next_fit=now + 16)
    # What was learned in the regions that were left must be learned again.
    return _with(learner, num_searches=0, next_search=now), starts


def _moved(
    states: FlatState, starts: dict[int, np.ndarray], probes: Probes
) -> FlatState:
    """A chain stays where it is if its new position has no density."""
    states = FlatState(*(rows.copy() for rows in states[:3]))
    for chain, position in starts.items():
        position = position.astype(states.position.dtype)
        if np.isfinite((found := probes(position))[0]):
            for rows, value in zip(states, (position, *found), strict=False):
                rows[chain] = value
    return states


def _learn_structure(
    learner: Learner, fit: _metric.Fit, clock: Clock, probes: Probes, options: Options
) -> tuple[Learner, _metric.Fit, dict[int, np.ndarray]]:
    shared, now, total = learner.shared, int(clock.block_end), int(clock.num_steps)
    has_time = total - now >= min(48, total // 4)
    is_due = (
        now >= shared.next_search and (learner.arrivals != NEVER).all() and has_time
    )
    if not (is_due and _could_gain(learner, fit, options)):
        return learner, fit, {}
    given = _draws(learner, clock, as_given=True)
    if len(given.steps) < _LEAST_ROWS_FOR_A_MAP:
        return learner, fit, {}

    # A search may spend a share of what sampling would cost without it.
    steps = np.clip(shared.duration / shared.step_size, 1, _length.MAX_MEAN_STEPS)
    probes.allow(steps * len(learner.arrivals) * total / 2)
    old = _change(learner)
    change, gain, fresh = improve(old, given, probes, int(shared.num_searches))
    probes.allow(np.inf)
    wait = _SEARCH_GROWTH if change is not old else _SEARCH_GROWTH**2
    learner = _with(
        learner, next_search=round(now * wait), num_searches=shared.num_searches + 1
    )
    if change is old:
        return learner, fit, {}
    dtype, size = shared.geometry.scale.dtype, len(shared.geometry.scale)
    array = (
        _sequence.pack(change, size, probes.capacity).astype(dtype)[None]
        if change
        else None
    )
    learner = learner._replace(tuning=learner.tuning._replace(reparameterization=array))
    _history.remap(learner.history, _change(learner))
    if gain > 2 * MARGIN:
        step_size = np.clip(shared.step_size, 0.3, 0.8)
        learner = _with(
            learner,
            step_size=step_size,
            stretch=1,
            last_change=now,
            last_length_change=now,
        )
    if fresh is None:
        return learner, _metric.fit(_draws(learner, clock), np.ones(size)), {}
    blank = Geometry(
        fresh.scale,
        np.eye(*shared.geometry.basis.shape),
        np.ones_like(shared.geometry.values),
    )
    geometry = _metric.cast(blank, shared.geometry, dtype)
    learner = _with(
        learner, geometry=geometry, extent=_length.NEARLY_NORMAL, next_search=now
    )
    is_moved = np.isin(np.arange(len(learner.arrivals)), list(fresh.starts))
    learner = learner._replace(restarts=np.where(is_moved, now, learner.restarts))
    return (
        learner._replace(arrivals=np.full_like(learner.arrivals, now + 4)),
        fit,
        fresh.starts,
    )


def _learn_metric_and_length(
    learner: Learner, fit: _metric.Fit, clock: Clock, options: Options
) -> Learner:
    shared, now, draws = learner.shared, int(clock.block_end), _draws(learner, clock)
    geometry, extent = _metric.refine(fit, draws)
    if not np.ptp(draws.gradients, axis=0).any():
        extent = max(extent, _length.NEARLY_NORMAL)  # nothing has shown any curvature
    shared = shared._replace(
        geometry=_metric.cast(geometry, shared.geometry, shared.geometry.scale.dtype),
        extent=extent,
        next_fit=now + max(8, round((_FIT_GROWTH - 1) * (now - shared.last_change))),
    )

    are_apart = _restarts.are_apart(draws)
    slowest = _length.autocorrelation(
        draws.where(draws.steps >= shared.last_length_change)
    )
    is_limited = shared.duration / shared.step_size > _length.most_steps(now)
    stretch = _length.learn_multiplier(
        shared.stretch, shared.extent, slowest, not (are_apart or is_limited)
    )
    if stretch != shared.stretch:
        shared = shared._replace(stretch=stretch, last_length_change=now)

    count = np.sum(draws.steps >= shared.last_change)
    ess = count * (1 - slowest.least) / (1 + slowest.least)
    is_unsearched = (
        options.reparameterize
        and _could_gain(learner, fit, options)
        and shared.next_search <= shared.last_change
    )
    is_settled = (
        options.may_end_early
        and (learner.arrivals != NEVER).all()
        and ess
        >= (_ENOUGH if _could_gain(learner, fit, options) else options.enough_if_normal)
        and slowest.least < 0.6
        and not (are_apart or is_unsearched)
    )
    return learner._replace(shared=shared._replace(is_settled=is_settled))


def _learn_parent_proposal(
    learner: Learner, fit: _metric.Fit, clock: Clock, probes: Probes, options: Options
) -> Learner:
    tuning, dtype, array = learner.tuning, learner.shared.geometry.scale.dtype, None
    has_searched = learner.shared.num_searches > 0
    if has_searched and (_change(learner) or _could_gain(learner, fit, options)):
        rng = np.random.default_rng(int(clock.block_end))
        array = learn_proposal(_change(learner), _draws(learner, clock), probes, rng)
    if array is None and not tuning.followers:
        return learner
    # An inactive proposal keeps the program that is already compiled.
    array = _parent_proposal.inactive(dtype) if array is None else array.astype(dtype)
    followers = {_parent_proposal.NAME: array[None]}
    return learner._replace(tuning=tuning._replace(followers=followers))


def _could_gain(learner: Learner, fit: _metric.Fit, options: Options) -> bool:
    """Under a map, a small misfit is often the first sign of a tail not yet visited."""
    has_map = learner.tuning.reparameterization is not None
    return log_steps(fit.misfit) > (_EXACT if has_map else options.least_gain)


def _has_draws(learner: Learner, clock: Clock) -> bool:
    return np.sum(learner.history.steps >= _firsts(learner, clock)[:, None]) >= 2


def _draws(learner: Learner, clock: Clock, as_given: bool = False) -> Draws:
    is_mapped = learner.tuning.reparameterization is not None and not as_given
    return _history.since(learner.history, _firsts(learner, clock), is_mapped)


def _firsts(learner: Learner, clock: Clock) -> np.ndarray:
    """The first step from which each chain's draws count."""
    return np.maximum(learner.arrivals, min(clock.block_end // 2, clock.num_steps // 4))


def _change(learner: Learner) -> _sequence.Change:
    array = learner.tuning.reparameterization
    if array is None:
        return ()
    return _sequence.unpack(
        array[0].astype(np.float64), len(learner.shared.geometry.scale)
    )


def _with(learner: Learner, **fields: Any) -> Learner:
    return learner._replace(shared=learner.shared._replace(**fields))
