"""What autoHMC's chains learn after each block, and when they have learned enough.

A chain tunes itself until it has arrived in the typical set. From then on it shares one
metric, step, length and change of variables with the others that have.
"""

from typing import Any, NamedTuple

import numpy as np

from ..mcmc import _reparameterization
from ..mcmc._arrays import matmul, namespace
from ..mcmc._metric import Factor
from ..mcmc._position import FlatState
from ..mcmc._recipe import Tuning
from . import _change_of_variables, _geometry, _history, _mixing, _modes, _opening
from ._change_of_variables import LARGE_SIZE, LEAST_LOSS, pulled
from ._geometry import Geometry
from ._history import Draws, History
from ._schedule import Clock
from ._step import Record

NEVER = 2**31 - 1
# About a quarter period of a standard normal, which forgets both mean and square.
_NORMAL_DURATION = 1.6
# A target that needs several steps gains more from each if they run on past that. The
# longer duration is in full force at this step size and below.
_LONGER_DURATION, _SMALL_STEP = 2.3, 1.0
# Durations follow the target's extent up to here, and its square root beyond, where the
# estimate rests on a few far draws.
_KNEE = 4.0
_MAX_MEAN_STEPS, _MAX_STRETCH = 256, 4.0
_NEARLY_NORMAL = 1.5
_RANGE_PER_STEP, _LEAST_RANGE = 0.03, 0.09
_LEAST_ROWS_FOR_A_MAP = 96
_EXACT = 0.02  # a map that leaves less of a loss is not fitted again
# Effective draws that settle the tuning: of a target that is all but normal, of any other.
_ENOUGH_DRAWS = (64, 400)


class Pool(NamedTuple):
    """What the chains that have arrived share. Times are steps of the warm-up."""

    geometry: Geometry
    step_size: Any
    extent: Any  # the largest deviation in the metric's units; 1 on a normal target
    stretch: Any  # lengthens trajectories while some coordinate stays slow
    changed: Any  # when the kernel last changed much
    judged: Any  # since when trajectories have had this stretch
    next_fit: Any
    next_search: Any
    is_settled: Any  # one more block will tune the step alone
    is_finished: Any

    @classmethod
    def start(cls, geometry: Geometry, step_size: Any) -> "Pool":
        xp = namespace(geometry)
        one, zero, no = xp.ones_like(step_size), xp.int32(0), xp.asarray(False)
        return cls(geometry, step_size, one, one, zero, zero, zero, zero, no, no)


class Learner(NamedTuple):
    tuning: Tuning
    history: History
    arrivals: Any  # each chain's first step in the typical set, or NEVER
    restarts: Any  # the step at which each chain was restarted, or 0
    pool: Pool


def learn(
    learner: Learner,
    states: FlatState,
    record: Record,
    clock: Clock,
    reparameterize: bool,
    may_end_early: bool,
) -> tuple[Learner, FlatState]:
    tuning, history, arrivals, restarts, pool = learner
    first, now, total = (
        int(clock.block_start),
        int(clock.block_end),
        int(clock.num_steps),
    )
    old_table = table = _only(tuning.reparameterization)
    _history.add(history, record, first)

    was_pooled = arrivals != NEVER
    if was_pooled.any():
        pool = _tune_step(pool, Record(*(rows[was_pooled] for rows in record)), now)
    review = None
    if not was_pooled.all():
        review = _opening.review(record, tuning.factor.scale, tuning.step_size)
        arrives = ~was_pooled & (review.has_arrived | (2 * now >= total))
        arrivals = np.where(arrives, max(first, now - 8), arrivals)
        if arrives.any() and not was_pooled.any():
            step_size = np.median(review.step_size[arrives])
            geometry = pool.geometry._replace(scale=review.scale[np.argmax(arrives)])
            pool = pool._replace(geometry=geometry, step_size=step_size, changed=now)

    # The last block only settles the step size for the metric that is returned.
    is_last = pool.is_settled or (total - now < 16 and was_pooled.any() and now > 30)
    is_pooled = arrivals != NEVER
    donors: dict[int, int] = {}
    if is_pooled.any() and now >= pool.next_fit and not is_last:
        draws = _history.since(history, np.maximum(arrivals, min(now // 2, total // 4)))
        if len(draws.steps) >= 2:
            may_map = (
                reparameterize
                and is_pooled.all()
                and total - now >= min(48, total // 4)
            )
            pool, table, donors = _refit(pool, table, draws, now, may_map)
            is_settled = pool.is_settled and may_end_early and is_pooled.all()
            pool = pool._replace(is_settled=is_settled)
    else:
        pool = pool._replace(is_finished=pool.is_settled)

    if donors:
        sources = np.array([donors.get(chain, chain) for chain in range(len(arrivals))])
        is_restarted = np.isin(np.arange(len(arrivals)), list(donors))
        states = FlatState(*(rows[sources] for rows in states.as_given[:3]))
        arrivals = np.where(is_restarted, now, arrivals)
        restarts = np.where(is_restarted, now, restarts)
    dtype = states.position.dtype
    if table is not old_table or donors:
        change = None if table is None else _reparameterization.from_table(table)
        states = _reparameterization.to_chain(change, states.as_given)
    most = _MAX_MEAN_STEPS if now == total or pool.is_settled else most_steps(now)
    tuning = _to_tuning(pool, table, is_pooled, review, most, dtype)
    return Learner(tuning, history, arrivals, restarts, pool), states


def most_steps(now: Any) -> Any:
    """Early trajectories are short, since what they show is soon outdated."""
    return namespace(now).clip(now // 6, 8, _MAX_MEAN_STEPS)


def with_rotation(factor: Factor, geometry: Geometry) -> Factor:
    stretch = geometry.values**0.5 - 1
    if len(stretch) == len(geometry.scale):
        dense = matmul(geometry.basis * stretch, geometry.basis.T)
        return factor._replace(dense=dense[None])
    return factor._replace(basis=geometry.basis[None], stretch=stretch[None])


def _tune_step(pool: Pool, record: Record, now: int) -> Pool:
    aim = _mixing.USUAL_ENERGY_RANGE
    if pool.extent < _NEARLY_NORMAL:
        # Where a few steps suffice, a rejection costs more than one step more does.
        aim = np.clip(
            _RANGE_PER_STEP * _duration(pool) / pool.step_size, _LEAST_RANGE, aim
        )
    error = _mixing.step_size_error(record, float(pool.step_size), aim)
    count = record.table[..., 0].size
    gain = count / (count + 8) / (1 + (now - pool.changed) / 128)
    step_size = pool.step_size * np.exp(error if abs(error) > 1 else gain * error)
    if pool.extent < _NEARLY_NORMAL:
        step_size = min(step_size, _NORMAL_DURATION)
    return pool._replace(step_size=step_size)


def _refit(
    pool: Pool, table: np.ndarray | None, given: Draws, now: int, may_map: bool
) -> tuple[Pool, np.ndarray | None, dict[int, int]]:
    """Also give, for each chain that should restart, the chain to restart from."""
    draws, scale = pulled(table, given), pool.geometry.scale
    are_apart = _modes.are_apart(draws)
    donors = _modes.negligible(draws, scale) if are_apart and now >= 60 else {}
    if donors:
        is_kept = ~np.isin(draws.chains, list(donors))
        given, draws = given.where(is_kept), draws.where(is_kept)
    fit, left = _geometry.fit(draws, scale), 1.0
    # In a very large model another search costs more than a small loss does.
    tolerated = max(_EXACT, len(scale) / 2500 - 2)
    needs_search = may_map and fit.loss > (LEAST_LOSS if table is None else tolerated)
    is_searched = needs_search and len(draws.steps) >= _LEAST_ROWS_FOR_A_MAP
    if is_searched := is_searched and now >= pool.next_search:
        found, left = _change_of_variables.improve(table, given)
        wait = 1.3 if left < 0.7 else 3 if len(scale) > LARGE_SIZE else 1.7
        pool = pool._replace(next_search=round(now * wait))
        if found is not table:
            table = None if found is None else found.astype(pool.geometry.scale.dtype)
            draws = pulled(table, given)
            fit = _geometry.fit(draws, np.ones_like(scale))
    geometry, extent = _geometry.refine(fit, draws)
    if not np.ptp(draws.gradients, axis=0).any():
        extent = max(extent, _NEARLY_NORMAL)  # nothing has shown any curvature
    geometry = _geometry.cast(geometry, pool.geometry, scale.dtype)
    pool = pool._replace(geometry=geometry, extent=extent)
    pool = pool._replace(next_fit=max(now + 8, round(1.2 * now)))
    if left < 0.5 or donors:
        step_size = np.clip(pool.step_size, 0.3, 0.8) if left < 0.5 else pool.step_size
        return (
            pool._replace(step_size=step_size, stretch=1, changed=now, judged=now),
            table,
            donors,
        )

    correlation, margin = _mixing.slowest(draws.where(draws.steps >= pool.judged))
    count = np.sum(draws.steps >= pool.changed) * (1 - correlation) / (1 + correlation)
    is_normal = fit.loss < (LEAST_LOSS / 2 if table is None else _EXACT)
    is_settled = count >= _ENOUGH_DRAWS[not is_normal] and correlation < 0.6
    is_settled &= not are_apart and (not needs_search or is_searched)
    is_limited = _duration(pool) / pool.step_size > most_steps(now)
    stretch = pool.stretch
    if correlation > 0.45 and margin < 1 and not (are_apart or is_limited):
        stretch = min(
            stretch * min(1.5, (0.7 / (1.01 - correlation)) ** 0.5), _MAX_STRETCH
        )
    elif correlation + margin < 0.2:
        stretch = max(stretch / 1.25, 1)
    if stretch != pool.stretch:
        pool = pool._replace(stretch=stretch, judged=now)
    return pool._replace(is_settled=is_settled), table, donors


def _duration(pool: Pool) -> float:
    extent = min(pool.extent, np.sqrt(_KNEE * pool.extent))
    steps, durations = (
        (_SMALL_STEP, _NORMAL_DURATION),
        (_LONGER_DURATION, _NORMAL_DURATION),
    )
    return float(np.interp(pool.step_size, steps, durations)) * extent * pool.stretch


def _to_tuning(
    pool: Pool,
    table: np.ndarray | None,
    is_pooled: np.ndarray,
    review: _opening.Review | None,
    most: int,
    dtype: np.dtype,
) -> Tuning:
    def each(shared: Any, own: Any = 0) -> np.ndarray:
        mask = is_pooled.reshape(-1, *[1] * np.ndim(shared))
        return np.where(mask, shared, own).astype(dtype)

    own = review or _opening.Review(*np.zeros((4, 1)))
    factor = Factor(
        each(pool.geometry.scale, own.scale), np.ones_like(is_pooled), each(1)
    )
    return Tuning(
        each(pool.step_size, own.step_size),
        with_rotation(factor, pool.geometry),
        each(np.clip(_duration(pool) / pool.step_size, 1, most), 1),
        each(0, own.is_racing / 2),
        each(0),
        each(pool.extent < _NEARLY_NORMAL),
        None if table is None else table[None],
    )


def _only(rows: np.ndarray | None) -> np.ndarray | None:
    return None if rows is None else rows[0]
