"""Warm up and run independent chains, one after another, from uniform starts."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..metrics import errors, ess
from ..samplers import DEFAULT_WARMUP, Sampler, count_gradients, get_sampler
from ..targets import Target, build_target

NUM_BATCHES = 20
_PILOT_STEPS = 200


def by_length(
    seed: int,
    target: list,
    sampler: str,
    chains: int,
    draws: int,
    warmup: int | None = None,
    thinning: int = 1,
    gradients: int | None = None,
    step_sizes: list[float] | None = None,
) -> dict[str, Any]:
    """Keep `draws` values of the tracked quantities in each chain.

    With `gradients`, each chain is thinned so as to spend about that many. With
    `step_sizes`, there is no tuning, and one result for each step size.
    """
    model, method = build_target(target), get_sampler(sampler)

    def run(key: Array, position: Array, step_size: Array) -> dict[str, Array]:
        warm_key, pilot_key, key = jax.random.split(key, 3)
        if step_sizes is None:
            state, parameters, spent = method.warm_up(
                warm_key, model.logdensity, position, warmup
            )
        else:
            parameters, spent = {"step_size": step_size}, jnp.ones((), int)
            state = method.build(model.logdensity, **parameters).init(position)
        advance = _advancer(method, model, parameters)
        every: Any = thinning
        if gradients is not None:
            cost = advance(state, pilot_key, _PILOT_STEPS)[1][0] / _PILOT_STEPS
            # A pilot that is stuck, and so cheap, must not inflate the run.
            cost = jnp.maximum(cost, spent / (warmup or DEFAULT_WARMUP) / 4)
            every = jnp.maximum(1, jnp.round(gradients / draws / cost)).astype(int)

        def draw(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            state, totals = advance(state, key, every)
            return state, (model.track(state.position), totals)

        burn_in = 0 if step_sizes is None else draws
        keys = jax.random.split(key, burn_in + draws)
        values, totals = jax.lax.scan(draw, state, keys)[1]
        sampling, accepted, divergent = totals[burn_in:].sum(axis=0)
        return {
            "values": values[burn_in:],
            "warmup_gradients": spent + totals[:burn_in, 0].sum(),
            "gradients": sampling,
            "acceptance": accepted / (draws * every),
            "divergences": divergent,
            "step_size": parameters.get("step_size", jnp.nan),
        }

    runs = _Runs(run, seed, model.dimension)
    if step_sizes is None:
        return _summarise(model, list(runs(chains, jnp.ones(()))))
    grid = [
        _summarise(model, list(runs(chains, jnp.array(s, float)))) for s in step_sizes
    ]
    return {"grid": grid, "step_sizes": step_sizes}


def by_budget(
    seed: int, target: list, sampler: str, chains: int, gradients: int
) -> dict[str, Any]:
    """Sample until `gradients` are spent, keeping only sums of the first quantity."""
    model, method = build_target(target), get_sampler(sampler)

    def run(key: Array, position: Array) -> dict[str, Array]:
        warm_key, key = jax.random.split(key)
        state, parameters, spent = method.warm_up(
            warm_key, model.logdensity, position, None
        )
        algorithm = method.build(model.logdensity, **parameters)

        def step(carry: tuple) -> tuple:
            count, state, used, sums = carry
            state, info = algorithm.step(jax.random.fold_in(key, count), state)
            value = model.track(state.position)[0]
            sums += jnp.array([1, value, value**2])
            return count + 1, state, used + jnp.maximum(count_gradients(info), 1), sums

        def batch(carry: tuple, limit: Array) -> tuple[tuple, Array]:
            start = (*carry, jnp.zeros(3))
            *rest, sums = jax.lax.while_loop(lambda c: c[2] < limit, step, start)
            return tuple(rest), sums

        limits = (1 + jnp.arange(NUM_BATCHES)) * gradients // NUM_BATCHES
        (_, _, used), sums = jax.lax.scan(batch, (0, state, 0), limits)
        return {"sums": sums, "gradients": used, "warmup_gradients": spent}

    runs = _Runs(run, seed, model.dimension)
    rows = []
    for row in runs(chains):
        counts, sums = np.hsplit(row.pop("sums"), [1])
        row["mean"], row["square"] = sums.sum(axis=0) / counts.sum()
        row["mean_error"], row["square_error"] = errors.batch_standard_error(
            sums, counts[:, 0]
        )
        rows.append(row)
    return columns(rows)


def columns(rows: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def uniform_start(seed: int, chain: int, dimension: int) -> np.ndarray:
    return np.random.default_rng([seed, chain]).uniform(-2, 2, dimension)


class _Runs:
    """Compiles `run(key, position, ...)` once, for all chains."""

    def __init__(self, run: Callable, seed: int, dimension: int) -> None:
        self._program, self._seed, self._dimension = jax.jit(run), seed, dimension

    def __call__(self, num_chains: int, *extra: Array) -> Iterator[dict[str, Any]]:
        for chain in range(num_chains):
            yield jax.device_get(self._program(*self._start(chain), *extra))

    def _start(self, chain: int) -> tuple[Array, np.ndarray]:
        key = jax.random.fold_in(jax.random.key(self._seed), chain)
        return key, uniform_start(self._seed, chain, self._dimension)


def _advancer(method: Sampler, model: Target, parameters: dict[str, Any]) -> Callable:
    """Give `advance(state, key, steps)`, which totals gradients, moves and divergences."""
    algorithm = method.build(model.logdensity, **parameters)

    def advance(state: Any, key: Array, num_steps: Any) -> tuple[Any, Array]:
        def step(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, info = algorithm.step(jax.random.fold_in(key, index), carry[0])
            has_moved = jnp.any(state.position != carry[0].position)
            is_divergent = getattr(info, "is_divergent", False)
            return state, carry[1] + jnp.array(
                [count_gradients(info), has_moved, is_divergent]
            )

        return jax.lax.fori_loop(0, num_steps, step, (state, jnp.zeros(3, int)))

    return advance


def _summarise(model: Target, rows: list[dict[str, Any]]) -> dict[str, Any]:
    chains = np.stack([row.pop("values") for row in rows])
    for row, chain in zip(rows, chains, strict=True):
        row |= _describe(model, chain)
    return columns(rows) | {"rhat": ess.rhat(chains)}


def _describe(model: Target, chain: np.ndarray) -> dict[str, Any]:
    reference = model.reference
    is_exact = reference is not None and model.cdf is not None
    exact = (reference.mean, reference.variance) if reference and is_exact else None
    row = {
        "mean": chain.mean(axis=0),
        "square": np.mean(chain**2, axis=0),
        "mean_error": errors.standard_error(chain),
        "square_error": errors.standard_error(chain**2),
        "batch_means_ess": ess.batch_means_ess(chain).min(),
        "min_ess": ess.min_ess(chain, exact),
        "bulk_ess": ess.autocovariance_ess(chain, "bulk").min(),
    }
    if model.cdf is not None:
        row["ks"] = errors.ks_statistic(model.cdf(0, chain[:, 0]))
    return row
