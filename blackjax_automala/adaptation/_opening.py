"""The opening of a warm-up, while the chain may be far from the typical set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..mcmc import _transition
from ..mcmc._arrays import namespace
from ..mcmc._info import AutoMALAInfo, RejectionReason
from ..mcmc._metric import Factor, force
from ..mcmc._position import FlatModel, FlatState
from ..mcmc._trajectory import Trajectory
from ..mcmc._transition import Move, Progress
from ._schedule import Clock

# A model's own arithmetic can magnify float64's rounding by many orders.
_LEAST_ROUNDING = 1e-10


class Watch(NamedTuple):
    """Follows one window, to tell whether the chain is still on its way."""

    first_logdensity: Array
    last_logdensity: Array
    gradient_sum: Array
    is_racing: Array  # the last window gained so much that its metric may mislead
    is_extended: Array
    last_extension: Array  # the step at which the latest extra window ended


def start_watch(state: FlatState) -> Watch:
    ends = state.logdensity, state.logdensity
    return Watch(
        *ends,
        jnp.zeros_like(state.gradient),
        jnp.array(False),
        jnp.array(False),
        jnp.int32(0),
    )


def observe(watch: Watch, state: FlatState) -> Watch:
    return watch._replace(
        last_logdensity=state.logdensity,
        gradient_sum=watch.gradient_sum + state.gradient,
    )


def review(watch: Watch, factor: Factor, clock: Clock) -> Watch:
    """Extend the opening by a window if the chain has not arrived, up to half the run.

    In the typical set, the log density varies by about the root of the dimension, and the
    squared force is about the dimension.
    """
    xp = namespace(watch)
    size, now = watch.gradient_sum.size, clock.window_end
    pull = force(factor, watch.gradient_sum / (now - clock.window_start))
    is_pulled = xp.sum(pull**2) > 2 * size + 20
    climb = watch.last_logdensity - watch.first_logdensity
    is_climbing = climb > 3 * size**0.5 + 5
    is_ending = (now == clock.schedule.opening_end) | watch.is_extended
    has_room = now <= clock.schedule.round_ends[-1] // 2
    return Watch(
        watch.last_logdensity,
        watch.last_logdensity,
        xp.zeros_like(watch.gradient_sum),
        climb > 10 * size + 100,
        is_ending & has_room & (is_pulled | is_climbing),
        xp.where(watch.is_extended, now, watch.last_extension),
    )


def search(
    model: FlatModel, move: Move, max_doublings: int, is_opening: Array
) -> Progress:
    """Run the searches. The opening forgives two kinds of energy error.

    Far out, the rounding of the log density exceeds the thresholds, and so does the error
    of any step that gains much. Held to them, the chain would crawl.
    """
    state = move.start.state
    magnitude = jnp.abs(state.logdensity) + jnp.sum(
        jnp.abs(state.position * state.gradient)
    )
    precision = max(4 * float(jnp.finfo(state.position.dtype).eps), _LEAST_ROUNDING)
    rounding = jnp.where(jnp.isfinite(magnitude), precision * magnitude, 0)
    ordinary_gain = 2 * state.position.size + 100

    def forgive(trial: Trajectory) -> Trajectory:
        gain = trial.tip.state.logdensity - trial.first_logdensity
        allowance = rounding + jnp.maximum(gain - ordinary_gain, 0)
        error = trial.errors.last
        error -= jnp.where(is_opening & jnp.isfinite(error), allowance, 0)
        return trial._replace(errors=trial.errors._replace(last=error))

    return _transition.search(model, move, max_doublings, forgive)


def informs_step_size(info: AutoMALAInfo, state: FlatState, is_opening: Array) -> Array:
    """Tell whether the selected step should enter the tuning.

    That of a failed search does not, unless the opening meets a slope so steep that even
    the smallest step tried was too large. The next search then starts from there.
    """
    is_exhausted = info.rejection_reason == RejectionReason.SEARCH_EXHAUSTED.value
    is_too_steep = info.step_size * jnp.max(jnp.abs(state.gradient)) > 1
    is_found = info.rejection_reason < RejectionReason.NON_FINITE.value
    return is_found | (is_opening & is_exhausted & is_too_steep)
