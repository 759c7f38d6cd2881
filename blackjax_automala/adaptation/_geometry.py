"""autoHMC's metric, fitted to recent draws and gradients and checked on held-out ones."""

import math
from typing import Any, NamedTuple

from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax import Array

from ..mcmc._arrays import matmul, namespace, select
from ..mcmc._metric import Factor
from ._control import for_each, repeat
from ._estimators import (
    LOG_MAGNITUDE_VARIANCE,
    assemble,
    fisher_spectrum,
    log_magnitude,
    or_previous,
)

_MAX_DENSE_SIZE = 100
_MAX_LOW_RANK_SIZE = 5000
_RANK = 16
# On a straight slope the gradient has no spread, and this share of it stands in.
_LEAST_BEND = 1e-3
_NEARLY_NORMAL = 1.5
_THRESHOLDS = (math.inf, 3.2, 1.6, 0.8, 0.4, 0.2, 0.0)


class Geometry(NamedTuple):
    """The metric `S (I + basis diag(values - 1) basis') S`, with `S = diag(scale)`."""

    scale: Array
    basis: Array
    values: Array

    @property
    def is_dense(self) -> bool:
        return len(self.values) == len(self.scale)


class Fit(NamedTuple):
    geometry: Geometry
    extent: Array  # the largest deviation in the metric's units; 1 on a normal target
    is_nearly_normal: Array
    scale_variation: Array  # the largest variance of a coordinate's log local scale
    spreads: Array  # the mean absolute deviation of each coordinate


def diagonal_geometry(scale: Array) -> Geometry:
    xp = namespace(scale)
    size = len(scale)
    rank = (
        size if size <= _MAX_DENSE_SIZE else _RANK if size <= _MAX_LOW_RANK_SIZE else 0
    )
    basis = xp.eye(size, rank, dtype=scale.dtype)
    return Geometry(scale, basis, xp.ones(rank, scale.dtype))


def to_factor(geometry: Geometry) -> Factor:
    xp = namespace(geometry)
    factor = Factor(geometry.scale, xp.array(True))
    stretch = xp.sqrt(geometry.values) - 1
    if geometry.is_dense:
        return factor._replace(dense=matmul(geometry.basis * stretch, geometry.basis.T))
    if stretch.size:
        return factor._replace(basis=geometry.basis, stretch=stretch)
    return factor


def to_inverse_mass_matrix(geometry: Geometry) -> Any:
    if geometry.is_dense:
        return assemble(geometry.scale, geometry.values, geometry.basis)
    if geometry.values.size:
        return LowRankInverseMassMatrix(*geometry)
    return geometry.scale**2


def fit(
    previous: Geometry, rows: Array, local_scale: Array, is_used: Array, is_late: Array
) -> Fit:
    """Fit to the rows marked `is_used`, of which `is_late` marks the later half.

    Here and below, `rows` has the axes (draws or gradients, row, coordinate). Treating
    both in one array halves the code that XLA has to compile.
    """
    xp = namespace(rows)
    subsets = xp.stack([is_used, is_used & is_late, is_used & ~is_late]).astype(
        rows.dtype
    )
    subsets /= xp.maximum(xp.sum(subsets, axis=1, keepdims=True), 1)
    weights = subsets[0]
    variation = _scale_variation(rows[1] * local_scale, weights)
    # Where a local scale is right, this product mirrors the draw as on a normal target.
    rows = xp.stack([rows[0], rows[1] * local_scale**2])
    # Shifting by a used row first makes a frozen coordinate come out as exactly zero.
    origin = rows[:, xp.argmax(is_used)]
    rows = xp.where(is_used[:, None], rows - origin[:, None], 0)
    rows -= matmul(weights, rows)[:, None]
    # Heavy tails disturb the mean absolute deviation less than they do the variance.
    spreads = matmul(weights, xp.abs(rows))
    bend = xp.maximum(spreads[1], _LEAST_BEND * xp.abs(origin[1]))
    scale = xp.sqrt(or_previous(spreads[0] / bend, previous.scale**2))
    rows *= _inverse_and_itself(scale)

    geometry = diagonal_geometry(scale)
    if geometry.values.size:
        rotated = _fit_rotation(geometry, rows, subsets)
        is_finite = xp.all(xp.isfinite(rotated.basis * rotated.values))
        geometry = select(is_finite, rotated, geometry)

    extents = _extents(geometry, rows, weights)
    log_widening = _log_widening(geometry, extents[: len(scale)])
    taken_up = xp.append(log_widening, matmul(log_widening, geometry.basis**2))
    return Fit(
        geometry._replace(scale=scale * xp.exp(log_widening)),
        xp.max(extents * xp.exp(-taken_up)),
        xp.max(extents) < _NEARLY_NORMAL,
        variation,
        or_previous(spreads[0], scale),
    )


def _inverse_and_itself(factors: Array) -> Array:
    """Gradients change units inversely to draws."""
    xp = namespace(factors)
    return xp.stack([1 / factors, factors])[:, None]


def _fit_rotation(geometry: Geometry, rows: Array, subsets: Array) -> Geometry:
    """Fit all rows and each half; keep the eigenvalues that carry over between halves."""
    xp = namespace(rows)
    thresholds = xp.array(_THRESHOLDS, subsets.dtype)

    def decompose(weights: Array) -> tuple[Array, Array]:
        if geometry.is_dense:
            return fisher_spectrum(*matmul(rows.mT * weights, rows))
        subspace = _most_unequal_subspace(rows, weights, len(geometry.values))
        within = matmul(rows, subspace)
        values, vectors = fisher_spectrum(*matmul(within.mT * weights, within))
        return values, matmul(subspace, vectors)

    def held_out_loss(values: Array, basis: Array, weights: Array) -> Array:
        """The Fisher divergence for each threshold, up to the metric's overall scale."""
        shrunk = _shrink(values, thresholds[:, None])
        along = matmul(weights, matmul(rows, basis) ** 2)
        total = matmul(xp.sum(rows**2, axis=2), weights)
        across = xp.maximum(total - xp.sum(along, axis=1), 0)
        inside = xp.sum(xp.stack([1 / shrunk, shrunk], axis=1) * along, axis=2)
        return xp.sum(xp.log(across + inside), axis=1)

    values, bases = for_each(decompose, subsets)
    losses = for_each(held_out_loss, values[1:], bases[1:], subsets[:0:-1]).sum(axis=0)
    best = xp.argmin(xp.where(xp.isnan(losses), xp.inf, losses))
    return geometry._replace(
        basis=bases[0], values=_shrink(values[0], thresholds[best])
    )


def _shrink(values: Array, threshold: Array) -> Array:
    """Send log eigenvalues below `threshold` to zero and leave large ones almost whole."""
    xp = namespace(values)
    logs = xp.log(values)
    return xp.exp(xp.where(xp.abs(logs) > threshold, logs - threshold**2 / logs, 0))


def _most_unequal_subspace(rows: Array, weights: Array, rank: int) -> Array:
    """Span the directions in which the two covariances differ most."""
    xp = namespace(rows)
    both, signed = rows.reshape(-1, rows.shape[2]), xp.append(weights, -weights)

    def iterate(basis: Array) -> Array:
        return xp.linalg.qr(matmul(both.T, signed[:, None] * matmul(both, basis)))[0]

    # On a standard normal, a draw and its gradient cancel. What is left is a good start.
    probe = xp.sqrt(weights)[:, None] * _probe(len(weights), rank, rows)
    start = matmul((rows[0] + rows[1]).T, probe)
    return repeat(4, iterate, start)


def _extents(geometry: Geometry, rows: Array, weights: Array) -> Array:
    """Deviations in the metric's units, along the axes and then the eigenvectors.

    Each is the lesser of two estimates. The sample's own spread is noisy, which inflates
    a maximum over many directions. The spread over the gradient's pull towards the
    centre is exact on a normal target. It stays near 1 across a funnel, where long
    trajectories gain little, and is large along a curved ridge, where they gain much.
    """
    xp = namespace(rows)
    along = matmul(rows, geometry.basis)
    gains = _inverse_and_itself(xp.sqrt(geometry.values))
    on_axes = rows + matmul(along * (gains - 1), geometry.basis.T)
    x, g = xp.concatenate([on_axes, along * gains], axis=2)
    spread, pull = matmul(weights, xp.stack([xp.abs(x), xp.sign(x) * g]))
    by_ratio = xp.sqrt(spread / xp.abs(pull))
    extents = xp.fmin(spread * (xp.pi / 2) ** 0.5, by_ratio)
    return or_previous(extents, xp.ones_like(extents))


def _log_widening(geometry: Geometry, extents: Array) -> Array:
    """Move each scale halfway, in logs, to the spread of its draws.

    A hierarchical scale has large gradients, so its Fisher scale is far below the range
    that it must cross. A coordinate that takes part in a strong correlation stays, since
    scaling it would undo that fit.
    """
    xp = namespace(extents)
    involvement = matmul(geometry.basis**2, xp.log(geometry.values) ** 2)
    return xp.log(xp.maximum(extents, 1)) * xp.exp(-involvement) / 2


def _scale_variation(gradients: Array, weights: Array) -> Array:
    """The variance of the log magnitudes, beyond that of a normal variable."""
    xp = namespace(gradients)
    logs = log_magnitude(gradients)
    mean, square = matmul(weights, xp.stack([logs, logs**2]))
    return xp.max(square - mean**2) - LOG_MAGNITUDE_VARIANCE


def _probe(rows: int, columns: int, like: Array) -> Array:
    """A fixed matrix with no structure that draws could share."""
    xp = namespace(like)
    index = xp.arange(rows * columns, dtype=like.dtype).reshape(rows, columns)
    return xp.sin(index**2 / 7 + 1)
