"""Find the coordinates whose scale follows others, from draws and their gradients.

A gradient's magnitude is about the inverse of the local scale. So its logarithm is
regressed on the one or two coordinates that explain it best.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..mcmc import _local_scales
from ..mcmc._arrays import matmul, varying_like
from ..mcmc._local_scales import LocalScales

# The search compares every pair of coordinates.
MAX_SIZE = 1000
# The mean and variance of the log magnitude of a standard normal variable.
_LOG_MEAN, _NOISE = -0.635, jnp.pi**2 / 8
# A parent must explain this much variance of a log scale, on top of what chance would.
_LEAST_EXPLAINED = 0.03
_SIGNIFICANCE = 5.0


def fit(rows: Array, weights: Array) -> LocalScales:
    """`rows` holds draws and gradients. The scales have a mean of 1 over the draws."""
    columns = jnp.stack([rows[0], -_log_magnitude(rows[1])])
    means = matmul(weights, columns)
    x, y = jnp.where(weights[:, None] > 0, columns - means[:, None], 0)
    inverse = jnp.nan_to_num(matmul(weights, x**2) ** -0.5, posinf=0)
    cross = matmul((x * inverse).T * weights, y)
    cross *= 1 - jnp.eye(len(cross), dtype=cross.dtype)
    # Most models have no such coordinates, and are spared the rest of the work.
    return jax.lax.cond(
        jnp.max(cross**2) > _LEAST_EXPLAINED + _chance(weights, len(cross)),
        lambda: varying_like(_fit_children(x, y, means, inverse, cross, weights), rows),
        lambda: varying_like(_local_scales.constant(means[0]), rows),
    )


def _fit_children(
    x: Array, y: Array, means: Array, inverse: Array, cross: Array, weights: Array
) -> LocalScales:
    """Predict the log scales `y` from the draws `x`, both centred on their `means`."""
    parents, slopes = _choose_parents(x * inverse, cross, weights)
    slopes *= inverse[parents]
    scales = _local_scales.constant(means[0])._replace(parents=parents, slopes=slopes)
    line = _local_scales.predict(scales, x)
    gain, cap, deviation = _fit_cap(line, y, weights)
    wide = jnp.exp(gain * jnp.minimum(line, cap))

    # A neck is followed well past the draws. Wide regions are not, since a scale that
    # is too large there slows every coordinate.
    low, high = gain * jnp.min(line, axis=0), gain * jnp.max(line, axis=0)
    intercept = -gain * _local_scales.predict(scales, means[0])
    levels = jnp.stack([intercept, 2 * low - high, jnp.minimum(gain * cap, high + 1)])
    numbers = jnp.vstack([gain * slopes, levels - jnp.log(matmul(weights, wide))])

    is_child = jnp.all(jnp.isfinite(numbers), axis=0) & (gain > 0)
    tie = _log_spread(x, wide, weights) - means[1] - 2 * _LOG_MEAN
    is_child &= _pays(tie, deviation, is_child, parents[0])
    numbers = jnp.where(is_child, numbers, 0)
    return LocalScales(parents, numbers[:2], *numbers[2:])


def _chance(weights: Array, size: int) -> Array:
    """A bound on the variance that an unrelated coordinate appears to explain."""
    return _SIGNIFICANCE * _NOISE * math.log(size) * jnp.max(weights)


def _choose_parents(x: Array, cross: Array, weights: Array) -> tuple[Array, Array]:
    """Forward selection among standardised draws. Matrices have axes (parent, child)."""
    chance = _chance(weights, len(cross))
    least = _LEAST_EXPLAINED + chance
    # A coordinate that could be either takes the role with the stronger evidence.
    as_child, as_parent = jnp.max(cross**2, axis=0), jnp.max(cross**2, axis=1)
    is_child = as_child > jnp.maximum(least, as_parent)
    cross = jnp.where(is_child[:, None], 0, cross)

    first, alone = _best(cross**2, cross)
    overlap = matmul(x.T * weights, x[:, first])
    room = 1 - overlap**2
    added = jnp.where(~is_child[:, None] & (room > 0.05), cross - overlap * alone, 0)
    room = jnp.maximum(room, 0.05)
    second, (slope, shared, explained) = _best(
        added**2 / room, jnp.stack([added / room, overlap, added**2 / room])
    )
    slope = jnp.where(explained > chance / 2, slope, 0)
    parents = jnp.stack([first, second])
    slopes = jnp.stack([alone - shared * slope, slope])
    return parents, jnp.where(is_child & (alone**2 > least), slopes, 0)


def _fit_cap(line: Array, y: Array, weights: Array) -> Array:
    """Fit `gain * min(line, cap)`: the data bound a scale however wide its prior is.

    Gives the gain, the cap and the deviation of the fitted values.
    """
    # No cap, then -1 to 1.5 deviations. A constant array here would break the enclosing
    # branch under vmap within shard_map.
    index = jnp.arange(7, dtype=y.dtype)[:, None]
    caps = jnp.where(index == 0, jnp.inf, (index - 3) / 2)
    caps *= jnp.sqrt(matmul(weights, line**2))
    capped = jnp.minimum(line, caps[:, None])
    mean, square, cross = matmul(weights, jnp.stack([capped, capped**2, capped * y]))
    gains = cross / jnp.maximum(square - mean**2, 1e-3 * square[0])
    penalty = jnp.where(jnp.isinf(caps), 0, 2 * _NOISE * jnp.max(weights))
    explained = gains * cross
    return _best(explained - penalty, jnp.stack([gains, caps, jnp.sqrt(explained)]))[1]


def _log_spread(x: Array, wide: Array, weights: Array) -> Array:
    """The mean log distance from the centre, which the narrowest draws locate best."""
    total, moment = matmul(weights, jnp.stack([wide**-2, x * wide**-2]))
    return matmul(weights, _log_magnitude(x - moment / total))


def _pays(tie: Array, deviation: Array, is_child: Array, parent: Array) -> Array:
    """Weigh the variation of a scale against the correlation that following it disturbs.

    `tie` is the log of a coordinate's spread over its spread given all others. Errors in
    local scales are magnified by that ratio. Children of one parent are judged together,
    since to rescale only some of a correlated group is worse than all or none.
    """
    excess = jnp.where(is_child, tie - 0.5 - 1.75 * deviation, 0)
    of_group = jnp.zeros_like(excess).at[parent].add(excess)[parent]
    return (of_group < 0) & (excess < 1.5)


def _log_magnitude(values: Array) -> Array:
    logs = jnp.log(jnp.abs(values))
    return jnp.where(jnp.isfinite(logs), logs, 0)


def _best(scores: Array, values: Array) -> tuple[Array, Array]:
    """Give the row of each column's highest score, and the values in that row."""
    row = jnp.argmax(scores, axis=0).astype(jnp.int32)
    return row, values[..., row, jnp.arange(len(row))]
