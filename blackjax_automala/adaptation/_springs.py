"""Two springs as a model of each child's gradient, and their least-squares equations.

With `h` the parents and 1, and `w` and `v` the exponentials of lines in the scale parents,

    gradient = -(a w + b v) (child - bend h[0]^2) + w A.h + sqrt(w) B.h + v C.h

The loss is the Fisher divergence of the rescaled child from a standard normal: the mean
square of the error over the precision. Given the slopes of the lines, it is convex.
"""

from typing import NamedTuple

import numpy as np

from ..mcmc._reparameterization import LOG_PRECISION_LIMIT
from ._family import Family

# A child's coefficients. The slopes are the first spring's on both scale parents, and the
# second's on the second. Then come A, B and C for the constant, and for each slot in turn.
SLOPES, STIFFNESS, OWN, BEND = slice(3), slice(3, 5), slice(5, 7), 7
PRIOR, CROSS, DATA = (slice(first, None, 3) for first in (8, 9, 10))
_MEANS = slice(8, None)
_CHILDREN_AT_ONCE = 32
_LEAST_LOSS = 1e-13
# A stiffness keeps this share in one step at least, so that it stays positive.
_LEAST_KEPT = 0.02


class Equations(NamedTuple):
    """Near `now`, a step `s` gives the loss `loss + 2 slope.s + s.curvature.s`."""

    now: np.ndarray
    loss: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def loss_at(self, coefficients: np.ndarray) -> np.ndarray:
        step = coefficients - self.now
        bent = (self.curvature @ step[..., None])[..., 0]
        loss = self.loss + np.vecdot(step, 2 * self.slope + bent)
        # Rounding rules a step that is far too long.
        return np.where(
            loss > -1e-6 * self.loss - 1e-9, np.maximum(loss, _LEAST_LOSS), np.inf
        )


class Solution(NamedTuple):
    coefficients: np.ndarray
    # How they follow a change in the slopes, with the axes (child, coefficient, slope).
    response: np.ndarray
    variances: np.ndarray  # of the coefficients asked for, at a loss of 1 in one row


def num_coefficients(family: Family) -> int:
    return _MEANS.start + 3 * (family.offsets.shape[1] + 1)


def linearise(family: Family, now: np.ndarray, is_rough: bool = False) -> Equations:
    """If the coefficients are rough, they set only the weights of the rows."""
    size, width = now.shape
    gram = np.empty((size, width + 1, width + 1))
    for first in range(0, size, _CHILDREN_AT_ONCE):
        some = slice(first, first + _CHILDREN_AT_ONCE)
        columns = _columns(family.where(some), now[some], is_rough)
        np.matmul(columns, columns.mT, out=gram[some])
    gram /= family.values.shape[1]
    is_lost = ~np.isfinite(gram.trace(axis1=1, axis2=2))
    gram[is_lost] = 0
    gram[is_lost, -1, -1] = 1e6
    return Equations(now, gram[:, -1, -1], gram[:, -1, :-1], gram[:, :-1, :-1])


def solve(
    equations: Equations,
    is_zero: np.ndarray,
    mean: np.ndarray | None = None,
    asked: slice = slice(0),
) -> Solution:
    """Keep the slopes, and hold what `is_zero` at zero. `mean` ties `A` to `a` times it."""
    now, loss, slope, curvature = equations
    is_zero = np.broadcast_to(is_zero, now.shape)
    start, is_free = np.where(is_zero, 0, now), ~is_zero
    start[:, SLOPES], is_free[:, SLOPES] = now[:, SLOPES], False
    index, first = np.arange(now.shape[1]), STIFFNESS.start
    if mean is not None:
        start[:, PRIOR], is_free[:, PRIOR] = now[:, first, None] * mean, False
    slope = slope + (curvature @ (start - now)[..., None])[..., 0]

    # A weak prior of zero, in units of the loss so that an exact fit stays exact.
    ridge = 1e-4 * np.minimum(loss, 1) / now[:, STIFFNESS].sum(axis=1) ** 2
    ridge = ridge[:, None] * (is_free & (index >= STIFFNESS.stop))
    slope, curvature = slope + ridge * start, curvature.copy()
    curvature[:, index, index] += ridge
    if mean is not None:
        slope[:, first] += np.vecdot(slope[:, PRIOR], mean)
        curvature[:, first] += (mean[:, None] @ curvature[:, PRIOR])[:, 0]
        curvature[..., first] += (curvature[..., PRIOR] @ mean[..., None])[..., 0]
    units = np.broadcast_to(np.eye(len(index))[:, asked], curvature[..., asked].shape)
    sides = np.concatenate([slope[..., None], curvature[..., SLOPES], units], axis=2)
    found = _solve_free(curvature, sides, is_free)

    least = np.zeros_like(now)
    least[:, STIFFNESS] = (_LEAST_KEPT - 1) * now[:, STIFFNESS]
    is_bound = np.zeros_like(is_free)
    for _ in range(2):
        is_low = found[:, STIFFNESS, 0] > -least[:, STIFFNESS]
        if not (some := np.flatnonzero(is_low.any(axis=1))).size:
            break
        is_bound[:, STIFFNESS] |= is_low
        forced, moved = (least * is_bound)[some], sides[some]
        moved[..., 0] += (curvature[some] @ forced[..., None])[..., 0]
        found[some] = _solve_free(curvature[some], moved, (is_free & ~is_bound)[some])
        found[some, :, 0] -= forced

    steps = -found[..., :4]
    steps[:, SLOPES, 1:] = np.eye(3)
    if mean is not None:
        steps[:, PRIOR] = steps[:, first, None] * mean[..., None]
    variances = np.diagonal(found[:, asked, 4:], axis1=1, axis2=2)
    return Solution(start + steps[..., 0], steps[..., 1:], variances)


def with_slopes(solution: Solution, slopes: np.ndarray) -> np.ndarray:
    """Move the slopes, and the other coefficients with them."""
    now = solution.coefficients
    moved = now + (solution.response @ (slopes - now[:, SLOPES])[..., None])[..., 0]
    moved[:, STIFFNESS] = np.maximum(moved[:, STIFFNESS], 0.2 * now[:, STIFFNESS])
    return moved


def _solve_free(
    matrix: np.ndarray, sides: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """Give zero for the other unknowns, and for those that have no effect."""
    found, used = np.zeros_like(sides), np.flatnonzero(is_free.any(axis=0))
    matrix, index = matrix[:, used[:, None], used], np.arange(len(used))
    diagonal = matrix[:, index, index]
    scale = np.where(is_free[:, used] & (diagonal > 0), diagonal**-0.5, 0)[..., None]
    matrix *= scale * scale.mT
    matrix[:, index, index] = 1 + 1e-13
    matrix[~np.isfinite(matrix.sum(axis=(1, 2)))] = np.eye(len(used))
    found[:, used] = scale * np.linalg.solve(matrix, scale * sides[:, used])
    return found


def _columns(family: Family, now: np.ndarray, is_rough: bool) -> np.ndarray:
    """The derivatives of the weighted errors by each coefficient, and then the errors."""
    offsets, (size, width) = family.offsets, now.shape
    first, second, slopes = offsets[:, 0], offsets[:, 1], now[:, SLOPES].T[..., None]
    w, v = (
        np.exp(np.clip(line, -LOG_PRECISION_LIMIT, LOG_PRECISION_LIMIT))
        for line in (slopes[0] * first + slopes[1] * second, slopes[2] * second)
    )
    a, b = now[:, STIFFNESS].T[..., None]
    root = np.sqrt(a * w + b * v)
    columns = np.empty((size, width + 1, offsets.shape[2]))
    blocks = [columns[:, :-1][:, block] for block in (PRIOR, CROSS, DATA)]
    for block, weight in zip(blocks, (w, np.sqrt(w), v), strict=True):
        block[:, 0] = -weight / root
        np.multiply(block[:, :1], offsets, out=block[:, 1:])
    prior, cross, data = (
        (now[:, None, part] @ block)[:, 0]
        for part, block in zip((PRIOR, CROSS, DATA), blocks, strict=True)
    )
    columns[:, OWN] = blocks[2][:, :1] * family.own_terms
    data += (now[:, None, OWN] @ columns[:, OWN])[:, 0]
    columns[:, BEND] = -root * first**2
    x = family.values - now[:, BEND, None] * first**2
    columns[:, -1] = errors = family.gradients / root + root * x + prior + cross + data
    if not is_rough:
        x -= errors / (2 * root)
    columns[:, STIFFNESS] = np.stack([w, v], axis=1) * (x / root)[:, None]
    by_a, by_b = columns[:, STIFFNESS].swapaxes(0, 1)
    columns[:, :2] = offsets[:, :2] * (a * by_a + prior + cross / 2)[:, None]
    columns[:, 2] = second * (b * by_b + data)
    return columns
