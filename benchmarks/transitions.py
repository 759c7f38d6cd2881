"""The time of a transition and of a gradient."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array

from blackjax_automala import SampleResult, automala, automala_adaptation, sample
from validation.targets import Target, build_target

from .timing import Row, interleaved, seconds, with_geometric_mean

# Each target, and transitions enough for a timing of a fraction of a second.
_CASES: dict[str, tuple[list, int]] = {
    "2-d funnel": (["funnel"], 256_000),
    "100-d normal": (["normal", 100], 64_000),
    "sonar horseshoe": (["horseshoe", "sonar"], 16_000),
}
_REPEATS = 5


def scan_chain(
    algorithm: SamplingAlgorithm, key: Array, position: Array, length: int
) -> Array:
    def step(state: Any, key: Array) -> tuple[Any, Array]:
        state, _ = algorithm.step(key, state)
        return state, state.position

    keys = jax.random.split(key, length)
    return jax.lax.scan(step, algorithm.init(position), keys)[1]


def _gist(target: Target, step_size: Array, inverse_mass_matrix: Array) -> Any:
    return blackjax.gist_step_size(
        target.logdensity, inverse_mass_matrix, step_size, criterion="asymmetric"
    )


def _row(case: str, tasks: list[Callable[[], Any]], count: int) -> Row:
    first, median = interleaved([partial(seconds, task) for task in tasks], _REPEATS)
    note = "compiling {:.1f} s and {:.1f} s".format(*np.maximum(first - median, 0))
    ours, peer = 1e6 * median / count
    return Row(case, ours, peer, peer / ours, note)


def own_scan() -> list[Row]:
    """Microseconds a transition in a user's scan, against gist_step_size."""
    rows, key = [], jax.random.key(0)
    for case, (specification, length) in _CASES.items():
        target = build_target(specification)
        warmup = automala_adaptation(target.logdensity, preconditioner="single")
        (state, tuned), _ = warmup.run(key, jnp.zeros(target.dimension))
        ours = automala(target.logdensity, **tuned, preconditioner="single")
        tasks: list[Callable[[], Any]] = [
            partial(
                jax.jit(partial(scan_chain, algorithm, length=length)),
                key,
                state.position,
            )
            for algorithm in (ours, _gist(target, **tuned))
        ]
        rows.append(_row(case, tasks, length))
    return with_geometric_mean(rows)


def _warmed_up(target: Target, num_chains: int, **options: Any) -> SampleResult:
    start = np.zeros(target.dimension)
    key = jax.random.key(0)
    return sample(
        key, target.logdensity, start, 1, num_chains, progress=False, **options
    )


def _scan_mixed(
    target: Target, key: Array, position: Array, parameters: dict, length: int
) -> Array:
    """gist_step_size with autoMALA's random metric, so that both run one kernel."""
    scale = jnp.sqrt(parameters["inverse_mass_matrix"])

    def step(state: Any, drawn: tuple[Array, Array]) -> tuple[Any, Array]:
        key, eta = drawn
        mixed = (scale / (eta + (1 - eta) * scale)) ** 2
        state, _ = _gist(target, parameters["step_size"], mixed).step(key, state)
        return state, state.position

    key, eta_key = jax.random.split(key)
    etas = jnp.clip(jax.random.uniform(eta_key, (length,), float, -1, 2), 0, 1)
    state = _gist(target, **parameters).init(position)
    return jax.lax.scan(step, state, (jax.random.split(key, length), etas))[1]


def _scan_unmixed(
    target: Target, key: Array, position: Array, parameters: dict, length: int
) -> Array:
    return scan_chain(_gist(target, **parameters), key, position, length)


def _peer_chains(chain: Callable, result: SampleResult) -> Callable[[], Any]:
    """Run from each chain's own position, step size and metric."""
    keys = jax.random.split(jax.random.key(0), len(result.draws))
    batch = keys, result.draws[:, 0], result.parameters
    if len(keys) == 1:
        return partial(jax.jit(chain), *jax.tree.map(lambda rows: rows[0], batch))
    return partial(jax.jit(jax.vmap(chain)), *batch)


def _chains(count: int) -> str:
    return "1 chain" if count == 1 else f"{count} chains"


def through_sample() -> list[Row]:
    """Microseconds a transition through sample(), against gist_step_size."""
    rows = []
    for case, (specification, total) in _CASES.items():
        target = build_target(specification)
        for num_chains in (1, 64):
            result = _warmed_up(target, num_chains, algorithm="automala")
            length = total if num_chains == 1 else total // 16
            tasks = [partial(result.extend, length)] + [
                _peer_chains(partial(scan, target, length=length), result)
                for scan in (_scan_mixed, _scan_unmixed)
            ]
            _, median = interleaved([partial(seconds, t) for t in tasks], _REPEATS)
            ours, peer, unmixed = 1e6 * median / (length * num_chains)
            note = f"ratio {unmixed / ours:.3g} if the peer does not mix its metric"
            rows.append(
                Row(f"{case}, {_chains(num_chains)}", ours, peer, peer / ours, note)
            )
    return with_geometric_mean(rows)


def _bare_loop(
    target: Target, positions: np.ndarray, length: int
) -> Callable[[], float]:
    evaluate = jax.value_and_grad(target.logdensity)
    start = positions[0] if len(positions) == 1 else positions
    evaluate = evaluate if len(positions) == 1 else jax.vmap(evaluate)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, gradient = evaluate(carry[0])
        return carry[0] + 1e-15 * gradient, carry[1] + jnp.sum(value)

    loop = jax.jit(lambda x: jax.lax.fori_loop(0, length, step, (x, jnp.zeros(()))))
    return lambda: seconds(partial(loop, start)) / (length * len(positions))


def _per_gradient(result: SampleResult, length: int) -> Callable[[], float]:
    def measure() -> float:
        began = time.perf_counter()
        counts = result.extend(length).sample_stats["n_steps"][:, 1:]
        return (time.perf_counter() - began) / counts.sum()

    return measure


def per_gradient() -> list[Row]:
    """Microseconds a counted gradient on the sonar horseshoe; ours over a bare loop."""
    target, rows = build_target(["horseshoe", "sonar"]), []
    # Short warm-ups, since vectorised chains warm up in step.
    for algorithm, total, warmup in (("autohmc", 500, 14), ("automala", 32_000, 250)):
        for num_chains, method in ((1, "auto"), (64, "auto"), (64, "vectorized")):
            options = {
                "algorithm": algorithm,
                "num_warmup": warmup,
                "chain_method": method,
            }
            result = _warmed_up(target, num_chains, **options)
            tasks = [
                _per_gradient(result, total if num_chains == 1 else total // 16),
                _bare_loop(target, result.draws[:, 0], 128_000 // num_chains),
            ]
            ours, bare = 1e6 * interleaved(tasks, 3)[1]
            rows.append(
                Row(
                    f"{algorithm}, {_chains(num_chains)}, {method}",
                    ours,
                    bare,
                    ours / bare,
                )
            )
    return rows


def useful_share() -> list[Row]:
    """Share of batched gradients that serve a chain: 64 on the funnel, against vmap."""
    target, rows = build_target(["funnel"]), []
    for name in ("autohmc", "automala"):
        result = _warmed_up(target, 64, algorithm=name, chain_method="vectorized")
        result = result.extend(999)
        # In step, a batch lasts at least as long as its costliest transition.
        counts = result.sample_stats["n_steps"]
        ours = result.useful_gradient_share
        in_step = counts.mean() / counts.max(0).mean()
        rows.append(Row(name, ours, in_step, ours / in_step))
    return rows
