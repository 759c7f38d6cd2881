"""A warm-up in progress, and what happens to it between two blocks of transitions.

Every array has a leading axis over chains. In a `Tuning`, that axis has length 1 for what
all the chains share.
"""

from typing import Any, NamedTuple

import jax

from .._arrays import namespace
from ..mcmc._info import RejectionReason
from ..mcmc._position import FlatState
from ..mcmc._step import Record, Statistics
from ._move import Learned
from ._schedule import MAX_ROUNDS, Clock


class WarmupInfo(NamedTuple):
    """Summary of a warm-up, with one entry a round.

    If `autohmc_adaptation` ends early, the rounds that it left out have no steps, and
    repeat the last step size and rates.

    Attributes
    ----------
    num_steps
        Transitions in the round.
    step_size
        The starting step size as tuned at the round's end.
    acceptance_rate
        Share of transitions that moved.
    reversibility_rate
        Share of the proposals past the Metropolis test that were not then refused by
        the reversibility check. It is 1 in opening rounds, which skip the check.
    num_gradient_evals
        Gradients evaluated. The first round includes the one at the start.
    num_exhausted_searches
        Transitions rejected because a search reached `max_doublings`.
    history
        What `adaptation_info_fn` returned, with one entry a step; otherwise None.
    """

    num_steps: Any
    step_size: Any
    acceptance_rate: Any
    reversibility_rate: Any
    num_gradient_evals: Any
    num_exhausted_searches: Any
    history: Any = None


class Counts(NamedTuple):
    """Sums over transitions."""

    num_steps: Any
    num_gradient_evals: Any
    num_accepted: Any
    num_irreversible: Any
    num_exhausted: Any


class Warmup(NamedTuple):
    step: Any
    learner: Any  # a `Learned`
    tallies: Counts  # with the axes (chain, round), as `step_sizes`
    step_sizes: Any
    # Whether each coordinate's gradient was ever not finite in this round.
    lacks_gradient: Any


def start(learner: Learned, states: FlatState) -> Warmup:
    xp, shape = namespace(states), (len(states.position), MAX_ROUNDS)
    zeros = xp.zeros(shape, int)
    first = zeros + (xp.arange(MAX_ROUNDS) == 0)
    return Warmup(
        xp.int32(0),
        learner,
        Counts(zeros, first, zeros, zeros, zeros),
        xp.zeros(shape, states.position.dtype),
        ~xp.isfinite(states.gradient).all(axis=0),
    )


def finish_block(
    warmup: Warmup, record: Record, clock: Clock, learner: Learned, num_probes: Any
) -> Warmup:
    """Count a block's transitions, and the probes for what was learned from them."""
    xp = namespace(warmup, record)
    is_filled = is_in_block(record, clock)
    is_current = xp.arange(MAX_ROUNDS) == clock.round
    sums = (
        xp.sum(xp.where(is_filled, x, 0).astype(int), 1)
        for x in count(record.statistics)
    )
    totals = Counts(*sums)
    is_first = xp.arange(len(record.table)) == 0
    totals = totals._replace(
        num_gradient_evals=totals.num_gradient_evals + is_first * num_probes
    )
    tallies = (
        column + is_current * total[:, None]
        for column, total in zip(warmup.tallies, totals, strict=True)
    )
    is_lacking = ~xp.isfinite(record.gradients) & is_filled[:, None]
    return Warmup(
        clock.block_end.astype(xp.int32),
        learner,
        Counts(*tallies),
        xp.where(is_current, learner.tuning.step_size[:, None], warmup.step_sizes),
        warmup.lacks_gradient & (clock.block_start > clock.round_start)
        | is_lacking.any(axis=(0, 1)),
    )


def is_in_block(record: Record, clock: Clock) -> Any:
    xp = namespace(record)
    return xp.arange(record.table.shape[1]) < clock.block_end - clock.block_start


def count(statistics: Statistics) -> Counts:
    return Counts(
        namespace(statistics).ones_like(statistics.energy),
        statistics.num_gradient_evals,
        statistics.has(RejectionReason.NONE),
        statistics.has(RejectionReason.IRREVERSIBLE),
        statistics.has(RejectionReason.SEARCH_EXHAUSTED),
    )


def summarise(warmup: Warmup) -> WarmupInfo:
    """Give every round of the table, used or not."""
    xp, tallies = namespace(warmup), warmup.tallies
    # Reversibility is judged once the Metropolis test has passed.
    num_checked = xp.maximum(tallies.num_irreversible + tallies.num_accepted, 1)
    return WarmupInfo(
        num_steps=tallies.num_steps,
        step_size=warmup.step_sizes,
        acceptance_rate=tallies.num_accepted / xp.maximum(tallies.num_steps, 1),
        reversibility_rate=1 - tallies.num_irreversible / num_checked,
        num_gradient_evals=tallies.num_gradient_evals,
        num_exhausted_searches=tallies.num_exhausted,
    )


def informs_step_size(record: Record, is_opening: Any) -> Any:
    """Tell whether each selected step should enter the tuning.

    That of a failed search does not, unless the opening meets a slope so steep that even
    the smallest step tried was too large. The next search then starts from there.
    """
    xp, statistics = namespace(record), record.statistics
    is_found = statistics.rejection_reason < RejectionReason.NON_FINITE.value
    slope = xp.max(xp.abs(record.gradients), axis=-1)
    is_exhausted = statistics.has(RejectionReason.SEARCH_EXHAUSTED)
    return is_found | (is_opening & is_exhausted & (statistics.step_size * slope > 1))


def of_chain(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda rows: rows[index if len(rows) > 1 else 0], tree)
