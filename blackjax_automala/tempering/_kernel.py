"""Parallel tempering as a pure kernel, around any BlackJAX kernel."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from .._arrays import LogDensityFn, PyTree, is_concrete, standard_promotion
from ..mcmc._arguments import check_count
from ..mcmc._position import as_floating
from ..mcmc._random import as_threefry
from . import _swaps
from ._reference import Reference, check_draw


class TemperingState(NamedTuple):
    """State of a ladder, from the reference's rung to the target's.

    Attributes
    ----------
    positions
        A position for each rung, on a leading axis.
    parity
        0 if the even pairs are offered the next swap, and otherwise 1.
    """

    positions: PyTree
    parity: Array

    @property
    def position(self) -> PyTree:
        """The draw from the target."""
        return jax.tree.map(lambda rows: rows[-1], self.positions)


class TemperingInfo(NamedTuple):
    """What one scan did.

    Attributes
    ----------
    log_ratios
        The target's log density less the reference's at each rung, before the swaps.
    swap_probabilities
        For every neighbouring pair, whether or not it was offered a swap.
    sources
        The rung from which each rung took its position.
    move_info
        What the move returned, for each rung but the first.
    """

    log_ratios: Array
    swap_probabilities: Array
    sources: Array
    move_info: Any


def init(position: PyTree, num_temperatures: int) -> TemperingState:
    """Start every rung at `position`."""
    check_count("num_temperatures", num_temperatures)
    positions = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (num_temperatures, *x.shape)),
        as_floating(position),
    )
    return TemperingState(positions, jnp.int32(0))


def build_kernel(mcmc_step_fn: Callable, mcmc_init_fn: Callable) -> Callable:
    """Build a kernel that moves every rung once, and then swaps.

    Parameters
    ----------
    mcmc_step_fn, mcmc_init_fn
        A BlackJAX kernel and its `init`, such as ``blackjax.nuts.build_kernel()`` and
        ``blackjax.nuts.init``.

    Returns
    -------
    Callable
        ``kernel(rng_key, state, logdensity_fn, reference, inverse_temperatures,
        mcmc_parameters)``, which returns a `TemperingState` and a `TemperingInfo`.
    """

    @standard_promotion()
    def kernel(
        rng_key: Array,
        state: TemperingState,
        logdensity_fn: LogDensityFn,
        reference: Reference,
        inverse_temperatures: ArrayLike,
        mcmc_parameters: Mapping[str, Any] | None = None,
    ) -> tuple[TemperingState, TemperingInfo]:
        count = len(jax.tree.leaves(state.positions)[0])
        betas = _checked_temperatures(inverse_temperatures, count)
        parameters = _for_each_rung(mcmc_parameters or {}, count)
        keys = jax.random.split(as_threefry(rng_key), count + 1)

        def move(key: Array, beta: Array, position: PyTree, own: dict) -> tuple:
            def density(x: PyTree) -> Array:
                value = _swaps.tempered(
                    beta, logdensity_fn(x), reference.logdensity_fn(x)
                )
                return value.astype(jnp.result_type(*jax.tree.leaves(x), jnp.float32))

            moved, info = mcmc_step_fn(
                key, mcmc_init_fn(position, density), density, **own
            )
            return moved.position, info

        rungs = keys[:-1], betas, state.positions, parameters
        moved, move_info = jax.vmap(move)(*jax.tree.map(lambda rows: rows[1:], rungs))
        fresh = reference.sample_fn(keys[0])
        check_draw(fresh, state.position)
        positions = jax.tree.map(
            lambda x, rows: jnp.concatenate([jnp.asarray(x, rows.dtype)[None], rows]),
            fresh,
            moved,
        )
        ratios = _swaps.log_ratio(
            jax.vmap(logdensity_fn)(positions),
            jax.vmap(reference.logdensity_fn)(positions),
        )
        chances = _swaps.log_acceptance(jnp.diff(betas), ratios[:-1], ratios[1:])
        uniforms = jax.random.uniform(keys[-1], chances.shape, chances.dtype)
        sources = _swaps.sources(chances, jnp.log1p(-uniforms), state.parity)
        positions = jax.tree.map(lambda rows: rows[sources], positions)
        info = TemperingInfo(ratios, jnp.exp(chances), sources, move_info)
        return TemperingState(positions, 1 - state.parity), info

    return kernel


def as_top_level_api(
    logdensity_fn: LogDensityFn,
    reference: Reference,
    inverse_temperatures: ArrayLike,
    mcmc_step_fn: Callable,
    mcmc_init_fn: Callable,
    mcmc_parameters: Mapping[str, Any] | None = None,
) -> SamplingAlgorithm:
    """Create a parallel tempering sampler. `parallel_tempering(...)` calls this.

    Parameters
    ----------
    logdensity_fn
        Maps a position to its log density, up to a constant.
    reference
        The distribution at the first rung, which is drawn afresh at every step.
    inverse_temperatures
        Rising from 0 to 1.
    mcmc_step_fn, mcmc_init_fn
        The kernel that moves each rung, and its `init`.
    mcmc_parameters
        That kernel's keywords. As in BlackJAX's SMC, each array has a leading axis with an
        entry for each rung, or with one for all. A scalar serves all.

    Examples
    --------
    >>> reference = Reference(jax.scipy.stats.norm.logpdf, jax.random.normal)
    >>> algorithm = parallel_tempering(
    ...     lambda x: -(x**2 - 1) ** 2, reference, jnp.linspace(0, 1, 5),
    ...     autohmc.build_kernel(), autohmc.init)
    >>> state, info = jax.jit(algorithm.step)(jax.random.key(0), algorithm.init(1.0))
    """
    count = np.size(inverse_temperatures)  # type: ignore[arg-type]
    step = partial(
        build_kernel(mcmc_step_fn, mcmc_init_fn),
        logdensity_fn=logdensity_fn,
        reference=reference,
        inverse_temperatures=_checked_temperatures(inverse_temperatures, count),
        mcmc_parameters=mcmc_parameters,
    )

    def init_fn(position: PyTree, rng_key: Array | None = None) -> TemperingState:
        return init(position, count)

    return SamplingAlgorithm(init_fn, step)


def _checked_temperatures(given: ArrayLike, count: int) -> Array:
    betas = jnp.asarray(given, float)
    if betas.shape != (count,) or count < 2:
        raise ValueError(
            f"inverse_temperatures needs one entry for each of at least 2 rungs, but has "
            f"shape {betas.shape} for {count}."
        )
    if is_concrete(given):
        values = np.asarray(given)
        if values[0] != 0 or values[-1] != 1 or not np.all(np.diff(values) > 0):
            raise ValueError(
                f"inverse_temperatures must rise from 0 to 1, not {values}."
            )
    return betas


def _for_each_rung(parameters: Mapping[str, Any], count: int) -> dict[str, Any]:
    def spread(path: tuple, leaf: Any) -> Array:
        if jnp.shape(leaf)[:1] not in ((), (1,), (count,)):
            raise ValueError(
                f"mcmc_parameters{jax.tree_util.keystr(path)} needs a leading axis of 1 or "
                f"{count} rungs, but has shape {jnp.shape(leaf)}."
            )
        return jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)[1:]))

    return jax.tree.map_with_path(spread, dict(parameters))
