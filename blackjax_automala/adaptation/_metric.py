"""autoHMC's metric, fitted to draws and gradients and checked on held-out ones."""

from typing import Any, NamedTuple

import numpy as np

from ._estimators import fisher_spectrum, or_previous
from ._geometry import Geometry
from ._history import Draws, centred

# On a straight slope the gradient has no spread, and this share of it stands in.
_LEAST_BEND = 1e-3
_THRESHOLDS = np.array([np.inf, 3.2, 1.6, 0.8, 0.4, 0.2, 0.1, 0.0])
# A diagonal metric whose Fisher divergence is below this needs no rotation.
_NEGLIGIBLE = 1e-3
_POWER_ITERATIONS = 4
_STRIDE = 16  # between the draws that give the median gradient


class Fit(NamedTuple):
    """A metric fitted to the rows that are not held out, and judged on the others."""

    geometry: Geometry
    threshold: float
    # For each axis, its deviation over its deviation given all others; 1 at best.
    misfit: np.ndarray


def fisher_scale(
    x: np.ndarray, g: np.ndarray, slope: np.ndarray, previous: np.ndarray
) -> np.ndarray:
    """From centred rows. It is exact for independent normals, from any two points."""
    # Heavy tails disturb the mean absolute deviation less than they do the variance.
    spread, bend = np.abs(x).mean(axis=-2), np.abs(g).mean(axis=-2)
    bend = np.maximum(bend, _LEAST_BEND * np.abs(slope))
    return np.sqrt(or_previous(spread / bend, np.asarray(previous, float) ** 2))


def fit(draws: Draws, previous_scale: np.ndarray) -> Fit:
    """Keep as many of the correlations as carry over to the held-out rows."""
    x, g = (centred(rows, draws.chains) for rows in draws[:2])
    scale = fisher_scale(
        x, g, np.median(draws.gradients[::_STRIDE], axis=0), previous_scale
    )
    x /= scale
    g *= scale
    geometry, threshold, is_held_out = (
        Geometry.diagonal(scale),
        np.inf,
        draws.is_held_out,
    )
    is_imperfect = np.vdot(x + g, x + g) > _NEGLIGIBLE * len(x)
    if is_imperfect and 2 <= is_held_out.sum() <= len(x) - 2:
        rank = len(geometry.values)
        values, basis = _decompose(x[~is_held_out], g[~is_held_out], rank)
        x, g = x[is_held_out], g[is_held_out]
        shrunk = _shrink(values, _THRESHOLDS[:, None])
        losses = np.log(_total(x, basis, 1 / shrunk) * _total(g, basis, shrunk))
        best = np.argmin(np.where(np.isnan(losses), np.inf, losses))
        if best > 0:
            geometry = Geometry(scale, basis, shrunk[best])
            threshold = _THRESHOLDS[best]
    return Fit(geometry, threshold, _misfit(*_rotate(geometry, x, g)))


def misfit_of(geometry: Geometry, draws: Draws) -> np.ndarray:
    """As in a `Fit`, for a metric that has seen none of these draws."""
    x, g = (centred(rows, draws.chains) for rows in draws[:2])
    return _misfit(*_rotate(geometry, x / geometry.scale, g * geometry.scale))


def _misfit(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """On a standard normal, a draw and its gradient cancel."""
    return 1 + np.pi / 4 * np.abs(x + g).mean(axis=0) ** 2


def complete(found: Fit, draws: Draws) -> Geometry:
    """Refit the correlations to all rows."""
    scale, _, values = geometry = found.geometry
    if np.isfinite(found.threshold):
        x, g = (centred(rows, draws.chains) for rows in draws[:2])
        values, basis = _decompose(x / scale, g * scale, len(values))
        if np.isfinite(basis * values).all():
            return Geometry(scale, basis, _shrink(values, found.threshold))
    return geometry


def refine(found: Fit, draws: Draws) -> tuple[Geometry, float]:
    """Complete the fit. Also give the largest deviation in the metric's units."""
    geometry = complete(found, draws)
    x, g = (centred(rows, draws.chains) for rows in draws[:2])
    x /= geometry.scale
    g *= geometry.scale
    x, g = _rotate(geometry, x, g)
    sds = _whitened_sds(x, g)
    # A hierarchical scale has large gradients, so its Fisher scale is far below the range
    # that it must cross. It moves halfway there, unless that would undo a correlation.
    squares = geometry.basis**2
    involvement = squares @ np.log(geometry.values) ** 2
    widening = np.log(np.maximum(sds, 1)) * np.exp(-involvement) / 2
    along = _whitened_sds(x @ geometry.basis, g @ geometry.basis) / np.exp(
        widening @ squares
    )
    widest = max(np.max(sds / np.exp(widening)), np.max(along), 1)
    return geometry._replace(scale=geometry.scale * np.exp(widening)), widest


def _rotate(
    geometry: Geometry, x: np.ndarray, g: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    is_used = geometry.values != 1
    if not is_used.any():
        return x, g
    basis, root = geometry.basis[:, is_used], np.sqrt(geometry.values[is_used])
    return (
        x + (x @ basis * (1 / root - 1)) @ basis.T,
        g + (g @ basis * (root - 1)) @ basis.T,
    )


def _total(rows: np.ndarray, basis: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The sum of squares after each row of `gains` is applied along the basis."""
    along = np.sum((rows @ basis) ** 2, axis=0)
    return max(np.vdot(rows, rows) - along.sum(), 0) + gains @ along


def _decompose(
    x: np.ndarray, g: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    if rank == x.shape[1]:
        return fisher_spectrum(x.T @ x, g.T @ g)
    # Span the directions in which the two covariances differ most. On a standard normal a
    # draw and its gradient cancel, so what is left of their sum is a good start.
    index = np.arange(len(x) * rank, dtype=float).reshape(len(x), rank)
    subspace = (x + g).T @ np.sin(index**2 / 7 + 1)
    for _ in range(_POWER_ITERATIONS):
        subspace = np.linalg.qr(x.T @ (x @ subspace) - g.T @ (g @ subspace))[0]
    x, g = x @ subspace, g @ subspace
    values, vectors = fisher_spectrum(x.T @ x, g.T @ g)
    return values, subspace @ vectors


def _shrink(values: np.ndarray, threshold: Any) -> np.ndarray:
    """Send log eigenvalues below `threshold` to zero and leave large ones almost whole."""
    logs = np.log(values)
    return np.exp(np.where(np.abs(logs) > threshold, logs - threshold**2 / logs, 0))


def _whitened_sds(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The deviation of each column, as the lesser of two estimates.

    The sample's own spread is noisy, which inflates a maximum over many directions. The
    spread over the gradient's pull towards the centre is exact on a normal target. It
    stays near 1 across a funnel, where long trajectories gain little, and is large along
    a curved ridge, where they gain much.
    """
    spread, pull = np.abs(x).mean(axis=0), np.mean(np.sign(x) * g, axis=0)
    sds = np.fmin(spread * (np.pi / 2) ** 0.5, np.sqrt(spread / np.abs(pull)))
    return or_previous(sds, np.ones_like(sds))
