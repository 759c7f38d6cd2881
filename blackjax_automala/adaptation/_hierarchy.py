"""Find the coordinates whose scale follows others, from draws and their gradients.

A gradient's magnitude is about the inverse of the local scale. So its logarithm is
regressed on the one or two coordinates that explain it best.
"""

import math

from jax import Array

from ..mcmc import _local_scales
from ..mcmc._arrays import matmul, namespace
from ..mcmc._local_scales import LocalScales
from ._control import branch, sum_by_group
from ._estimators import LOG_MAGNITUDE_MEAN, LOG_MAGNITUDE_VARIANCE, log_magnitude

# The search compares every pair of coordinates.
MAX_SIZE = 1000
# A parent must explain this much variance of a log scale, on top of what chance would.
_LEAST_EXPLAINED = 0.03
_SIGNIFICANCE = 5.0
# A scale that is this many deviations below its mean at both ends of the child's range
# marks a curved ridge. Taken for a neck, its arms would be all but frozen.
_RIDGE_ENDS = -0.25


def fit(rows: Array, weights: Array) -> LocalScales:
    """`rows` holds draws and gradients. The scales have a mean of 1 over the draws."""
    xp = namespace(rows)
    columns = xp.stack([rows[0], -log_magnitude(rows[1])])
    means = matmul(weights, columns)
    x, y = xp.where(weights[:, None] > 0, columns - means[:, None], 0)
    inverse = xp.nan_to_num(matmul(weights, x**2) ** -0.5, posinf=0)
    cross = matmul((x * inverse).T * weights, y)
    cross *= 1 - xp.eye(len(cross), dtype=cross.dtype)
    # Most models have no such coordinates, and are spared the rest of the work.
    return branch(
        xp.max(cross**2) > _LEAST_EXPLAINED + _chance(weights, len(cross)),
        lambda: _fit_children(x, y, means, inverse, cross, weights),
        lambda: _local_scales.constant(means[0]),
        rows,
    )


def _fit_children(
    x: Array, y: Array, means: Array, inverse: Array, cross: Array, weights: Array
) -> LocalScales:
    """Predict the log scales `y` from the draws `x`, both centred on their `means`."""
    xp = namespace(x)
    parents, slopes = _choose_parents(x * inverse, cross, weights)
    slopes *= inverse[parents]
    scales = _local_scales.constant(means[0])._replace(parents=parents, slopes=slopes)
    line = _local_scales.predict(scales, x)
    gain, cap, deviation = _fit_cap(line, y, weights)
    log_wide = gain * xp.minimum(line, cap)
    wide = xp.exp(log_wide)

    # A neck is followed well past the draws. Wide regions are not, since a scale that
    # is too large there slows every coordinate.
    low, high = gain * xp.min(line, axis=0), gain * xp.max(line, axis=0)
    intercept = -gain * _local_scales.predict(scales, means[0])
    levels = xp.stack([intercept, 2 * low - high, xp.minimum(gain * cap, high + 1)])
    numbers = xp.vstack([gain * slopes, levels - xp.log(matmul(weights, wide))])

    is_child = xp.all(xp.isfinite(numbers), axis=0) & (gain > 0)
    tie = _log_spread(x, wide, weights) - means[1] - 2 * LOG_MAGNITUDE_MEAN
    ends = _width_at_ends(x, log_wide, weights) / deviation
    is_child &= _pays(tie, deviation, is_child, parents[0]) & (
        sum_by_group(xp.where(is_child, ends - _RIDGE_ENDS, 0), parents[0]) > 0
    )
    numbers = xp.where(is_child, numbers, 0)
    return LocalScales(parents, numbers[:2], *numbers[2:])


def _chance(weights: Array, size: int) -> Array:
    """A bound on the variance that an unrelated coordinate appears to explain."""
    return _SIGNIFICANCE * LOG_MAGNITUDE_VARIANCE * math.log(size) * weights.max()


def _choose_parents(x: Array, cross: Array, weights: Array) -> tuple[Array, Array]:
    """Forward selection among standardised draws. Matrices have axes (parent, child)."""
    xp = namespace(x)
    chance = _chance(weights, len(cross))
    least = _LEAST_EXPLAINED + chance
    # A coordinate that could be either takes the role with the stronger evidence.
    as_child, as_parent = xp.max(cross**2, axis=0), xp.max(cross**2, axis=1)
    is_child = as_child > xp.maximum(least, as_parent)
    cross = xp.where(is_child[:, None], 0, cross)

    first, alone = _best(cross**2, cross)
    overlap = matmul(x.T * weights, x[:, first])
    room = 1 - overlap**2
    added = xp.where(~is_child[:, None] & (room > 0.05), cross - overlap * alone, 0)
    room = xp.maximum(room, 0.05)
    second, (slope, shared, explained) = _best(
        added**2 / room, xp.stack([added / room, overlap, added**2 / room])
    )
    slope = xp.where(explained > chance / 2, slope, 0)
    parents = xp.stack([first, second])
    slopes = xp.stack([alone - shared * slope, slope])
    return parents, xp.where(is_child & (alone**2 > least), slopes, 0)


def _fit_cap(line: Array, y: Array, weights: Array) -> Array:
    """Fit `gain * min(line, cap)`: the data bound a scale however wide its prior is.

    Gives the gain, the cap and the deviation of the fitted values.
    """
    xp = namespace(line)
    # No cap, then -1 to 1.5 deviations. A constant array here would break the enclosing
    # branch under vmap within shard_map.
    index = xp.arange(7, dtype=y.dtype)[:, None]
    caps = xp.where(index == 0, xp.inf, (index - 3) / 2)
    caps = caps * xp.sqrt(matmul(weights, line**2))
    capped = xp.minimum(line, caps[:, None])
    mean, square, cross = matmul(weights, xp.stack([capped, capped**2, capped * y]))
    gains = cross / xp.maximum(square - mean**2, 1e-3 * square[0])
    penalty = xp.where(xp.isinf(caps), 0, 2 * LOG_MAGNITUDE_VARIANCE * xp.max(weights))
    explained = gains * cross
    return _best(explained - penalty, xp.stack([gains, caps, xp.sqrt(explained)]))[1]


def _log_spread(x: Array, wide: Array, weights: Array) -> Array:
    """The mean log distance from the centre, which the narrowest draws locate best."""
    xp = namespace(x)
    total, moment = matmul(weights, xp.stack([wide**-2, x * wide**-2]))
    return matmul(weights, log_magnitude(x - moment / total))


def _width_at_ends(x: Array, log_wide: Array, weights: Array) -> Array:
    """The log scale, less its mean, at the wider end of each coordinate's range."""
    xp = namespace(x)
    sides = xp.maximum(xp.stack([x, -x]), 0) ** 2
    at_ends = matmul(weights, sides * log_wide) / matmul(weights, sides)
    return xp.max(at_ends, axis=0) - matmul(weights, log_wide)


def _pays(tie: Array, deviation: Array, is_child: Array, parent: Array) -> Array:
    """Weigh the variation of a scale against the correlation that following it disturbs.

    `tie` is the log of a coordinate's spread over its spread given all others. Errors in
    local scales are magnified by that ratio. Children of one parent are judged together,
    since to rescale only some of a correlated group is worse than all or none.
    """
    xp = namespace(tie)
    excess = xp.where(is_child, tie - 0.5 - 1.75 * deviation, 0)
    of_group = sum_by_group(excess, parent)
    return (of_group < 0) & (excess < 1.5)


def _best(scores: Array, values: Array) -> tuple[Array, Array]:
    """Give the row of each column's highest score, and the values in that row."""
    xp = namespace(scores)
    row = xp.argmax(scores, axis=0).astype(xp.int32)
    return row, values[..., row, xp.arange(len(row))]
