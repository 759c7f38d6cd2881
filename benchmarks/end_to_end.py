"""Effective draws per second and cold calls, against NUTS."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import arviz
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc import hmc

from blackjax_automala import sample
from validation.experiments.hard_targets import HARD_TARGETS
from validation.measurements.chains import by_budget
from validation.metrics.ess import replicate_ess
from validation.samplers import DEFAULT_WARMUP, SAMPLERS, Sampler, Tuned
from validation.targets import Target, build_target
from validation.targets.posteriordb import POSTERIORS

from .timing import Row, with_geometric_mean

_NUM_CHAINS, _NUM_DRAWS, _ESS_WANTED = 4, 1000, 1000
_LONG_SECONDS = 30


class _NumPyroState(NamedTuple):
    position: Array
    rest: Any


class _NumPyroInfo(NamedTuple):
    num_integration_steps: Array


def _numpyro_nuts() -> Sampler:
    """NumPyro's kernel inside our own loop, free of the overhead of its driver."""
    kernels: dict[str, Callable] = {}

    def step(_: Array, state: _NumPyroState) -> tuple[_NumPyroState, _NumPyroInfo]:
        moved = kernels["step"](state.rest)
        return _NumPyroState(moved.z, moved), _NumPyroInfo(moved.num_steps)

    def warm_up(key: Array, logdensity: Callable, x: Array, _: int | None) -> Tuned:
        init, kernels["step"] = hmc(lambda x: -logdensity(x), algo="NUTS")
        state = _NumPyroState(x, init(x, DEFAULT_WARMUP, rng_key=key))
        state, info = jax.lax.scan(
            lambda s, _: step(key, s), state, length=DEFAULT_WARMUP
        )
        return state, {}, info.num_integration_steps.sum()

    return Sampler(lambda _: SamplingAlgorithm(None, step), warm_up)  # type: ignore[arg-type]


def _against_faster(case: str, figures: Any, note: str = "") -> Row:
    ours, blackjax, numpyro = figures
    note = f"BlackJAX {blackjax:.3g}, NumPyro {numpyro:.3g}{note}"
    return Row(case, ours, min(blackjax, numpyro), min(blackjax, numpyro) / ours, note)


def hard_geometry() -> list[Row]:
    """Milliseconds a replicate ESS on one core, warm-up included, against NUTS."""
    rows = []
    for case, specification in HARD_TARGETS.items():
        exact = build_target(specification).reference
        assert exact is not None
        costs, compiling = [], []
        for sampler in (SAMPLERS["autohmc"], SAMPLERS["nuts"], _numpyro_nuts()):
            run = by_budget(0, specification, sampler, chains=48, gradients=500_000)
            ess = replicate_ess(run["mean"], exact.mean[0], exact.variance[0])[0]
            costs.append(1e3 * run["run_seconds"] / (ess * len(run["mean"])))
            compiling.append(f"{run['compile_seconds']:.1f}")
        rows.append(
            _against_faster(case, costs, f"; compiling {', '.join(compiling)} s")
        )
    return with_geometric_mean(rows)


def scan_draws(
    sampler: Sampler, target: Target, key: Array, state: Any, tuned: dict
) -> Any:
    algorithm = sampler.build(target.logdensity, **tuned)

    def step(state: Any, key: Array) -> tuple[Any, Array]:
        state, _ = algorithm.step(key, state)
        return state, state.position

    return jax.lax.scan(step, state, jax.random.split(key, _NUM_DRAWS))


def _ours(target: Target, key: Array, starts: np.ndarray) -> Iterator[np.ndarray]:
    result = sample(
        key, target.logdensity, starts, start_per_chain=True, progress=False
    )
    while True:
        yield result.draws[:, -_NUM_DRAWS:]
        result = result.extend(_NUM_DRAWS)


def _blackjax(target: Target, key: Array, starts: np.ndarray) -> Iterator[np.ndarray]:
    """Compiled once, with the chains shared between two threads as ours are."""
    nuts = SAMPLERS["nuts"]
    warm_up: Any = jax.jit(
        lambda key, x: nuts.warm_up(key, target.logdensity, x, None)[:2]
    )
    draw: Any = jax.jit(partial(scan_draws, nuts, target))
    warm_up = warm_up.lower(key, starts[0]).compile()

    def each(function: Callable, *arguments: Any) -> Any:
        nonlocal key
        key, *keys = jax.random.split(key, _NUM_CHAINS + 1)
        with ThreadPoolExecutor(2) as pool:
            done = pool.map(
                lambda *a: jax.block_until_ready(function(*a)), keys, *arguments
            )
            return zip(*done, strict=True)

    states, tuned = each(warm_up, starts)
    draw = draw.lower(key, states[0], tuned[0]).compile()
    while True:
        states, draws = each(draw, states, tuned)
        yield np.stack(draws)


def _numpyro(target: Target, key: Array, starts: np.ndarray) -> Iterator[np.ndarray]:
    """Without its progress bar, which slows it."""
    mcmc = MCMC(
        NUTS(potential_fn=lambda x: -target.logdensity(x)),
        num_warmup=DEFAULT_WARMUP,
        num_samples=_NUM_DRAWS,
        num_chains=_NUM_CHAINS,
        chain_method="sequential",
        progress_bar=False,
    )
    mcmc.run(key, init_params=jnp.asarray(starts))
    while True:
        yield np.asarray(mcmc.get_samples(group_by_chain=True))
        mcmc.post_warmup_state = mcmc.last_state
        mcmc.run(mcmc.post_warmup_state.rng_key)


def _cold_seconds(run: Callable, name: str, seeds: Iterator[int]) -> float:
    """Draw 1,000 more in each chain until the ESS suffices. Checking it is not timed."""
    jax.clear_caches()
    target, seed = build_target(["posterior", name, True]), next(seeds)
    starts = np.random.default_rng(seed).uniform(-2, 2, (_NUM_CHAINS, target.dimension))
    batches, kept, elapsed = run(target, jax.random.key(seed), starts), [], 0.0
    while True:
        began = time.perf_counter()
        batch = next(batches)
        elapsed += time.perf_counter() - began
        kept.append(np.asarray(jax.jit(jax.vmap(jax.vmap(target.track)))(batch)))
        quantities = np.moveaxis(np.concatenate(kept, axis=1), 2, 0)
        if min(map(arviz.ess, quantities)) >= _ESS_WANTED:
            return elapsed
        if len(kept) == 100:
            return np.inf


def cold_call() -> list[Row]:
    """Seconds from nothing compiled to a minimum ESS of 1,000 in 4 chains."""
    rows = []
    for name in POSTERIORS:
        tasks = [
            partial(_cold_seconds, run, name, iter(range(3)))
            for run in (_ours, _blackjax, _numpyro)
        ]
        times = [[task()] for task in tasks]
        for _ in range(2):
            for task, taken in zip(tasks, times, strict=True):
                if taken[0] < _LONG_SECONDS:
                    taken.append(task())
        figures = [np.median(taken) for taken in times]
        rows.append(_against_faster(name, figures))
    return with_geometric_mean(rows)
