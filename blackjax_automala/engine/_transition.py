"""The paper's Algorithm 1 as a state machine, which pauses for each gradient.

It makes the transitions of `mcmc/_transition.py`, with the same four savings.
"""

import math

from ..mcmc._info import RejectionReason
from ..mcmc._search import EXHAUSTED, FOUND, RUNNING
from ..mcmc._step import Statistics
from . import _search, _trajectory
from ._plan import amend_in_opening, make_plan
from ._records import Vector, call, native
from ._state import FORWARD, IDLE, INTEGRATING, JUMPING, TAKE, Chain
from ._vectors import call_each, copy

_NONE, _IRREVERSIBLE, _METROPOLIS, _NON_FINITE, _SEARCH_EXHAUSTED = range(5)
assert RejectionReason(_SEARCH_EXHAUSTED) == RejectionReason.SEARCH_EXHAUSTED
COLUMN = Statistics(*range(len(Statistics._fields)))
(
    _LOGDENSITY,
    _STEP_SIZE,
    _REVERSE_STEP_SIZE,
    _ENERGY,
    _ENERGY_RANGE,
    _ACCEPTANCE_RATE,
    _NUM_GRADIENTS,
    _REJECTION_REASON,
    _USED_IDENTITY,
) = COLUMN


def advance(chain: Chain, operation: int, unused: Vector) -> float:
    """Take in any answer, and run until the next gradient or the end of the block."""
    trial = chain.trial
    if chain.is_reading:
        call_each(chain.readers, TAKE, trial.tip.answer)
        # A block also reads for its first state. Statistics do not depend on blocks.
        chain.num_gradients += chain.stage == JUMPING
        _trajectory.ask_at_tip(chain)
        return 0.0
    if chain.stage != IDLE:
        _trajectory.receive_at_tip(chain)
    while chain.place.step < chain.place.stop:
        # The stage tells what has just been done. Each branch either asks or ends a step.
        is_integrating = False
        if chain.stage == IDLE:
            is_integrating = _begin(chain)
        elif chain.stage == INTEGRATING:
            _trajectory.kick_again(chain)
            is_integrating = not _is_trial_over(chain) or _conclude_trial(chain)
        else:
            _conclude_jump(chain)
        if is_integrating:
            chain.stage = INTEGRATING
            if trial.num_steps == 0:
                _begin_trial(chain)
            _trajectory.kick_and_drift(chain)
        else:
            if chain.stage <= INTEGRATING:
                _finish(chain)
            if chain.jump >= len(chain.jumps):
                _record(chain)
                continue
            chain.stage = JUMPING
            copy(trial.tip.position, chain.state.position)
            chain.least_gain = call(
                chain.jumps[chain.jump], FORWARD, trial.tip.position
            )
        _trajectory.ask_at_tip(chain)
        break
    return 0.0


@native
def _begin(chain: Chain) -> bool:
    """Tell whether there is anything to search."""
    make_plan(chain)
    _search.start(chain.forward, chain.plan.num_steps)
    _search.start(chain.reverse, chain.plan.num_steps)
    chain.errors.last = chain.errors.lowest = chain.errors.highest = 0.0
    chain.num_gradients = chain.trial.num_steps = chain.jump = 0
    return chain.plan.fault == _NONE


@native
def _begin_trial(chain: Chain) -> None:
    """Set out from the state, or back from the proposal, with the next step to try."""
    origin, search, direction = chain.state, chain.forward, 1.0
    if chain.forward.status != RUNNING:
        origin, search, direction = chain.proposal, chain.reverse, -1.0
    _trajectory.begin(chain, origin, direction * _search.step_size(chain.plan, search))


@native
def _is_trial_over(chain: Chain) -> bool:
    plan, errors = chain.plan, chain.trial.errors
    asked = chain.forward if chain.forward.status == RUNNING else chain.reverse
    is_too_wide = plan.judges_range & (errors.highest - errors.lowest >= plan.upper)
    is_hopeless = is_too_wide | (errors.last == math.inf)
    return is_hopeless | (chain.trial.num_steps >= asked.num_steps)


@native
def _conclude_trial(chain: Chain) -> bool:
    """Give the verdict to the search that asked for it. Tell whether either goes on."""
    plan, trial, errors = chain.plan, chain.trial, chain.errors
    forward, reverse = chain.forward, chain.reverse
    chain.num_gradients += trial.num_steps
    trial.num_steps = 0
    if chain.settings.opening_steps > 0:
        amend_in_opening(chain)
    is_forward = forward.status == RUNNING
    asked = forward if is_forward else reverse
    keeps_duration = plan.judges_range & (trial.errors.last < math.inf)
    exponent, verdict = asked.exponent, _search.judge(plan, trial.errors, 1.0)
    most_steps = keeps_duration * chain.settings.max_num_steps
    _search.advance(asked, verdict, plan.judges_range, most_steps)

    # Saving 1. After the final halving, the previous trial stays the proposal.
    if is_forward and not asked.exponent < exponent > 0:
        _trajectory.copy_point(chain.proposal, trial.tip)
        errors.last = trial.errors.last
        errors.lowest, errors.highest = trial.errors.lowest, trial.errors.highest
    if forward.status == RUNNING:
        return True
    # Savings 2 and 4, and then 3.
    can_agree = _search.use_free_trial(reverse, forward, plan, errors)
    is_needed = plan.checks_reversibility & can_agree & _passes_metropolis(chain)
    has_proposal = (forward.status == FOUND) & (errors.last < math.inf)
    is_wanted = is_needed | chain.settings.full_reverse_search
    return has_proposal & (reverse.status == RUNNING) & is_wanted


@native
def _passes_metropolis(chain: Chain) -> bool:
    return (
        chain.plan.log_uniform <= -chain.errors.last or not chain.plan.checks_metropolis
    )


@native
def _finish(chain: Chain) -> None:
    """Accept if both searches agree and the Metropolis test passes."""
    plan, errors, state = chain.plan, chain.errors, chain.state
    forward, reverse = chain.forward, chain.reverse
    is_irreversible = plan.checks_reversibility and not _search.has_returned(
        reverse, forward
    )
    is_exhausted = (forward.status == EXHAUSTED) | (
        is_irreversible & (reverse.status == EXHAUSTED)
    )
    reason = _NONE
    if plan.fault != _NONE:
        reason = plan.fault
    elif is_exhausted:
        reason = _SEARCH_EXHAUSTED
    elif errors.last == math.inf:
        reason = _NON_FINITE
    elif not _passes_metropolis(chain):
        reason = _METROPOLIS
    elif is_irreversible:
        reason = _IRREVERSIBLE

    # Where the uniform decided whether reversibility was checked at all, only the
    # outcome itself is an unbiased estimate of the probability of moving.
    rate = 1.0 if reason == _NONE else 0.0
    _search.start(chain.spare, plan.num_steps)
    can_agree = _search.use_free_trial(chain.spare, forward, plan, errors)
    is_check_free = chain.spare.status != RUNNING or not can_agree
    is_known = plan.checks_metropolis & (
        is_check_free | chain.settings.full_reverse_search
    )
    if is_known and not (is_irreversible | is_exhausted | (plan.fault != _NONE)):
        rate = math.exp(min(0.0, -errors.last))

    row = chain.table[chain.place.step]
    row[_STEP_SIZE] = _search.step_size(plan, forward)
    row[_REVERSE_STEP_SIZE] = _search.step_size(plan, reverse) * (
        reverse.status == FOUND
    )
    row[_ENERGY] = state.kinetic_energy - state.answer[len(state.position)]
    row[_ENERGY_RANGE] = errors.highest - errors.lowest
    row[_ACCEPTANCE_RATE] = rate
    row[_REJECTION_REASON] = reason
    row[_USED_IDENTITY] = plan.used_identity
    if reason == _NONE:
        _trajectory.copy_point(state, chain.proposal)


@native
def _conclude_jump(chain: Chain) -> None:
    tip = chain.trial.tip
    gain = tip.logdensity - chain.state.logdensity
    chain.num_gradients += 1
    chain.jump += 1
    if chain.stage != JUMPING or chain.least_gain < gain < math.inf:
        _trajectory.copy_point(chain.state, tip)


@native
def _record(chain: Chain) -> None:
    state, step = chain.state, chain.place.step
    copy(chain.positions[step], state.model_position)
    copy(chain.gradients[step], state.answer)
    chain.table[step, _LOGDENSITY] = state.answer[len(state.position)]
    chain.table[step, _NUM_GRADIENTS] = chain.num_gradients
    chain.place.step += 1
    chain.stage = IDLE
