"""Decide when to search for a change of variables, and put a new one in force."""

import numpy as np

from ..mcmc._parent_proposal import ParentProposal
from ..transforms._field import field_in
from ..transforms._sequence import parents_of
from . import _history, _length, _metric
from ._geometry import Geometry
from ._learned import NEVER, Learner
from ._log_cost import MARGIN, log_steps
from ._parent_proposal import LEAST_JUMPS
from ._probes import Probes
from ._schedule import Clock
from .structure._conditional import Fresh
from .structure._search import LEAST_ROWS, improve

# The next search comes when the run has grown by this factor, or its square after a miss.
_SEARCH_GROWTH = 1.6
# A search needs this many steps after it, or this share of a short warm-up.
_LEAST_STEPS_LEFT, _LEAST_SHARE_LEFT = 48, 0.25
_EXACT = 0.01  # in log steps
_STEP_SIZES_UNDER_A_NEW_MAP = 0.3, 0.8
_STEPS_TO_SETTLE = 4  # before the draws of a chain that was moved count


def could_gain(learner: Learner, fit: _metric.Fit) -> bool:
    """Under a map, a small misfit is often the first sign of a tail not yet visited.

    Under a field, the misfit says nothing of the parents.
    """
    if field_in(learner.change) is not None:
        return True
    return log_steps(fit.misfit) > (_EXACT if learner.change else MARGIN)


def learn_change(
    learner: Learner, fit: _metric.Fit, clock: Clock, probes: Probes
) -> tuple[Learner, _metric.Fit, dict[int, np.ndarray]]:
    """Also give the metric's fit under the new map, and the starts of chains that move."""
    shared, now, total = learner.shared, int(clock.block_end), int(clock.num_steps)
    has_time = total - now >= min(_LEAST_STEPS_LEFT, int(_LEAST_SHARE_LEFT * total))
    is_due = now >= shared.next_search and (learner.arrivals != NEVER).all()
    if not (is_due and has_time and could_gain(learner, fit)):
        return learner, fit, {}
    given = learner.draws(clock, in_model_coordinates=True)
    if len(given.steps) < LEAST_ROWS:
        return learner, fit, {}

    # A search may spend a share of what sampling would cost without it.
    steps = np.clip(shared.duration / shared.step_size, 1, _length.MAX_MEAN_STEPS)
    probes.allow(steps * len(learner.arrivals) * total / 2)
    old = learner.change
    change, gain, fresh = improve(old, given, probes, int(shared.num_searches), True)
    probes.allow(np.inf)
    wait = _SEARCH_GROWTH if change is not old else _SEARCH_GROWTH**2
    learner = learner.sharing(
        next_search=round(now * wait), num_searches=shared.num_searches + 1
    )
    if change is old:
        return learner, fit, {}
    if field_in(change) is None and field_in(old) is not None:
        learner = learner.with_proposal(None)

    learner, size = learner.with_map(change), len(shared.geometry.scale)
    _history.remap(learner.history, learner.change, probes)
    if gain > 2 * MARGIN:
        step_size = np.clip(shared.step_size, *_STEP_SIZES_UNDER_A_NEW_MAP)
        learner = learner.changed_at(now).sharing(step_size=step_size)
    if fresh is None:
        return learner, _metric.fit(learner.draws(clock), np.ones(size)), {}
    return _started_afresh(learner, fresh, now), fit, fresh.starts


def _started_afresh(learner: Learner, fresh: Fresh, now: int) -> Learner:
    """The draws so far were not from the posterior, so the metric forgets them."""
    old = learner.shared.geometry
    if fresh.proposal is not None:
        proposal = ParentProposal(
            parents_of(learner.change), fresh.proposal, LEAST_JUMPS
        )
        learner = learner.with_proposal(proposal)
    is_moved = np.isin(np.arange(len(learner.arrivals)), list(fresh.starts))
    return learner.sharing(
        geometry=Geometry.diagonal(fresh.scale).or_previous(old),
        max_whitened_sd=_length.NEARLY_NORMAL,
        next_search=now,
    )._replace(
        arrivals=np.full_like(learner.arrivals, now + _STEPS_TO_SETTLE),
        restarts=np.where(is_moved, now, learner.restarts),
    )
