"""From a log density to checked draws in one call."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..adaptation._autohmc import AutoHMCScheme
from ..adaptation._automala import AutoMALAScheme
from ..adaptation._rounds import Scheme
from ..adaptation._schedule import count_steps, round_lengths
from ..mcmc._arguments import check_choice, check_count
from ..mcmc._arrays import LogDensityFn, PyTree, is_concrete
from ..mcmc._autohmc import AutoHMCRecipe
from ..mcmc._automala import AutoMALARecipe
from ..mcmc._position import as_floating
from ._driver import Driver, Job
from ._engine import Engine
from ._layout import choose_layout
from ._models import Model
from ._names import describe, named_leaves
from ._result import SampleResult
from ._warnings import SamplingWarning, find_problems

_SCHEMES: dict[str, Scheme] = {
    "autohmc": AutoHMCScheme(AutoHMCRecipe()),
    "automala": AutoMALAScheme(AutoMALARecipe()),
}
# A program returns at most this many values, and draws, for a chain in one call.
_VALUES_PER_CALL = 2**18
_MAX_DRAWS_PER_CALL = 16384
_MAX_BATCHED_DRAWS_PER_CALL = 512
# NumPy retunes one chain at a time. Beyond this many, compiling it is the faster way.
_MAX_CHAINS_RETUNED_ON_HOST = 16


def sample(
    rng_key: Array,
    logdensity_fn: LogDensityFn | Model,
    initial_position: PyTree = None,
    num_samples: int = 1000,
    num_chains: int = 4,
    *,
    algorithm: str = "autohmc",
    num_warmup: int | None = None,
    start_per_chain: bool = False,
    thinning: int = 1,
    transform: Callable[[PyTree], PyTree] | None = None,
    chain_method: str = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    show_rounds: bool = False,
    checkpoint: str | os.PathLike | None = None,
) -> SampleResult:
    """Warm up several chains, draw from them, and check the draws.

    Ctrl-C while sampling returns the draws made so far.

    Parameters
    ----------
    rng_key
        A JAX random key.
    logdensity_fn
        Maps a position to its log density, or is a `Model` from `from_numpyro` or
        `from_pymc`. Arrays bound with `jax.tree_util.Partial` can be swapped for others
        of the same shape without compiling again.
    initial_position
        A pytree. Each chain starts within 2 of it in every coordinate, and closer
        where the log density is not finite or falls steeply. A `Model` has its own.
    num_samples
        Draws kept in each chain.
    num_chains
        Number of chains. Each has its own warm-up.
    algorithm
        "autohmc" or "automala".
    num_warmup
        Warm-up transitions; by default 1000 for autoHMC and 4094 for autoMALA.
    start_per_chain
        Whether the leaves of `initial_position` have a leading axis with one start for
        each chain. Those starts are used as given.
    thinning
        Transitions for each kept draw.
    transform
        A JAX function from a draw to what is kept of it.
    chain_method
        "sequential", "parallel" (one thread a core), "vectorized" or "sharded" (over
        devices). "auto" is parallel on a CPU, vectorized on one accelerator, and
        sharded over several accelerators or processes.
    mesh
        The devices of "sharded"; by default all that divide the chains evenly.
    progress
        Whether to show progress; by default only in a terminal or notebook.
    show_rounds
        Whether to print one line for each round of warm-up.
    checkpoint
        A directory in which to save the run. The same call resumes from it, and a
        larger `num_samples` extends it.

    Warns
    -----
    SamplingWarning
        For each reason found not to trust the draws.

    Raises
    ------
    CheckpointError
        If the checkpoint is damaged, in use, or from another model or other settings.
    MemoryError
        If the draws would not fit in memory.

    Examples
    --------
    >>> result = sample(jax.random.key(0), lambda x: -0.5 * jnp.sum(x**2), jnp.zeros(3))
    >>> result.draws.shape
    (4, 1000, 3)
    """
    check_choice("algorithm", algorithm, _SCHEMES)
    scheme = _SCHEMES[algorithm]
    num_warmup = scheme.default_num_steps if num_warmup is None else num_warmup
    check_count("num_warmup", num_warmup)
    check_count("num_samples", num_samples)
    check_count("num_chains", num_chains)
    check_count("thinning", thinning)
    if checkpoint is not None and jax.process_count() > 1:
        raise ValueError("checkpoint is not supported with several JAX processes.")

    labels: tuple = ({}, {})
    if isinstance(model := logdensity_fn, Model):
        logdensity_fn, labels = model.logdensity_fn, (model.coords, model.dims)
        if initial_position is None:
            initial_position = model.initial_position
        transform = jax.tree_util.Partial(_constrain, model.constrain, transform)
    if not callable(logdensity_fn):
        raise TypeError("logdensity_fn must be a function or a Model.")
    if initial_position is None:
        raise ValueError("initial_position is needed unless logdensity_fn is a Model.")
    if not is_concrete((rng_key, initial_position)):
        raise TypeError(
            "sample() cannot be traced. Under jit or vmap, use the kernels."
        )

    structure, leaves, positions = _flatten_starts(
        initial_position, num_chains, start_per_chain
    )
    layout = choose_layout(chain_method, num_chains, mesh)
    longest = (
        _MAX_BATCHED_DRAWS_PER_CALL if layout.is_vectorised else _MAX_DRAWS_PER_CALL
    )
    capacity = max(1, min(longest, _VALUES_PER_CALL // positions.shape[1]))
    settings = {
        "rng_key": _key_data(rng_key),
        "algorithm": algorithm,
        "num_chains": int(num_chains),
        "num_warmup": int(num_warmup),
        "thinning": int(thinning),
        "start_per_chain": bool(start_per_chain),
        "vectorized": layout.is_vectorised,
        "jax_enable_x64": bool(jax.config.read("jax_enable_x64")),
        "position": describe(jax.tree.unflatten(structure, leaves)),
    }
    is_few = not layout.is_vectorised and num_chains <= _MAX_CHAINS_RETUNED_ON_HOST
    on_host = scheme.can_retune_in_numpy and is_few and layout.mesh is None
    job = Job(
        rng_key=rng_key,
        logdensity_fn=logdensity_fn,
        positions=positions,
        disperses=not start_per_chain,
        engine=Engine(
            scheme,
            structure,
            leaves,
            capacity,
            layout.is_vectorised,
            layout.mesh,
            on_host,
        ),
        layout=layout,
        num_warmup=count_steps(num_warmup, None, 0),
        num_samples=num_samples,
        thinning=thinning,
        transform=transform,
        progress=progress,
        show_rounds=show_rounds,
        checkpoint=checkpoint,
        settings=settings,
    )
    return _complete(job, labels, None, num_samples)


def _complete(
    job: Job, labels: tuple, earlier: Driver | None, num_samples: int
) -> SampleResult:
    """Run `job` to `num_samples` draws, going on from `earlier` if that is given."""
    driver = Driver(job._replace(num_samples=int(num_samples)))
    if int(num_samples) * int(job.thinning) > 2**31 - 2**10:
        raise ValueError("num_samples times thinning must be below 2^31 - 2^10.")
    if earlier is not None and job.checkpoint is None:
        driver.continue_from(earlier)
    notes = []
    try:
        driver.run()
    except KeyboardInterrupt:
        if driver.snapshot is None or driver.snapshot.num_draws == 0:
            raise
        notes.append(
            f"Interrupted after {driver.snapshot.num_draws} of {num_samples} draws. "
            "result.extend() goes on from there."
        )
    result = _assemble(driver, labels, notes)
    for text in result.warnings:
        warnings.warn(text, SamplingWarning, stacklevel=3)
    return result


def _assemble(driver: Driver, labels: tuple, notes: list[str]) -> SampleResult:
    job, snapshot = driver.job, driver.snapshot
    assert snapshot is not None and snapshot.tuned is not None
    count = min(snapshot.num_draws, job.num_samples)
    draws, statistics = driver.store.draws(count), driver.store.statistics(count)
    n_steps = statistics["num_gradient_evals"].astype(np.int64)
    sample_stats = {
        "lp": statistics["logdensity"],
        "energy": statistics["energy"],
        "step_size": statistics["step_size"],
        "acceptance_rate": statistics["acceptance_rate"] / job.thinning,
        "n_steps": n_steps,
        "diverging": statistics["num_exhausted"] > 0,
    }
    dtype = min(job.positions.dtype, snapshot.states.logdensity.dtype)
    num_rounds = len(round_lengths(job.num_warmup))
    # A checkpoint may hold more draws than were asked for.
    evaluated = max(1, snapshot.num_evaluated.sum() * count / snapshot.num_draws)
    return SampleResult(
        draws,
        sample_stats,
        snapshot.tuned.parameters,
        jax.tree.map(lambda table: table[:, :num_rounds], snapshot.tuned.info),
        (*notes, *find_problems(named_leaves(draws), statistics, dtype)),
        min(1.0, float(n_steps.sum() / evaluated)),
        partial(_complete, job, labels, driver),
        *labels,
    )


def _flatten_starts(
    position: PyTree, num_chains: int, start_per_chain: bool
) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...], np.ndarray]:
    """Give the layout of one position, and a flat start for each chain."""
    pairs, structure = jax.tree.flatten_with_path(as_floating(position))
    leaves, blocks = [], []
    for path, leaf in pairs:
        rows = np.asarray(leaf)
        if not start_per_chain:
            rows = np.broadcast_to(rows, (num_chains, *rows.shape))
        elif rows.shape[:1] != (num_chains,):
            raise ValueError(
                f"With start_per_chain, initial_position{jax.tree_util.keystr(path)} "
                f"needs a leading axis of {num_chains} chains, but has shape {rows.shape}."
            )
        leaves.append(jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype))
        blocks.append(rows.reshape(num_chains, leaves[-1].size))
    dtype = jnp.result_type(jnp.float32, *(leaf.dtype for leaf in leaves))
    flat = np.concatenate([block.astype(dtype) for block in blocks], axis=1)
    return structure, tuple(leaves), flat


def _constrain(
    constrain: Callable, transform: Callable | None, position: PyTree
) -> PyTree:
    values = constrain(position)
    return values if transform is None else transform(values)


def _key_data(rng_key: Array) -> list[int]:
    try:
        data = np.asarray(jax.random.key_data(rng_key))
    except (TypeError, ValueError):
        data = np.empty(())
    if data.ndim != 1:
        raise TypeError(
            "rng_key must be one JAX random key, such as jax.random.key(0)."
        )
    return data.tolist()
