"""Non-reversible swaps between neighbouring rungs (Syed et al., 2022).

A state's log ratio is its target log density less its reference log density. The rung with
inverse temperature `beta` has the reference's log density plus `beta` times that ratio.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._arrays import namespace


def tempered(beta: Any, target: Any, reference: Any) -> Any:
    """Mix two log densities or gradients. At an end, the other may be infinite."""
    return jnp.where(beta > 0, beta * target, 0) + jnp.where(
        beta < 1, (1 - beta) * reference, 0
    )


def log_ratio(target: Any, reference: Any) -> Any:
    """A log density that is NaN stands for a density of zero."""
    xp = namespace(target, reference)
    target, reference = (xp.where(xp.isnan(x), -xp.inf, x) for x in (target, reference))
    return xp.where(xp.isneginf(target), -xp.inf, target - reference)


def log_acceptance(gaps: Any, first: Any, second: Any) -> Any:
    """For pairs with these log ratios, whose second `beta` exceeds the first by `gaps`."""
    xp = namespace(gaps, first, second)
    exponent = gaps * (first - second)
    return xp.where(xp.isnan(exponent), -xp.inf, xp.minimum(exponent, 0))


def sources(log_chances: Array, log_uniforms: Array, parity: Array) -> Array:
    """Offer a swap to the even or to the odd pairs. Give the rung that fills each rung."""
    pairs = jnp.arange(len(log_chances), dtype=jnp.int32)
    swaps = ((pairs % 2 == parity) & (log_uniforms < log_chances)).astype(jnp.int32)
    rungs = jnp.arange(len(pairs) + 1, dtype=jnp.int32)
    return rungs + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
