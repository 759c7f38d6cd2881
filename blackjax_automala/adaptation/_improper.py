"""Find an improper posterior, by following the density along rays out of the draws.

If the integral along a line through a typical draw is infinite, so is the whole integral.
Draws that have merely gone far prove nothing: heavy tails, funnels and wide priors send
them there too, but each of those falls somewhere along the ray.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..mcmc._kernel import Tuning
from ..mcmc._step import Record
from ._opening import typical_change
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
_LONGEST = 1e30
_SHARE_OF_EXPONENTS = 0.4  # of a type's range; a ray's square then stays finite
_DRAWS_PER_COORDINATE = 4  # of a ridge
# A ray grows slowly while `exp` of its coordinates is finite, and then quickly.
_SLOW_GROWTH, _FAST_GROWTH, _EXP_RANGE = 1.25, 30.0, 1000.0
_FALL = 2.0  # of the log density, which ends a ray
# Between these shares of a ray's length, a fall below this is none.
_OUTER_HALF, _LEVEL = np.array([0.45, 0.75]), 0.05
# Beyond this share of -log(epsilon), a constrained value is within rounding of its bound.
_SATURATION = 0.6
# At the first share, its `exp` swamps other terms. Short of the second share of that,
# rounding is too small to end a ray.
_FADING, _NEARLY = 0.95, 0.8
_WALK = np.linspace(-1.5, 1.5, 13)
_EDGE_TOLERANCE, _NUM_BISECTIONS = 0.02, 6


class _Ray(NamedTuple):
    start: np.ndarray
    direction: np.ndarray  # the part of the start that grows
    length: float  # how far it has to be followed
    density: Probes  # in the coordinates in which the ray is straight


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
    with np.errstate(all="ignore"):
        for rays in (_loose_rays, _ridge_rays, _funnel_rays):
            for ray in rays(x, g, probes):
                sizes = np.abs(ray.direction)
                is_involved = sizes > _RIDGE_RATIO * sizes.max()
                if not found[is_involved].any() and _never_falls(ray):
                    found |= is_involved
    return np.flatnonzero(found)


def unbounded_in_warmup(record: Record, probes: Probes) -> np.ndarray:
    """Leave out chains far below the best, which may yet climb or be restarted.

    If one stays on its plateau, the checks of the draws follow its rays.
    """
    heights = record.statistics.logdensity.mean(axis=1)
    is_low = heights < heights.max() - typical_change(record.positions.shape[2])
    return unbounded_coordinates(
        record.positions[~is_low], record.gradients[~is_low], probes
    )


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


def roughness(
    point: np.ndarray, direction: np.ndarray, probes: Probes
) -> tuple[float, float]:
    """Walk past `point`, and measure the changes that the gradients do not explain.

    A narrow peak spoils two steps at most, so this gives the third largest change. It also
    gives the highest log density on the way.
    """
    values, gradients = probes(point + np.outer(_WALK, direction))
    slopes = gradients @ direction * (_WALK[1] - _WALK[0])
    # Where the density is smooth, a step's change lies between what its ends imply.
    changes, implied = np.diff(values), (slopes[1:] + slopes[:-1]) / 2
    jumps = np.abs(changes - implied) - np.abs(np.diff(slopes)) / 2
    jumps -= np.abs(values[1:]) * probes.precision**0.5
    return float(np.sort(np.where(np.isfinite(jumps), jumps, 0))[-3]), values.max()


def fading_point(precision: float) -> float:
    """A sum with `exp` of this keeps only a digit or so of its other terms."""
    return float(-_FADING * np.log(precision))


def _float_type(precision: float) -> type:
    return np.float64 if precision < np.finfo(np.float32).eps / 2 else np.float32


def _loose_rays(x: np.ndarray, g: np.ndarray, probes: Probes) -> Iterator[_Ray]:
    """Along all loose coordinates at once, as a separated regression needs, and singly."""
    last, limits = x[:, -1], np.finfo(_float_type(probes.precision))
    length = min(float(limits.max) ** _SHARE_OF_EXPONENTS, _LONGEST)
    is_loose = (np.abs(last) > _FAR) & np.all(x * g > _LEAST_PULL, axis=1)
    chain = np.argmax(np.max(np.abs(last) * is_loose, axis=1))
    if is_loose[chain].sum() > 1:
        yield _Ray(last[chain], last[chain] * is_loose[chain], length, probes)
    # Where a value saturates, its gradient may be noise. Such a ray starts further in.
    is_saturated = np.abs(last) > -_SATURATION * np.log(limits.eps)
    is_saturated &= probes.variables.is_constrained
    distances = np.abs(last) * (is_loose | is_saturated)
    for index in np.argsort(-distances.max(axis=0))[:_MAX_SINGLE_RAYS]:
        chain = np.argmax(distances[:, index])
        if distances[chain, index]:
            start = last[chain].copy()
            if not is_loose[chain, index]:
                start[index] = np.copysign(_FAR, start[index])
            yield _Ray(start, start * (np.arange(len(start)) == index), length, probes)


def _ridge_rays(x: np.ndarray, g: np.ndarray, probes: Probes) -> Iterator[_Ray]:
    """Along a direction in which the gradient never changes, as when only a sum counts."""
    rows, slopes = np.concatenate(x), np.concatenate(g)
    ranges = np.ptp(rows, axis=0) * (np.abs(rows).max(axis=0) > _FAR)
    is_far = np.abs(rows[:, np.argmax(ranges)]) > _FAR
    count = min(
        _MAX_RIDGE_SIZE,
        int(is_far.sum()) // _DRAWS_PER_COORDINATE,
        int(np.sum(ranges > 0)),
    )
    if count < 2:
        return
    rows, chosen = rows[is_far], np.argsort(-ranges)[:count]
    slopes = slopes[is_far][:, chosen]
    slopes -= slopes.mean(axis=0)
    if not 0 < np.vdot(slopes, slopes) < np.inf:
        return
    _, singular, vectors = np.linalg.svd(slopes, full_matrices=False)
    is_level = singular <= min(_RIDGE_RATIO * singular[0], singular[-1] / _RIDGE_RATIO)
    along = rows[:, chosen] @ vectors[is_level].T @ vectors[is_level]
    distances = np.abs(along).max(axis=1)
    if np.any(distances > _FAR):
        # The nearest of the far draws has most room before rounding spoils the density.
        row = np.argmin(np.where(distances > _FAR, distances, np.inf))
        direction = np.zeros(rows.shape[1])
        direction[chosen] = along[row]
        width = len(rows) ** 0.5 / singular[0]
        length = distances[row] * _FAR + _RIDGE_LENGTH * width
        yield _Ray(rows[row], direction, length, probes)


def _funnel_rays(x: np.ndarray, g: np.ndarray, probes: Probes) -> Iterator[_Ray]:
    """Along a far log scale, with the effects that it scales held in proportion to it.

    In a funnel's neck the effects have huge gradients, and in its mouth huge values.
    """
    for row, slopes in zip(x[:_MAX_SINGLE_RAYS, -1], g[:, -1], strict=False):
        is_neck = np.abs(slopes).max() > np.abs(row).max()
        sizes = np.abs(slopes if is_neck else row)
        is_effect = sizes > sizes.max() ** 0.5
        distances = np.abs(row) * (~is_effect & (np.abs(row) < _EXP_RANGE))
        if distances[scale := np.argmax(distances)] <= _FAR or not is_effect.any():
            continue
        # The coordinate is the log of a deviation, a variance, or the inverse of either.
        power = np.round(2 * np.log(sizes.max()) / row[scale]) / (-2 if is_neck else 2)
        if abs(power) not in (0.5, 1):
            continue
        effects, centre = np.flatnonzero(is_effect), 0.0
        if is_neck and np.abs(row[effects]).max() > sizes.max() ** -0.5:
            effects, centre = (
                effects[1:],
                row[effects[0]],
            )  # they close in on each other
        density = partial(_rescaled, probes, row[scale], scale, effects, centre, power)
        direction = row * (np.arange(len(row)) == scale)
        yield _Ray(
            row,
            direction,
            _LONGEST,
            Probes(density, probes.variables, probes.precision),
        )


def _rescaled(
    probes: Probes,
    origin: float,
    scale: np.intp,
    effects: np.ndarray,
    centre: float,
    power: float,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The density with the effects non-centred. Only the scale's gradient is mapped."""
    x, log_factor = rows.copy(), power * (rows[:, scale] - origin)
    offsets = (rows[:, effects] - centre) * np.exp(log_factor)[:, None]
    x[:, effects] = centre + offsets
    values, gradients = probes(x)
    gradients = gradients.copy()
    gradients[:, scale] += power * np.sum(1 + offsets * gradients[:, effects], axis=1)
    return values + len(effects) * log_factor, gradients


def _never_falls(ray: _Ray) -> bool:
    """Go outward step by step, so that a proper model is not probed far from its mass."""
    start, direction, length, probes = ray

    def at(factor: float | np.ndarray) -> np.ndarray:
        return start + np.multiply.outer(factor - 1, direction)

    distance, factor = np.abs(direction).max(), 1.0
    highest = float(probes(start)[0])
    while True:
        is_near = factor * distance < _EXP_RANGE
        last, factor = factor, factor * (_SLOW_GROWTH if is_near else _FAST_GROWTH)
        value = probes(at(factor))[0]
        if not value > highest - _FALL:
            break
        if factor * distance > length:
            return True
        highest = max(highest, float(value))

    # The density has fallen, or its arithmetic has broken down.
    end = at(factor)
    if not np.isfinite(value):
        end = find_edge(at(last), end, probes)
        if probes((at(last) + end) / 2)[0] < highest - _FALL:
            return False
    is_at_edge = any(
        is_float_edge(end[i], probes.variables.is_constrained[i], probes.precision)
        for i in np.flatnonzero(np.abs(direction) > distance / 2)
    )
    if not is_at_edge:
        return False
    # Terms that are lost altogether leave a smooth density, but they fade roughly.
    unit, fading = direction / distance, fading_point(probes.precision) / distance
    if 1 < fading < factor and roughness(at(fading), unit, probes)[0] > _LEVEL:
        last = fading
    elif np.isfinite(value) and (
        factor < _NEARLY * fading or roughness(end, unit, probes)[0] <= _LEVEL
    ):
        return False
    values, gradients = probes(at(last * _OUTER_HALF))
    is_level = np.isfinite(values).all() and values[1] > values[0] - _LEVEL
    slopes = gradients @ direction * last * np.ptp(_OUTER_HALF)
    # A wide prior has hardly begun to fall where `exp` overflows, but its slope is falling.
    rise, bend = values[1] - values[0], slopes[0] - slopes[1]
    is_parabola = abs(rise - slopes.mean()) < _LEVEL * bend
    return bool(is_level and not (is_parabola or slopes[1] < rise < slopes[0] < 0))


def tuning_for_improper_posterior(tuning: Tuning) -> Tuning:
    """Its draws mean nothing, so they take one leapfrog step each."""
    return tuning._replace(
        num_integration_steps=np.ones_like(tuning.num_integration_steps)
    )
