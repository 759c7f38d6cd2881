"""What autoHMC's chains learn after each block, and when they have learned enough.

A chain tunes itself until it has arrived in the typical set. From then on it shares one
metric, step, length and change of variables with the others that have.
"""

import numpy as np

from ..mcmc._position import FlatState
from ..mcmc._step import Record
from ..transforms._field import field_in
from . import _history, _length, _metric, _opening, _restarts
from ._learned import (
    NEVER,
    RECENT,
    Learner,
    Options,
    Shared,
    admit_arrivals,
    learn_step_size,
    to_tuning,
)
from ._log_cost import MARGIN, is_better, log_steps
from ._move import to_chains
from ._parent_proposal import learn_proposal
from ._probes import Probes
from ._reparameterization import could_gain, learn_change
from ._schedule import Clock

_BLOCK = 16  # steps of the warm-up
_LEAST_STEPS_FOR_A_RESTART = 60
_LEAST_LEAPFROG_STEPS_ON_A_PLATEAU = 8
# The metric is fitted again when the run has grown by this share since the last change.
_FIT_GROWTH = 0.25
# This many effective draws settle the tuning, and fewer if the target is all but normal.
_ENOUGH, _ENOUGH_IF_NORMAL = 300, 64
_LARGEST_SETTLED_AUTOCORRELATION = 0.6
# A warm start is put to the test at this step.
WARM_START_CHECK = 14


def learn(
    learner: Learner,
    states: FlatState,
    record: Record,
    clock: Clock,
    probes: Probes,
    options: Options,
) -> tuple[Learner, FlatState]:
    """Call each learner in turn."""
    now, before = int(clock.block_end), learner.change
    _history.add(
        learner.history, record, int(clock.block_start), learner.change, probes
    )
    was_pooled = learner.arrivals != NEVER
    tuning, length = learner.tuning, record.table.shape[1]
    own = _opening.assess(record, length, tuning.factor.scale, tuning.step_size)
    if was_pooled.any() and np.isnan(learner.shared.expected_log_steps):
        learner = learn_step_size(learner, record, clock)
    if not was_pooled.all():
        learner = admit_arrivals(learner, own, clock)
    learner = _check_warm_start(learner, own, now, options)

    # The last block only settles the step size for the metric that is returned.
    is_last = clock.num_steps - now < _BLOCK and was_pooled.any() and now >= 2 * _BLOCK
    starts: dict[int, np.ndarray] = {}
    if learner.shared.is_settled:
        learner = learner.sharing(is_finished=True)
    elif not is_last and now >= learner.shared.next_fit and learner.has_draws(clock):
        learner = _forget_climb(learner, clock)
        fit = _metric.fit(learner.draws(clock), learner.shared.geometry.scale)
        if options.reparameterize:
            learner, fit, starts = learn_change(learner, fit, clock, probes)
        if learner.has_draws(clock):
            learner = _learn_metric_and_length(learner, fit, clock, options)
            learner, starts = _restart_strays(learner, states, clock, probes)
        if options.reparameterize:
            is_wanted = learner.shared.num_searches > 0 and (
                bool(learner.change) or could_gain(learner, fit)
            )
            is_remapped = learner.change is not before
            learner = learn_proposal(learner, clock, probes, is_wanted, is_remapped)

    if starts or learner.change is not before:
        states = to_chains(
            learner.change, _moved(states.in_model_coordinates, starts, probes), probes
        )
    is_on_trial = not np.isnan(learner.shared.expected_log_steps)
    is_final = now == clock.num_steps or learner.shared.is_settled or is_on_trial
    most = _length.MAX_MEAN_STEPS if is_final else _length.most_steps(now)
    return learner._replace(tuning=to_tuning(learner, own, most)), states


def _check_warm_start(
    learner: Learner, own: _opening.Assessment, now: int, options: Options
) -> Learner:
    """End if the old tuning fits as it did. Start afresh if the chains are far off."""
    shared = learner.shared
    if np.isnan(shared.expected_log_steps) or now < WARM_START_CHECK:
        return learner
    learner = learner.sharing(expected_log_steps=np.nan)
    draws = _history.since(learner.history, learner.arrivals, bool(learner.change))
    if own.is_level.all() and np.ptp(draws.positions, axis=0).all():
        found = log_steps(_metric.misfit_of(shared.geometry, draws))
        still_fits = not is_better(shared.expected_log_steps + MARGIN, found)
        return learner.sharing(is_settled=still_fits and options.may_end_early)
    geometry = shared.geometry._replace(values=np.ones_like(shared.geometry.values))
    return learner._replace(
        tuning=learner.tuning._replace(reparameterization=(), parent_proposal=None),
        arrivals=np.full_like(learner.arrivals, NEVER),
        shared=Shared(geometry, shared.step_size),
    )


def _forget_climb(learner: Learner, clock: Clock) -> Learner:
    """Chains that only crept uphill can pass for having arrived, until a map frees them.

    Then the earlier draws are not from the posterior, and the map must be fitted again.
    """
    if not learner.change:
        return learner  # in a funnel, the log density varies much more than is typical
    draws, now = learner.draws(clock), int(clock.block_end)
    rises = [
        heights[-RECENT:].mean() - heights[:RECENT].mean()
        for heights in _history.by_chain(draws.logdensities, draws.chains)
    ]
    if not np.median(rises) > _opening.typical_change(draws.positions.shape[1]):
        return learner
    anew = learner._replace(arrivals=np.maximum(learner.arrivals, clock.block_start))
    if not anew.has_draws(clock):
        return learner  # a very long warm-up keeps only one step in many
    return anew.changed_at(now).sharing(num_searches=0, next_search=now)


def _restart_strays(
    learner: Learner, states: FlatState, clock: Clock, probes: Probes
) -> tuple[Learner, dict[int, np.ndarray]]:
    """Also give the new position of each chain that restarts."""
    now, shared = int(clock.block_end), learner.shared
    if now < _LEAST_STEPS_FOR_A_RESTART:
        return learner, {}
    draws, given = learner.draws(clock), learner.draws(clock, in_model_coordinates=True)
    starts: dict[int, np.ndarray] = {}
    if _restarts.are_apart(draws):
        confirmed = _restarts.confirmed_chains(given, probes)
        donors = _restarts.find_donors(draws, shared.geometry.scale, confirmed)
        starts = {
            chain: states.in_model_coordinates.position[at]
            for chain, at in donors.items()
        }
    climbers = {}
    if shared.duration / shared.step_size > _LEAST_LEAPFROG_STEPS_ON_A_PLATEAU:
        climbers = _restarts.leave_plateaus(given, probes)
    if not (starts := climbers or starts):
        return learner, {}
    is_restarted = np.isin(np.arange(len(learner.arrivals)), list(starts))
    learner = learner.changed_at(now)._replace(
        arrivals=np.where(is_restarted, now + 1, learner.arrivals),
        restarts=np.where(is_restarted, now, learner.restarts),
    )
    if climbers:
        learner = learner.with_map(()).sharing(next_fit=now + _BLOCK)
    # What was learned in the regions that were left must be learned again.
    return learner.sharing(num_searches=0, next_search=now, is_settled=False), starts


def _moved(
    states: FlatState, starts: dict[int, np.ndarray], probes: Probes
) -> FlatState:
    """A chain stays where it is if its new position has no density."""
    states = FlatState(*(rows.copy() for rows in states[:3]))
    for chain, position in starts.items():
        if np.isfinite((found := probes(position))[0]):
            for rows, value in zip(states, (position, *found), strict=False):
                rows[chain] = value
    return states


def _learn_metric_and_length(
    learner: Learner, fit: _metric.Fit, clock: Clock, options: Options
) -> Learner:
    shared, now, draws = learner.shared, int(clock.block_end), learner.draws(clock)
    geometry, widest = _metric.widen(_metric.complete(fit, draws), draws)
    if not np.ptp(draws.gradients, axis=0).any():
        widest = max(widest, _length.NEARLY_NORMAL)  # nothing has shown any curvature
    shared = shared._replace(
        geometry=geometry.or_previous(shared.geometry),
        max_whitened_sd=widest,
        next_fit=now + max(RECENT, round(_FIT_GROWTH * (now - shared.last_change))),
    )

    are_apart = _restarts.are_apart(draws)
    since = draws.where(
        draws.steps >= min(shared.last_length_change, draws.steps.max())
    )
    gaps = since.gaps
    slowest = moved = _length.autocorrelation(since.positions, gaps)
    # No trajectory moves a field's parents, so they do not count for its length.
    if (field := field_in(learner.change)) is not None:
        moved = _length.autocorrelation(since.positions[:, field.pattern.members], gaps)
    is_limited = shared.duration / shared.step_size > _length.most_steps(now)
    multiplier = _length.learn_multiplier(
        shared.length_multiplier, widest, moved, not (are_apart or is_limited)
    )
    if multiplier != shared.length_multiplier:
        shared = shared._replace(length_multiplier=multiplier, last_length_change=now)

    count = np.sum(draws.steps >= shared.last_change)
    ess = count * (1 - slowest.least) / (1 + slowest.least)
    is_imperfect = could_gain(learner, fit)
    is_unsearched = (
        options.reparameterize
        and is_imperfect
        and shared.next_search <= shared.last_change
    )
    is_settled = (
        options.may_end_early
        and (learner.arrivals != NEVER).all()
        and ess >= (_ENOUGH if is_imperfect else _ENOUGH_IF_NORMAL)
        and slowest.least < _LARGEST_SETTLED_AUTOCORRELATION
        and not (are_apart or is_unsearched)
    )
    return learner._replace(shared=shared._replace(is_settled=is_settled))
