"""Compiled programs that run a group of chains: alone, vectorised or sharded."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..adaptation import _rounds
from ..adaptation._algorithm import WarmupInfo, summarise
from ..adaptation._rounds import Scheme, Warmup
from ..adaptation._schedule import Schedule
from ..mcmc import _random
from ..mcmc._arrays import LogDensityFn, PyTree
from ..mcmc._position import FlatModel, FlatState, flatten_model
from ..mcmc._recipe import Tuning
from . import _chain, _lanes
from ._chain import Buffer, Start

_DISPERSAL, _WARMUP, _SAMPLING = range(3)


class Tuned(NamedTuple):
    """What a warm-up has reached."""

    tuning: Tuning
    parameters: dict[str, Any]
    info: WarmupInfo


@dataclass(frozen=True)
class Engine:
    """The static part of a run.

    Each program takes `shared` arguments and `chains` arguments. The latter, and all
    results, have a leading axis over the chains of the group.
    """

    scheme: Scheme
    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    capacity: int
    is_vectorised: bool
    mesh: Mesh | None
    retunes_on_host: bool

    def model(self, logdensity_fn: LogDensityFn) -> FlatModel:
        zeros = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in self.leaves]
        return flatten_model(logdensity_fn, jax.tree.unflatten(self.structure, zeros))

    def over_chains(self, function: Callable, chains: tuple) -> Any:
        if self.is_vectorised:
            return jax.vmap(function)(*chains)
        result = function(*jax.tree.map(lambda rows: rows[0], chains))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)

    def over_devices(self, function: Callable, shared: tuple, chains: tuple) -> Any:
        """Split the chains over the mesh, and give every device all the results."""
        if self.mesh is None:
            return function(shared, chains)
        whole, split = PartitionSpec(), PartitionSpec(self.mesh.axis_names)
        result = jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(whole, split),
            out_specs=split,
            check_vma=False,
        )(shared, chains)
        return jax.lax.with_sharding_constraint(result, NamedSharding(self.mesh, whole))


def program(
    logdensity_fn: LogDensityFn,
    engine: Engine,
    stage: Callable,
    shared: tuple,
    chains: tuple,
) -> Any:
    on_device = partial(stage, engine, engine.model(logdensity_fn))
    return engine.over_devices(on_device, shared, chains)


def begin(
    engine: Engine, model: FlatModel, shared: tuple, chains: tuple
) -> tuple[Start, Warmup]:
    rng_key, disperses = shared

    def begin_one(index: Array, position: Array) -> tuple[Start, Warmup]:
        key = _chain_key(rng_key, index, _DISPERSAL)
        start = _chain.find_start(model, key, position, disperses)
        return start, _rounds.start(engine.scheme, start.dispersed, jnp.ones(()), None)

    return engine.over_chains(begin_one, chains)


def warm_up(
    engine: Engine, model: FlatModel, shared: tuple, chains: tuple
) -> tuple[Warmup, Tuned]:
    rng_key, schedule, step, stop = shared
    scheme = engine.scheme

    def warm_up_one(index: Array, warmup: Warmup) -> tuple[Warmup, Tuned]:
        # With one step count for the group, retuning stays a real branch under vmap.
        warmup = warmup._replace(step=step)
        key = _chain_key(rng_key, index, _WARMUP)
        take_steps = partial(_rounds.take_steps, scheme, model, key)
        warmup = _rounds.advance(scheme, take_steps, schedule, warmup, stop)
        return warmup, tuned(scheme, schedule, warmup)

    return engine.over_chains(warm_up_one, chains)


def run_window(
    engine: Engine, model: FlatModel, shared: tuple, chains: tuple
) -> Warmup:
    """The part of `warm_up` that is compiled if the host retunes."""
    rng_key, clock, stop = shared

    def run_one(index: Array, warmup: Warmup) -> Warmup:
        key = _chain_key(rng_key, index, _WARMUP)
        return _rounds.take_steps(engine.scheme, model, key, warmup, clock, stop)

    return engine.over_chains(run_one, chains)


def draw(
    engine: Engine, model: FlatModel, shared: tuple, chains: tuple
) -> tuple[FlatState, Buffer, Array]:
    """Also gives the gradients that a batch evaluated, in the entry of its first chain."""
    rng_key, *span = shared
    fixed = engine.scheme.recipe, model, engine.capacity

    def draw_one(index: Array, state: FlatState, tuning: Tuning) -> tuple:
        key = _chain_key(rng_key, index, _SAMPLING)
        state, buffer = _chain.draw(*fixed, key, state, tuning, *span)
        counts = buffer.statistics[:, _chain.COLUMNS.index("num_gradient_evals")]
        return state, buffer, jnp.sum(counts.astype(int))

    if not engine.is_vectorised:
        return engine.over_chains(draw_one, chains)
    indices, states, tunings = chains
    keys = jax.vmap(lambda index: _chain_key(rng_key, index, _SAMPLING))(indices)
    states, buffers, total = _lanes.draw(*fixed, keys, states, tunings, *span)
    return states, buffers, jnp.where(jnp.arange(len(indices)) == 0, total, 0)


def keep(
    transform: Callable, engine: Engine, positions: Array, count: Array
) -> list[Array]:
    """Transform the first `count` flat positions, and give the leaves of the results."""

    def transformed(position: Array) -> list[Array]:
        unflattened = engine.model(transform).unflatten(position)
        return [jnp.asarray(leaf) for leaf in jax.tree.leaves(transform(unflattened))]

    def write(row: Array, kept: PyTree) -> PyTree:
        values = transformed(positions[row])
        return jax.tree.map(lambda rows, value: rows.at[row].set(value), kept, values)

    shapes = jax.eval_shape(transformed, positions[0])
    empty = [jnp.zeros((len(positions), *leaf.shape), leaf.dtype) for leaf in shapes]
    return jax.lax.fori_loop(0, count, write, empty)


def tuned(scheme: Scheme, schedule: Schedule, warmup: Warmup) -> Tuned:
    learner = warmup.learner
    return Tuned(
        learner.tuning, scheme.parameters(learner), summarise(warmup, schedule)
    )


def _chain_key(rng_key: Array, index: Array, purpose: int) -> Array:
    return _random.fold_in(rng_key, 3 * index + purpose)
