"""autoHMC's metric, fitted to recent draws and gradients and checked on held-out ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.metrics import LowRankInverseMassMatrix
from jax import Array

from ..mcmc._arrays import matmul, select
from ..mcmc._metric import Factor
from ._estimators import assemble, fisher_spectrum, or_previous

_MAX_DENSE_SIZE = 100
_MAX_LOW_RANK_SIZE = 5000
_RANK = 16
_NEARLY_NORMAL = 1.5
_THRESHOLDS = (jnp.inf, 3.2, 1.6, 0.8, 0.4, 0.2, 0.0)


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
    spreads: Array  # the mean absolute deviation of each coordinate


def diagonal_geometry(scale: Array) -> Geometry:
    size = len(scale)
    rank = (
        size if size <= _MAX_DENSE_SIZE else _RANK if size <= _MAX_LOW_RANK_SIZE else 0
    )
    basis = jnp.eye(size, rank, dtype=scale.dtype)
    return Geometry(scale, basis, jnp.ones(rank, scale.dtype))


def to_factor(geometry: Geometry) -> Factor:
    factor = Factor(geometry.scale, jnp.array(True))
    stretch = jnp.sqrt(geometry.values) - 1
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
    previous: Geometry, draws: Array, gradients: Array, is_used: Array, is_late: Array
) -> Fit:
    """Fit to the rows marked `is_used`, of which `is_late` marks the later half."""
    weights = is_used.astype(draws.dtype) / jnp.maximum(jnp.sum(is_used), 1)
    draws, gradients = _centre(draws, weights), _centre(gradients, weights)
    spreads = _spread(draws, weights)
    variances = spreads / _spread(gradients, weights)
    scale = jnp.sqrt(or_previous(variances, previous.scale**2))
    draws, gradients = draws / scale, gradients * scale
    geometry = diagonal_geometry(scale)
    if geometry.values.size:
        rotated = _fit_rotation(geometry, draws, gradients, weights, is_late)
        is_finite = jnp.all(jnp.isfinite(rotated.basis) & jnp.isfinite(rotated.values))
        geometry = select(is_finite, rotated, geometry)
    extents = _extents(geometry, draws, gradients, weights)
    widening = _widening(geometry, extents[: len(scale)])
    remaining = _extents(geometry, draws / widening, gradients * widening, weights)
    return Fit(
        geometry._replace(scale=scale * widening),
        jnp.max(remaining),
        jnp.max(extents) < _NEARLY_NORMAL,
        or_previous(spreads, scale),
    )


def _centre(rows: Array, weights: Array) -> Array:
    # Shifting by a used row first makes a frozen coordinate come out as exactly zero.
    rows = jnp.where(weights[:, None] > 0, rows - rows[jnp.argmax(weights)], 0)
    return jnp.where(weights[:, None] > 0, rows - matmul(weights, rows), 0)


def _spread(rows: Array, weights: Array) -> Array:
    """The mean absolute deviation, which heavy tails disturb less than the variance."""
    return matmul(weights, jnp.abs(rows))


def _fit_rotation(
    geometry: Geometry, draws: Array, gradients: Array, weights: Array, is_late: Array
) -> Geometry:
    """Fit all rows and each half; keep the eigenvalues that the halves agree on."""

    def decompose(weights: Array) -> tuple[Array, Array]:
        x, g = (
            _centre(r, weights) * jnp.sqrt(weights)[:, None] for r in (draws, gradients)
        )
        if geometry.is_dense:
            return fisher_spectrum(matmul(x.T, x), matmul(g.T, g))
        subspace = _most_unequal_subspace(x, g, len(geometry.values))
        x, g = matmul(x, subspace), matmul(g, subspace)
        values, vectors = fisher_spectrum(matmul(x.T, x), matmul(g.T, g))
        return values, matmul(subspace, vectors)

    def held_out_loss(values: Array, basis: Array, weights: Array) -> Array:
        shrunk = _shrink(values, jnp.array(_THRESHOLDS, values.dtype)[:, None])
        loss = jnp.zeros((), values.dtype)
        for rows, gains in ((draws, 1 / shrunk), (gradients, shrunk)):
            along = matmul(weights, matmul(rows, basis) ** 2)
            across = jnp.maximum(jnp.sum(matmul(weights, rows**2)) - jnp.sum(along), 0)
            loss += jnp.log(across + matmul(gains, along))
        return loss

    subsets = jnp.stack([weights, weights * is_late, weights * ~is_late])
    subsets /= jnp.sum(subsets, axis=1, keepdims=True)
    values, bases = jax.vmap(decompose)(subsets)
    losses = jax.vmap(held_out_loss)(values[1:], bases[1:], subsets[:0:-1]).sum(axis=0)
    best = jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))
    threshold = jnp.array(_THRESHOLDS, values.dtype)[best]
    return geometry._replace(basis=bases[0], values=_shrink(values[0], threshold))


def _shrink(values: Array, threshold: Array) -> Array:
    """Send log eigenvalues below `threshold` to zero and leave large ones almost whole."""
    logs = jnp.log(values)
    return jnp.exp(jnp.where(jnp.abs(logs) > threshold, logs - threshold**2 / logs, 0))


def _most_unequal_subspace(draws: Array, gradients: Array, rank: int) -> Array:
    """Span the directions in which the two covariances differ most."""

    def iterate(_: Array, basis: Array) -> Array:
        of_draws = matmul(draws.T, matmul(draws, basis))
        of_gradients = matmul(gradients.T, matmul(gradients, basis))
        return jnp.linalg.qr(of_draws - of_gradients)[0]

    # On a standard normal, a draw and its gradient cancel. What is left is a good start.
    start = matmul(draws.T + gradients.T, _probe(len(draws), rank, draws))
    return jax.lax.fori_loop(0, 4, iterate, start)


def _extents(
    geometry: Geometry, draws: Array, gradients: Array, weights: Array
) -> Array:
    """Deviations in the metric's units, along the axes and then the eigenvectors.

    Each is the lesser of two estimates.

    The sample's own spread is noisy, which inflates a maximum over many directions. The
    variance over the covariance with the gradient, which is -1 in expectation, is exact
    on a normal target but follows every outlier of a heavy tail.
    """

    def project(rows: Array, power: float) -> Array:
        along = matmul(rows, geometry.basis)
        gains = geometry.values**power
        on_axes = rows + matmul(along * (gains - 1), geometry.basis.T)
        return jnp.concatenate([on_axes, along * gains], axis=1)

    x, g = project(draws, -0.5), project(gradients, 0.5)
    spread = _spread(x, weights)
    by_ratio = jnp.sqrt(matmul(weights, x**2) / jnp.abs(matmul(weights, x * g)))
    extents = jnp.fmin(spread * (jnp.pi / 2) ** 0.5, by_ratio)
    return or_previous(extents, jnp.ones_like(extents))


def _widening(geometry: Geometry, extents: Array) -> Array:
    """Move each scale halfway, in logs, to the spread of its draws.

    The Fisher scale of a funnel's coordinate lies between its neck and its mouth. The
    search copes with the neck, but only the metric can speed up the mouth. A coordinate
    that takes part in a strong correlation stays, since scaling it would undo that fit.
    """
    involvement = matmul(geometry.basis**2, jnp.log(geometry.values) ** 2)
    return jnp.maximum(extents, 1) ** (jnp.exp(-involvement) / 2)


def _probe(rows: int, columns: int, like: Array) -> Array:
    """A fixed matrix with no structure that draws could share."""
    index = jnp.arange(rows * columns, dtype=like.dtype).reshape(rows, columns)
    return jnp.sin(index**2 / 7 + 1)
