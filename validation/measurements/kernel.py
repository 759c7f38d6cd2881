"""Measurements of kernels and warm-ups that need no long chain."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from blackjax_automala import automala, automala_adaptation
from blackjax_automala.running._gradient import TracedGradient
from blackjax_automala.tracing._computation import trace_density

from ..kernels import BROKEN_ENGINE, DIMENSION, ENGINE, get_kernel
from ..metrics.errors import invariance_p_values
from ..targets import build_target
from .chains import by_length, uniform_start

INVARIANCE_TARGETS = ("funnel", "banana", "normal")
TESTS_PER_KERNEL = len(INVARIANCE_TARGETS) * 2 * 3
_INVARIANCE_STEPS = 5


def invariance(
    seed: int, kernel: str, chains: int, stop_below: float = 0
) -> dict[str, Any]:
    """Step independent exact draws, and test two marginals of each target.

    After a p-value under `stop_below`, the later targets are skipped.
    """
    targets = [build_target([name, DIMENSION]) for name in INVARIANCE_TARGETS]
    densities = [target.logdensity for target in targets]
    is_native = kernel in ENGINE | BROKEN_ENGINE
    move = (_in_engine if is_native else _in_jax)(kernel, densities)
    rng, p_values, moved = np.random.default_rng(seed), [], []
    for which, target in enumerate(targets):
        assert target.draw is not None and target.cdf is not None
        before = target.draw(rng, chains)
        after = move(which, rng, before)
        moved.append(np.mean(np.any(after != before, axis=1)))
        tests = [
            invariance_p_values(target.cdf(k, before[:, k]), target.cdf(k, after[:, k]))
            for k in (0, 1)
        ]
        p_values.append(np.min(tests))
        if p_values[-1] < stop_below:
            break
    return {"smallest_p": p_values, "moved": moved}


def _in_jax(kernel: str, densities: list[Callable]) -> Callable:
    @jax.jit
    def program(which: Array, keys: Array, starts: Array) -> Array:
        algorithm = get_kernel(kernel)(lambda x: jax.lax.switch(which, densities, x))

        def run(key: Array, start: Array) -> Array:
            return jax.lax.scan(
                lambda state, key: (algorithm.step(key, state)[0], None),
                algorithm.init(start),
                jax.random.split(key, _INVARIANCE_STEPS),
            )[0].position

        return jax.lax.map(lambda row: run(*row), (keys, starts))

    def move(which: int, rng: np.random.Generator, starts: np.ndarray) -> np.ndarray:
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(starts))
        return np.asarray(program(which, keys, starts))

    return move


def _in_engine(kernel: str, densities: list[Callable]) -> Callable:
    def move(which: int, rng: np.random.Generator, starts: np.ndarray) -> np.ndarray:
        gradient = TracedGradient(*trace_density(densities[which], starts[0]))
        return (ENGINE | BROKEN_ENGINE)[kernel].move(
            gradient, starts, rng, _INVARIANCE_STEPS
        )

    return move


def rounds(seed: int, target: list, chains: int, num_rounds: int) -> dict[str, Any]:
    """The tuned step size after each round of the published schedule."""
    model = build_target(target)
    run = automala_adaptation(model.logdensity, schedule="published").run
    step_sizes = []
    for chain, key in enumerate(jax.random.split(jax.random.key(seed), chains)):
        start = uniform_start(seed, chain, model.dimension)
        step_sizes.append(run(key, start, num_rounds=num_rounds)[1].step_size)
    return {"step_size": np.array(step_sizes)}


def step_size_map(
    seed: int, dimension: int, log2_steps: list[float], draws: int
) -> dict[str, Any]:
    """The mean step that Algorithm 3 would set, for each starting step, on a normal."""
    logdensity = build_target(["normal", dimension]).logdensity

    @jax.jit
    def mean_step(step_size: Array, key: Array) -> tuple[Array, Array]:
        algorithm = automala(logdensity, step_size, full_reverse_search=True)

        def one(key: Array) -> Array:
            start_key, key = jax.random.split(key)
            state = algorithm.init(jax.random.normal(start_key, (dimension,)))
            info = algorithm.step(key, state)[1]
            return (info.step_size + info.reverse_step_size) / 2

        steps = jax.lax.map(one, jax.random.split(key, draws))
        return steps.mean(), steps.std() / jnp.sqrt(draws)

    keys = jax.random.split(jax.random.key(seed), len(log2_steps))
    rows = [mean_step(2.0**k, key) for k, key in zip(log2_steps, keys, strict=True)]
    mean, error = np.array(rows).T
    return {"log2_steps": log2_steps, "mean": mean, "error": error}


def path(seed: int, draws: int) -> dict[str, Any]:
    """Untuned autoMALA on Neal's funnel, with the step selected at each position."""
    algorithm = automala(build_target(["funnel"]).logdensity)

    def step(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
        moved, info = algorithm.step(key, state)
        return moved, (state.position, info.step_size)

    keys = jax.random.split(jax.random.key(seed), draws)
    positions, step_sizes = jax.lax.scan(step, algorithm.init(jnp.zeros(2)), keys)[1]
    return {"positions": positions, "step_sizes": step_sizes}


def around_tuned_step(
    seed: int, target: list, powers: list[int], **run: Any
) -> dict[str, Any]:
    """Run untuned chains at autoMALA's tuned step times powers of two.

    The tuning keeps the identity metric, as those chains do, and has a fixed seed, so
    that all samplers get the same grid.
    """
    model = build_target(target)
    warmup = automala_adaptation(
        model.logdensity, schedule="published", preconditioner="identity"
    )
    start = uniform_start(0, 0, model.dimension)
    tuned = warmup.run(jax.random.key(0), start, 2 * run["draws"] - 2)[0].parameters
    step_sizes = [float(tuned["step_size"]) * 2.0**power for power in powers]
    return by_length(seed, target, step_sizes=step_sizes, **run)
