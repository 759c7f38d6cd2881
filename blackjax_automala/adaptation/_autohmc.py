"""autoHMC's warm-up: the base step, the trajectory length, the metric and its mixing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import AdaptationAlgorithm
from jax import Array
from jax.typing import ArrayLike

from ..mcmc import _local_scales, _transition
from ..mcmc._arrays import LogDensityFn, namespace, select
from ..mcmc._autohmc import AutoHMCRecipe, uses_identity
from ..mcmc._criteria import ASYMMETRIC, build_criterion
from ..mcmc._info import AutoMALAInfo
from ..mcmc._local_scales import LocalScales
from ..mcmc._metric import factorise, fit_to_position
from ..mcmc._position import FlatModel, FlatState
from ..mcmc._recipe import Tuning, fit_tuning
from ..mcmc._transition import Checks
from . import _geometry, _hierarchy, _mixing, _opening
from ._algorithm import build_adaptation
from ._control import branch
from ._geometry import Geometry
from ._schedule import Clock

_TARGET_ENERGY_RANGE = 0.5
# About a quarter period of a standard normal, which forgets both mean and square.
_NORMAL_DURATION = 1.6
# Durations follow the target's extent up to here, and its square root beyond, where the
# estimate rests on a few far draws.
_KNEE = 4.0
_MAX_MEAN_STEPS = 128
# Long trajectories pay where the local scale varies by orders of magnitude.
_SCALE_VARIATION_RAMP = (3.0, 5.0)
_EXTENDED_OPENING_STEPS = 8


class _Buffer(NamedTuple):
    """Recent draws in a ring of fixed size, thinned as the rounds grow."""

    rows: Array  # axes (draw or gradient, slot, coordinate)
    steps: Array


class _Learner(NamedTuple):
    tuning: Tuning
    geometry: Geometry
    buffer: _Buffer
    duration: Array
    spreads: Array
    evidence: _mixing.Evidence
    tries_identity: Array
    opening: _opening.Watch


@dataclass(frozen=True)
class AutoHMCScheme:
    recipe: AutoHMCRecipe

    default_num_steps = 1000
    splits_every_round = True
    max_opening_rounds = 6
    can_retune_in_numpy = True

    def start(self, state: FlatState, step_size: Array, metric: Any) -> _Learner:
        position = state.position
        factor = fit_to_position(factorise(metric), position.size, position.dtype)
        scale = factor.scale * jnp.ones_like(position)
        geometry = _geometry.diagonal_geometry(scale)
        factor = _geometry.to_factor(geometry)
        if position.size <= _hierarchy.MAX_SIZE:
            factor = factor._replace(local=_local_scales.constant(position))
        tuning = fit_tuning(Tuning(step_size, factor), position)
        num_rows = 512 if factor.local else 256 if geometry.values.size else 32
        rows = jnp.zeros((2, num_rows, position.size), position.dtype)
        buffer = _Buffer(rows, jnp.full(num_rows, -1, jnp.int32))
        one = jnp.ones((), position.dtype)
        evidence = _mixing.no_evidence(position)
        return _Learner(
            tuning,
            geometry,
            buffer,
            _NORMAL_DURATION * one,
            geometry.scale,
            evidence,
            jnp.array(False),
            _opening.start_watch(state),
        )

    def step(
        self,
        model: FlatModel,
        rng_key: Array,
        state: FlatState,
        learner: _Learner,
        step: Array,
        clock: Clock,
    ) -> tuple[FlatState, AutoMALAInfo, _Learner]:
        noise = self.recipe.draw(rng_key, state.position.size, state.position.dtype)
        tuning = learner.tuning
        probability = learner.tries_identity * _mixing.trial_probability(
            learner.evidence
        )
        is_opening = clock.is_opening | learner.opening.is_extended
        probability = jnp.where(
            is_opening & learner.opening.is_racing, 0.5, probability
        )
        trying = tuning._replace(identity_probability=probability, long_probability=0.0)
        checks = Checks(reversibility=~is_opening)
        move = self.recipe.plan(noise, state, trying, checks)
        # The opening takes the paper's single step under its one-sided rule, which
        # accepts the large gains in density that lead away from a bad start. If that
        # was not enough, it goes on with more steps.
        num_steps, criterion = select(
            is_opening,
            (
                jnp.where(clock.is_opening, 1, _EXTENDED_OPENING_STEPS).astype(
                    jnp.int32
                ),
                build_criterion(ASYMMETRIC, noise.log_a, noise.log_b),
            ),
            (move.num_steps, move.criterion),
        )
        move = move._replace(num_steps=num_steps, criterion=criterion)
        progress = _opening.search(model, move, self.recipe.max_doublings, is_opening)
        moved, info = _transition.finish(move, progress, self.recipe.max_doublings)

        used_identity = uses_identity(noise, trying)
        is_found = _opening.informs_step_size(info, state, is_opening)
        step_size = jnp.where(
            is_found & ~used_identity,
            _nudge(
                tuning.step_size,
                info.step_size,
                progress.errors.range,
                step - clock.round_start,
                is_opening,
            ),
            tuning.step_size,
        )
        jump = (moved.position - state.position) / learner.spreads
        evidence = _mixing.add(
            learner.evidence, used_identity, jump, info.num_gradient_evals
        )
        learner = learner._replace(
            tuning=tuning._replace(
                step_size=step_size,
                num_integration_steps=_length(learner.duration, step_size),
            ),
            opening=_opening.observe(learner.opening, moved),
            buffer=_store(learner.buffer, moved, step, clock),
            evidence=select(learner.tries_identity, evidence, learner.evidence),
        )
        return moved, info, learner

    def retune(self, learner: _Learner, clock: Clock) -> _Learner:
        # The last window only settles the step size for the metric that is returned.
        is_due = (clock.window_end < clock.schedule.round_ends[-1]) | (clock.round < 3)
        tuned = branch(is_due, lambda: _refit(learner, clock), lambda: learner, learner)
        probability = _mixing.best_probability(tuned.evidence)
        tuning = tuned.tuning._replace(identity_probability=probability)
        return tuned._replace(tuning=tuning)

    def parameters(self, learner: _Learner) -> dict[str, Any]:
        tuning = learner.tuning
        parameters = {
            "step_size": tuning.step_size,
            "inverse_mass_matrix": _geometry.to_inverse_mass_matrix(learner.geometry),
            "num_integration_steps": tuning.num_integration_steps,
            "identity_probability": tuning.identity_probability,
            "long_probability": tuning.long_probability,
        }
        if tuning.factor.local is not None:
            parameters["local_scales"] = _local_scales.to_table(tuning.factor.local)
        return parameters


def _refit(learner: _Learner, clock: Clock) -> _Learner:
    xp = namespace(learner)
    now, total = clock.window_end, clock.schedule.round_ends[-1]
    was_opening = clock.is_opening | learner.opening.is_extended
    is_used, is_late = _choose_rows(learner, clock, was_opening)
    rows = learner.buffer.rows
    if xp is np:  # free of fixed shapes, so it need not carry the unused rows along
        rows = rows.compress(is_used, axis=1)
        is_used, is_late = is_used[is_used], is_late[is_used]
    local = learner.tuning.factor.local
    local, local_scale = _fit_local_scales(local, rows, is_used, was_opening)
    fit = _geometry.fit(learner.geometry, rows, local_scale, is_used, is_late)
    extent = xp.where(was_opening, 1, xp.maximum(fit.extent, 1))
    factor = _geometry.to_factor(fit.geometry)._replace(local=local)
    return learner._replace(
        tuning=learner.tuning._replace(
            factor=factor, long_probability=_long_probability(fit)
        ),
        opening=_opening.review(learner.opening, factor, clock),
        geometry=fit.geometry,
        duration=_NORMAL_DURATION * xp.minimum(extent, xp.sqrt(_KNEE * extent)),
        spreads=fit.spreads,
        # On a target that the metric makes normal, the identity cannot pay.
        tries_identity=~fit.is_nearly_normal & ~was_opening & (now >= total // 4),
    )


def _choose_rows(
    learner: _Learner, clock: Clock, was_opening: Array
) -> tuple[Array, Array]:
    """Mark the buffered draws to learn from, and the later half of the steps."""
    xp = namespace(learner)
    steps, now = learner.buffer.steps, clock.window_end
    total = clock.schedule.round_ends[-1]
    recent = xp.minimum(clock.window_start, now - now // 3)
    recent = xp.where(learner.opening.is_extended, clock.window_start, recent)
    settled = xp.maximum(
        xp.minimum(now // 2, total // 4), learner.opening.last_extension
    )
    is_used = steps >= xp.where(was_opening, recent, settled)
    oldest = xp.min(xp.where(is_used, steps, now))
    return is_used, steps >= oldest + (now - oldest) // 2


def _fit_local_scales(
    local: LocalScales | None, rows: Array, is_used: Array, was_opening: Array
) -> tuple[LocalScales | None, Array]:
    """Also give their values at the buffered draws. The opening leaves them at 1."""
    xp = namespace(rows)
    if local is None:
        return None, xp.ones((), rows.dtype)
    weights = is_used.astype(rows.dtype)
    fitted = branch(
        was_opening,
        lambda: local,
        lambda: _hierarchy.fit(rows, weights / xp.sum(weights)),
        rows,
    )
    return fitted, _local_scales.evaluate(fitted, rows[0])


def _nudge(
    step_size: Array,
    selected: Array,
    energy_range: Array,
    age: Array,
    is_opening: Array,
) -> Array:
    """Move the base step towards the one that would have given the target range."""
    # The energy error grows as the square of the step.
    correction = jnp.clip(jnp.log(_TARGET_ENERGY_RANGE / energy_range) / 2, -1, 1)
    gap = jnp.log(selected) - jnp.log(step_size)
    # A base step that is too large costs only abandoned trials, so a stay in a narrow
    # region may pull it down less than a wide region pulls it up.
    rate = 1 / (10 + age / 3)
    change = rate * jnp.clip(gap + correction, -0.5, 1)
    change = jnp.where(is_opening, gap / 2, change)
    return step_size * jnp.exp(change).astype(step_size.dtype)


def _long_probability(fit: _geometry.Fit) -> Array:
    """At its largest, long trajectories double the mean number of steps."""
    xp = namespace(fit)
    low, high = _SCALE_VARIATION_RAMP
    share = xp.clip((fit.scale_variation - low) / (high - low), 0, 1)
    return xp.where(fit.is_nearly_normal, 0, share) / 32


def _length(duration: Array, step_size: Array) -> Array:
    return jnp.clip(duration / step_size, 1, _MAX_MEAN_STEPS)


def _store(buffer: _Buffer, state: FlatState, step: Array, clock: Clock) -> _Buffer:
    num_rows = len(buffer.steps)
    stride = jnp.maximum(1, (clock.round_end - clock.round_start) // num_rows)
    slot = step // stride % num_rows
    row = jnp.stack([state.position, state.gradient])
    write = jax.lax.dynamic_update_index_in_dim
    return _Buffer(write(buffer.rows, row, slot, 1), write(buffer.steps, step, slot, 0))


def autohmc_adaptation(
    logdensity_fn: LogDensityFn,
    *,
    initial_step_size: ArrayLike = 1.0,
    initial_inverse_mass_matrix: ArrayLike | None = None,
    adaptation_info_fn: Callable | None = None,
    **options: Any,
) -> AdaptationAlgorithm:
    """Tune all of autoHMC's parameters, from a log density and a start alone.

    The metric comes back as a dense matrix up to 100 dimensions, as a
    `LowRankInverseMassMatrix` up to 5000, and as a vector beyond. Up to 1000
    dimensions, the parameters include `local_scales`.

    Parameters
    ----------
    logdensity_fn
        Maps a position to its log density, up to a constant.
    initial_step_size, initial_inverse_mass_matrix
        Values for the first round. The metric is a vector.
    adaptation_info_fn
        Called as ``f(state, info, adaptation_state)`` after every step, as in
        `blackjax.window_adaptation`. Its results are stacked in `WarmupInfo.history`.
    **options
        The options of `autohmc.build_kernel`. They are static and not among the
        returned parameters, so pass them to `autohmc` as well.

    Returns
    -------
    AdaptationAlgorithm
        ``run(rng_key, position, num_steps=1000, *, num_rounds=None)`` returns
        ``(state, parameters)`` and a `WarmupInfo`.

    Examples
    --------
    >>> logdensity_fn = lambda x: -0.5 * jnp.sum(x**2)
    >>> warmup = autohmc_adaptation(logdensity_fn)
    >>> (state, parameters), info = warmup.run(jax.random.key(0), jnp.zeros(3))
    >>> algorithm = autohmc(logdensity_fn, **parameters)
    """
    scheme = AutoHMCScheme(AutoHMCRecipe(**options))
    metric = initial_inverse_mass_matrix
    if metric is not None and (isinstance(metric, tuple) or np.ndim(metric) != 1):
        raise ValueError("initial_inverse_mass_matrix must be a vector of variances.")
    return build_adaptation(
        scheme, logdensity_fn, initial_step_size, metric, adaptation_info_fn
    )
