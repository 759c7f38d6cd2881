"""The references that warm-up fits: wide Gaussians, and a normal for each mode."""

import numpy as np

from ..adaptation import _metric
from ..adaptation._estimators import eigh, or_previous
from ..adaptation._geometry import MAX_DENSE_SIZE, Geometry
from ..adaptation._history import Draws
from ..transforms._mixture import Mixture

# A wide Gaussian has at least this many of the draws' deviations, and this deviation.
_WIDENING, _LEAST_WIDTH = 3.0, 10.0


def independent(mean: np.ndarray, scale: np.ndarray) -> Mixture:
    return Mixture.single(mean, *Geometry.diagonal(scale))


def widened(positions: np.ndarray, start: np.ndarray) -> Mixture:
    """Cover the draws and the start with room to spare, so new modes widen it again."""
    low, high = np.quantile(positions, [0.02, 0.98], axis=0)
    mean = (low + high) / 2
    scale = np.hypot(_WIDENING * (high - low) / 4, mean - start)
    scale = np.maximum(scale, _LEAST_WIDTH)
    return Mixture.single(mean, scale, np.eye(len(mean), 1), np.ones(1))


def fit_normal(draws: Draws) -> Mixture:
    """Of several fits, take the one that gives held-out draws the most density.

    Moments cover all modes. Gradients give a unimodal target a far closer fit.
    """
    is_held_out = draws.is_held_out
    if not 2 <= is_held_out.sum() <= len(is_held_out) - 2:
        return _candidates(draws)[0]
    scores = [
        candidate.evaluate(draws.positions[is_held_out])[0].mean()
        for candidate in _candidates(draws.where(~is_held_out))
    ]
    candidates = _candidates(draws)
    best = candidates[np.argmax(np.nan_to_num(scores, nan=-np.inf))]
    return (
        best if np.isfinite(best.evaluate(draws.positions)[0]).all() else candidates[0]
    )


def _candidates(draws: Draws) -> list[Mixture]:
    x, size = draws.positions, draws.positions.shape[1]
    mean, scale = x.mean(axis=0), or_previous(x.std(axis=0), np.ones(size))
    found = [independent(mean, scale)]
    if size <= MAX_DENSE_SIZE:
        z = (x - mean) / scale
        values, basis = eigh(z.T @ z / len(z))
        for shrinkage in (1e-9, 0.01, 0.1, 0.5):
            found.append(
                Mixture.single(mean, scale, basis, values + shrinkage * (1 - values))
            )
    pooled = draws._replace(chains=0 * draws.chains, steps=np.arange(len(x)))
    scale, basis, values = _metric.complete(_metric.fit(pooled, scale), pooled)
    # On a normal target, the mean gradient tells exactly how far the draws' mean is off.
    push = draws.gradients.mean(axis=0) * scale
    push += basis @ ((values - 1) * (push @ basis))
    centres = mean, mean + scale * push
    return found + [Mixture.single(centre, scale, basis, values) for centre in centres]
