"""Gaussian references that warm-up fits to the target's draws."""

from typing import Any, NamedTuple

import numpy as np

from ..adaptation import _geometry
from ..adaptation._estimators import bound_spectrum, eigh, or_previous
from ..adaptation._history import Draws
from .._arrays import matmul, namespace

# A wide Gaussian has at least this many of the draws' deviations, and this deviation.
_WIDENING, _LEAST_WIDTH = 3.0, 10.0


class Gaussian(NamedTuple):
    """The last three fields give the covariance, as those of a `Geometry` do."""

    mean: Any
    scale: Any
    basis: Any
    values: Any

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        """The normalised log density and its gradient, for a vector or for rows."""
        xp, z = namespace(self, x), (x - self.mean) / self.scale
        pull = z + matmul(matmul(z, self.basis) * (1 / self.values - 1), self.basis.T)
        volume = 2 * xp.sum(xp.log(self.scale)) + xp.sum(xp.log(self.values))
        constant = len(self.mean) * float(np.log(2 * np.pi))
        return -(xp.sum(z * pull, axis=-1) + volume + constant) / 2, -pull / self.scale

    def draw(self, normal: Any) -> Any:
        along = matmul(normal, self.basis) * (self.values**0.5 - 1)
        return self.mean + self.scale * (normal + matmul(self.basis, along))


def independent(mean: np.ndarray, scale: np.ndarray, rank: int) -> Gaussian:
    return Gaussian(mean, scale, np.eye(len(mean), rank), np.ones(rank))


def widened(positions: np.ndarray, start: np.ndarray) -> Gaussian:
    """Cover the draws and the start with room to spare, so new modes widen it again."""
    low, high = np.quantile(positions, [0.02, 0.98], axis=0)
    mean = (low + high) / 2
    scale = np.hypot(_WIDENING * (high - low) / 4, mean - start)
    return independent(mean, np.maximum(scale, _LEAST_WIDTH), 1)


def fitted(draws: Draws, previous: Gaussian) -> Gaussian:
    """Of several fits, take the one that gives held-out draws the most density.

    Moments cover all modes. Gradients give a unimodal target a far closer fit.
    """
    is_held_out = draws.is_held_out
    if not 2 <= is_held_out.sum() <= len(is_held_out) - 2:
        return previous
    held_out = draws.positions[is_held_out]
    scores = [
        np.nan_to_num(candidate.evaluate(held_out)[0].mean(), nan=-np.inf)
        for candidate in _candidates(draws.where(~is_held_out), previous)
    ]
    best = _candidates(draws, previous)[np.argmax(scores)]
    dtype = previous.mean.dtype
    best = best._replace(values=bound_spectrum(best.values, dtype))
    best = Gaussian(*(np.asarray(field, dtype) for field in best))
    return best if np.isfinite(best.evaluate(held_out)[0]).all() else previous


def _candidates(draws: Draws, previous: Gaussian) -> list[Gaussian]:
    x, (size, rank) = draws.positions, previous.basis.shape
    mean, scale = x.mean(axis=0), or_previous(x.std(axis=0), previous.scale)
    found = [independent(mean, scale, rank)]
    if rank == size:
        z = (x - mean) / scale
        values, basis = eigh(z.T @ z / len(z))
        for shrinkage in (1e-9, 0.01, 0.1, 0.5):
            found.append(
                Gaussian(mean, scale, basis, values + shrinkage * (1 - values))
            )
    pooled = draws._replace(chains=0 * draws.chains, steps=np.arange(len(x)))
    geometry = _geometry.complete(_geometry.fit(pooled, scale), pooled)
    local = Gaussian(mean, *geometry)
    # On a normal target, the mean gradient tells exactly how far the draws' mean is off.
    push = draws.gradients.mean(axis=0) * local.scale
    push += local.basis @ ((local.values - 1) * (push @ local.basis))
    return [*found, local, local._replace(mean=mean + local.scale * push)]
