"""The paper's Algorithm 3, after an opening that leaves bad starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.mass_matrix import WelfordAlgorithmState, welford_algorithm
from blackjax.base import AdaptationAlgorithm
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax import Array
from jax.typing import ArrayLike

from ..mcmc import _transition
from ..mcmc._arguments import check_choice, check_count
from ..mcmc._arrays import LogDensityFn, select
from ..mcmc._automala import AutoMALARecipe
from ..mcmc._info import AutoMALAInfo
from ..mcmc._metric import factorise
from ..mcmc._position import FlatModel, FlatState
from ..mcmc._recipe import Tuning, fit_tuning
from ..mcmc._transition import Checks
from . import _opening
from ._algorithm import build_adaptation
from ._estimators import (
    assemble,
    bound_spectrum,
    fisher_spectrum,
    fisher_variances,
    or_previous,
)
from ._schedule import Clock

_MAX_OPENING_ROUNDS = 8


class _Sums(NamedTuple):
    """Streaming moments since the last retuning."""

    draws: WelfordAlgorithmState
    gradients: WelfordAlgorithmState
    mean_step_size: Array
    num_step_sizes: Array


class _Learner(NamedTuple):
    tuning: Tuning
    metric: Array
    sums: _Sums


@dataclass(frozen=True)
class AutoMALAScheme:
    recipe: AutoMALARecipe
    is_diagonal: bool = True
    estimator: str = "draws"
    schedule: str = "robust"
    num_unadjusted_steps: int = 1

    default_num_steps = 4094
    splits_every_round = False
    can_retune_in_numpy = False

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ("draws", "fisher"))
        check_choice("schedule", self.schedule, ("robust", "published"))
        check_count("num_unadjusted_steps", self.num_unadjusted_steps, minimum=0)

    @property
    def max_opening_rounds(self) -> int:
        return _MAX_OPENING_ROUNDS if self.schedule == "robust" else 0

    def start(self, state: FlatState, step_size: Array, metric: Any) -> _Learner:
        position = state.position
        if metric is None:
            metric = jnp.ones_like(position)
        metric = jnp.asarray(metric, position.dtype)
        if metric.ndim == 1 and not self.is_diagonal:
            metric = jnp.diag(metric)
        tuning = fit_tuning(Tuning(step_size, factorise(metric)), position)
        moments = WelfordAlgorithmState(
            jnp.zeros_like(position), jnp.zeros_like(metric), jnp.int32(0)
        )
        sums = _Sums(moments, moments, jnp.zeros((), position.dtype), jnp.int32(0))
        return _Learner(tuning, metric, sums)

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
        # The opening uses its metric unmixed, so that every coordinate moves.
        eta = jnp.where(clock.is_opening, 1, noise.extra[0])
        noise = noise._replace(extra=jnp.stack([eta, noise.extra[1]]))
        is_adjusted = step - clock.round_start >= self.num_unadjusted_steps
        checks = Checks(
            metropolis=is_adjusted,
            reversibility=is_adjusted & ~clock.is_opening,
            full_reverse_search=~clock.is_opening,
        )
        move = self.recipe.plan(noise, state, learner.tuning, checks)
        cap = self.recipe.max_doublings
        progress = _opening.search(model, move, cap, clock.is_opening)
        state, info = _transition.finish(move, progress, cap)
        return (
            state,
            info,
            learner._replace(
                sums=self._add(learner.sums, state, info, clock.is_opening)
            ),
        )

    def retune(self, learner: _Learner, clock: Clock) -> _Learner:
        sums = learner.sums
        step_size = or_previous(sums.mean_step_size, learner.tuning.step_size)
        metric = self._estimate(sums, learner.metric, clock.is_opening)
        factor = factorise(metric)
        metric, factor = select(
            factor.is_valid, (metric, factor), (learner.metric, learner.tuning.factor)
        )
        tuning = learner.tuning._replace(step_size=step_size, factor=factor)
        return _Learner(tuning, metric, jax.tree.map(jnp.zeros_like, sums))

    def parameters(self, learner: _Learner) -> dict[str, Any]:
        step_size = learner.tuning.step_size
        return {"step_size": step_size, "inverse_mass_matrix": learner.metric}

    def _add(
        self, sums: _Sums, state: FlatState, info: AutoMALAInfo, is_opening: Array
    ) -> _Sums:
        update = welford_algorithm(self.is_diagonal)[1]
        reverse = jnp.where(
            info.reverse_step_size > 0, info.reverse_step_size, info.step_size
        )
        is_found = _opening.informs_step_size(info, state, is_opening)
        count = sums.num_step_sizes + is_found
        change = (info.step_size / 2 + reverse / 2 - sums.mean_step_size) / count
        return _Sums(
            update(sums.draws, state.position),
            update(sums.gradients, state.gradient),
            sums.mean_step_size + jnp.where(is_found, change, 0),
            count,
        )

    def _estimate(self, sums: _Sums, previous: Array, is_opening: Array) -> Array:
        count = sums.draws.sample_size
        of_draws, of_gradients = (
            moments.m2 / jnp.maximum(count - 1, 1)
            for moments in (sums.draws, sums.gradients)
        )
        uses_fisher = is_opening | (self.estimator == "fisher")
        diagonal = (lambda array: array) if self.is_diagonal else jnp.diagonal
        fisher = fisher_variances(diagonal(of_draws), diagonal(of_gradients))
        variances = jnp.where(uses_fisher, fisher, diagonal(of_draws))
        variances = or_previous(variances, diagonal(previous))
        if self.is_diagonal:
            return variances

        scale = jnp.sqrt(variances)
        outer = scale * scale[:, None]
        values, vectors = jnp.linalg.eigh(of_draws / outer)
        values, vectors = select(
            uses_fisher,
            fisher_spectrum(of_draws / outer, of_gradients * outer),
            (bound_spectrum(values + 0.005 / (count + 5).astype(scale.dtype)), vectors),
        )
        dense = assemble(scale, values, vectors)
        is_supported = (count >= 2 * len(scale) + 4) & jnp.all(jnp.isfinite(dense))
        is_supported &= jnp.all(jnp.diagonal(of_draws) > 0)
        return jnp.where(is_supported, dense, jnp.diag(variances))


def automala_adaptation(
    logdensity_fn: LogDensityFn,
    *,
    is_mass_matrix_diagonal: bool = True,
    estimator: str = "draws",
    schedule: str = "robust",
    num_unadjusted_steps: int = 1,
    initial_step_size: ArrayLike = 1.0,
    initial_inverse_mass_matrix: ArrayLike | None = None,
    adaptation_info_fn: Callable | None = None,
    **options: Any,
) -> AdaptationAlgorithm:
    """Tune autoMALA's starting step size and metric in rounds of doubling length.

    Parameters
    ----------
    logdensity_fn
        Maps a position to its log density, up to a constant.
    is_mass_matrix_diagonal
        Whether to learn a vector of variances or a dense matrix.
    estimator
        "draws" takes the covariance of a round's draws, as the paper does. "fisher"
        takes its geometric mean with the inverse covariance of their gradients.
    schedule
        "published" is the paper's Algorithm 3. "robust" replaces its early rounds by
        an opening that leaves bad starts.
    num_unadjusted_steps
        Unadjusted transitions at the start of each round; the paper's `t_unadj`.
    initial_step_size, initial_inverse_mass_matrix
        Values for the first round.
    adaptation_info_fn
        Called as ``f(state, info, adaptation_state)`` after every step, as in
        `blackjax.window_adaptation`. Its results are stacked in `WarmupInfo.history`.
    **options
        `preconditioner`, `criterion`, `mala_probability` and `max_doublings`, as for
        `build_kernel`. They are static and not among the returned parameters, so pass
        them to `automala` as well.

    Returns
    -------
    AdaptationAlgorithm
        ``run(rng_key, position, num_steps=4094, *, num_rounds=None)`` returns
        ``(state, parameters)`` and a `WarmupInfo`. `num_rounds` rounds are
        ``2 ** (num_rounds + 1) - 2`` steps.

    Examples
    --------
    >>> logdensity_fn = lambda x: -0.5 * jnp.sum(x**2)
    >>> warmup = automala_adaptation(logdensity_fn)
    >>> (state, parameters), info = warmup.run(jax.random.key(0), jnp.zeros(3))
    >>> algorithm = automala(logdensity_fn, **parameters)
    """
    scheme = AutoMALAScheme(
        AutoMALARecipe(**options),
        bool(is_mass_matrix_diagonal),
        estimator,
        schedule,
        num_unadjusted_steps,
    )
    metric = initial_inverse_mass_matrix
    if isinstance(metric, LowRankInverseMassMatrix):
        raise ValueError("initial_inverse_mass_matrix must be a vector or a matrix.")
    if is_mass_matrix_diagonal and metric is not None and jnp.ndim(metric) == 2:
        raise ValueError(
            "initial_inverse_mass_matrix is a matrix, but is_mass_matrix_diagonal is "
            "True. Pass its diagonal, or set is_mass_matrix_diagonal=False."
        )
    return build_adaptation(
        scheme, logdensity_fn, initial_step_size, metric, adaptation_info_fn
    )
