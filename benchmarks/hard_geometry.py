"""Effective draws per second on hard targets, against NUTS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from blackjax.base import SamplingAlgorithm
from jax import Array
from numpyro.infer.hmc import hmc

from validation.experiments.hard_targets import HARD_TARGETS
from validation.measurements.chains import by_budget
from validation.metrics.ess import replicate_ess
from validation.samplers import DEFAULT_WARMUP, SAMPLERS, Sampler, Tuned
from validation.targets import build_target

from .timing import Row, with_geometric_mean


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
