"""Find an improper posterior, by following the density along rays out of the draws.

If the integral along a line through a typical draw is infinite, so is the whole integral.
Draws that have merely gone far prove nothing: heavy tails, funnels and wide priors send
them there too, but each of those falls somewhere along the ray.
"""

from collections.abc import Iterator

import numpy as np

from ._probes import Probes

# No ray is tried until some coordinate is this far from the origin.
_FAR = 10.0
# A coordinate is loose if x * gradient, which averages -1 on a proper posterior, never
# goes below this.
_LEAST_PULL = -0.01
_MAX_SINGLE_RAYS, _MAX_RIDGE_SIZE = 3, 32
# Along a ridge, the gradient varies by less than this share of what it does across.
_RIDGE_RATIO = 1e-3
# Rounding takes a ray off its ridge after this many widths.
_RIDGE_LENGTH = 1e10
# A ray grows slowly while `exp` of its coordinates is finite, and then quickly.
_SLOW_GROWTH, _FAST_GROWTH, _EXP_RANGE = 1.25, 30.0, 1000.0
_FALL = 2.0  # of the log density, which ends a ray
_LEVEL = 0.05  # a fall below this, over the outer half of a ray, is none
# Beyond this share of -log(epsilon), a constrained value is within rounding of its bound.
_SATURATION = 0.6
_EDGE_TOLERANCE, _NUM_BISECTIONS = 0.02, 6


def unbounded_coordinates(
    positions: np.ndarray, gradients: np.ndarray, probes: Probes
) -> np.ndarray:
    """The coordinates along which the density never falls; none if it seems proper.

    The arrays have the axes (chain, draw, coordinate), in the model's coordinates.
    """
    found = np.zeros(positions.shape[2], bool)
    if not np.abs(positions).max(initial=0) > _FAR:
        return np.flatnonzero(found)
    x = np.asarray(positions, np.float64)
    g = np.nan_to_num(np.asarray(gradients, np.float64), posinf=0, neginf=0)
    longest = np.finfo(_float_type(probes.precision)).max ** 0.4
    with np.errstate(all="ignore"):
        for start, direction, length in _rays(x, g, min(float(longest), 1e30)):
            is_involved = np.abs(direction) > _RIDGE_RATIO * np.abs(direction).max()
            is_new = not found[is_involved].any()
            if is_new and _never_falls(start, direction, length, probes):
                found |= is_involved
    return np.flatnonzero(found)


def is_float_edge(value: float, is_constrained: bool, precision: float) -> bool:
    """Tell whether a density that ends at this coordinate does so for want of digits.

    A bare density does not say which coordinates it transforms. Its edge has to lie where
    a logistic function rounds to 1, or where `exp` or its square leaves the range.
    """
    limits = np.finfo(_float_type(precision))
    digits = -np.log(float(limits.eps))
    if is_constrained:
        return bool(abs(value) > _SATURATION * digits)
    ends = np.abs(np.log([limits.max, limits.tiny, limits.smallest_subnormal]))
    edges = np.array([digits + np.log(2), *ends, *ends / 2], float)
    return bool(np.any(np.abs(abs(value) / edges - 1) < _EDGE_TOLERANCE))


def find_edge(inside: np.ndarray, outside: np.ndarray, probes: Probes) -> np.ndarray:
    """Bisect for the point at which the log density ceases to be finite."""
    for _ in range(_NUM_BISECTIONS):
        middle = (inside + outside) / 2
        if np.isfinite(probes(middle)[0]):
            inside = middle
        else:
            outside = middle
    return outside


def _float_type(precision: float) -> type:
    return np.float64 if precision < np.finfo(np.float32).eps / 2 else np.float32


def _rays(
    x: np.ndarray, g: np.ndarray, longest: float
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Each ray's start, its direction, and how far it has to be followed.

    They run along all loose coordinates at once, as a separated regression needs, along
    single ones, and along a ridge, as parameters that only enter by their sum make.
    """
    last = x[:, -1]
    is_loose = (np.abs(last) > _FAR) & np.all(x * g > _LEAST_PULL, axis=1)
    distances = np.abs(last) * is_loose
    chain = int(np.argmax(distances.max(axis=1)))
    if is_loose[chain].sum() > 1:
        yield last[chain], last[chain] * is_loose[chain], longest
    for index in np.argsort(-distances.max(axis=0))[:_MAX_SINGLE_RAYS]:
        if is_loose[:, index].any():
            start = last[np.argmax(distances[:, index])]
            yield start, start * (np.arange(len(start)) == index), longest

    rows, slopes = np.concatenate(x), np.concatenate(g)
    is_far = np.abs(rows).max(axis=0) > _FAR
    count = min(_MAX_RIDGE_SIZE, len(rows) // 4, is_far.sum())
    chosen = np.argsort(-np.ptp(rows, axis=0) * is_far)[:count]
    slopes = slopes[:, chosen] - slopes[:, chosen].mean(axis=0)
    if count < 2 or not np.isfinite(np.vdot(slopes, slopes)) or not slopes.any():
        return
    _, singular, vectors = np.linalg.svd(slopes, full_matrices=False)
    level = vectors[singular <= min(_RIDGE_RATIO * singular[0], 1e3 * singular[-1])]
    # The nearest of the far chains has the most room before rounding spoils the density.
    along = np.abs(last[:, chosen] @ level.T @ level).max(axis=1)
    if np.any(along > _FAR):
        start = last[np.argmin(np.where(along > _FAR, along, np.inf))]
        direction = np.zeros_like(start)
        direction[chosen] = level.T @ level @ start[chosen]
        yield start, direction, _RIDGE_LENGTH * len(rows) ** 0.5 / singular[0]


def _never_falls(
    start: np.ndarray, direction: np.ndarray, length: float, probes: Probes
) -> bool:
    """Go outward step by step, so that a proper model is never probed far from its mass."""

    def at(factor: float | np.ndarray) -> np.ndarray:
        return start + np.multiply.outer(factor - 1, direction)

    distance, factor = np.abs(direction).max(), 1.0
    highest = float(probes(start)[0])
    while True:
        is_near = factor * distance < _EXP_RANGE
        last, factor = factor, factor * (_SLOW_GROWTH if is_near else _FAST_GROWTH)
        value, gradient = probes(at(factor))
        if not value > highest - _FALL:
            break
        if factor * distance > length:
            return True
        highest = max(highest, float(value))

    # The density has fallen, or its arithmetic has broken down.
    if np.isfinite(value):
        step = (factor - last) * direction
        if gradient @ step < (value - highest) / _FAST_GROWTH:
            return False
        end = at(factor)
    else:
        end = find_edge(at(last), at(factor), probes)
    is_at_edge = any(
        is_float_edge(end[i], probes.variables.is_constrained[i], probes.precision)
        for i in np.flatnonzero(np.abs(direction) > distance / 2)
    )
    if not is_at_edge:
        return False
    values = probes(at(last * np.array([0.5, 0.8])))[0]
    return bool(np.isfinite(values).all() and values[1] > values[0] - _LEVEL)
