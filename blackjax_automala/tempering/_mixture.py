"""The references that warm-up fits: mixtures of normals, each with a heavy-tailed share."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import namespace
from ..adaptation import _metric
from ..adaptation._estimators import eigh, or_previous
from ..adaptation._history import Draws

# This share of each component is Student's law with these degrees of freedom, which keeps
# the target's density over the reference's bounded in the tails.
TAIL_SHARE, _DEGREES = 0.05, 3
# A wide Gaussian has at least this many of the draws' deviations, and this deviation.
_WIDENING, _LEAST_WIDTH = 3.0, 10.0


class Mixture(NamedTuple):
    """All but `tail_share` have an axis over components. Covariances are a `Geometry`'s."""

    mean: Any
    scale: Any
    basis: Any
    values: Any
    log_weights: Any
    tail_share: Any

    @classmethod
    def single(cls, mean: Any, scale: Any, basis: Any, values: Any) -> "Mixture":
        return cls(
            mean[None],
            scale[None],
            basis[None],
            values[None],
            np.zeros(1),
            np.zeros(()),
        )

    @classmethod
    def join(cls, *parts: "Mixture") -> "Mixture":
        fields = map(np.concatenate, zip(*(part[:-1] for part in parts), strict=True))
        return cls(*[*fields, np.array(TAIL_SHARE)])

    def where(self, chosen: np.ndarray) -> "Mixture":
        return Mixture(*[*(field[chosen] for field in self[:-1]), self.tail_share])

    def evaluate(self, x: Any) -> tuple[Any, Any]:
        """The normalised log density and its gradient, for a vector or for rows."""
        xp, (terms, gradients) = namespace(self, x), self.components(x)
        top = xp.max(terms := terms + self.log_weights, axis=-1, keepdims=True)
        total = xp.sum(shares := xp.exp(terms - top), axis=-1, keepdims=True)
        gradient = xp.sum((shares / total)[..., None] * gradients, axis=-2)
        return (top + xp.log(total))[..., 0], gradient

    def components(self, x: Any) -> tuple[Any, Any]:
        """Each component's own log density, and its gradient."""
        xp, size, (squares, pulls) = namespace(self, x), x.shape[-1], self.distances(x)
        volume = xp.sum(xp.log(self.scale), -1) + xp.sum(xp.log(self.values), -1) / 2
        power = (_DEGREES + size) / 2
        normal = (
            xp.log1p(-self.tail_share) - (squares + size * math.log(2 * math.pi)) / 2
        )
        student = math.lgamma(power) - math.lgamma(_DEGREES / 2)
        student -= size / 2 * math.log(_DEGREES * math.pi)
        with np.errstate(divide="ignore"):
            student += xp.log(self.tail_share)
        student = student - power * xp.log1p(squares / _DEGREES)
        both = xp.logaddexp(normal, student)
        force = xp.exp(normal - both) + xp.exp(student - both) * 2 * power / (
            _DEGREES + squares
        )
        return both - volume, -force[..., None] * pulls

    def distances(self, x: Any) -> tuple[Any, Any]:
        """Squared, from each component in its own units; and half their gradients."""
        z = (x[..., None, :] - self.mean) / self.scale
        along = _product("...kd,kdr->...kr", z, self.basis) * (1 / self.values - 1)
        pulls = z + _product("...kr,kdr->...kd", along, self.basis)
        return namespace(z).sum(z * pulls, axis=-1), pulls / self.scale

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The first draws do not depend on the count."""
        for_choice, for_radius, for_normal = rng.spawn(3)
        choices = for_choice.random((count, 2))
        bounds = np.cumsum(np.exp(self.log_weights.astype(float)))
        own = self.where(np.searchsorted(bounds / bounds[-1], choices[:, 0], "right"))
        z = for_normal.standard_normal(own.mean.shape)
        radii = np.sqrt(_DEGREES / for_radius.chisquare(_DEGREES, count))
        z *= np.where(choices[:, 1] < self.tail_share, radii, 1)[:, None]
        along = np.einsum("nd,ndr->nr", z, own.basis) * (own.values**0.5 - 1)
        return own.mean + own.scale * (z + np.einsum("nr,ndr->nd", along, own.basis))


def independent(mean: np.ndarray, scale: np.ndarray, rank: int) -> Mixture:
    return Mixture.single(mean, scale, np.eye(len(mean), rank), np.ones(rank))


def widened(positions: np.ndarray, start: np.ndarray) -> Mixture:
    """Cover the draws and the start with room to spare, so new modes widen it again."""
    low, high = np.quantile(positions, [0.02, 0.98], axis=0)
    mean = (low + high) / 2
    scale = np.hypot(_WIDENING * (high - low) / 4, mean - start)
    return independent(mean, np.maximum(scale, _LEAST_WIDTH), 1)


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
    found = [independent(mean, scale, _metric.rank_for(size))]
    if _metric.rank_for(size) == size:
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


def _product(subscripts: str, left: Any, right: Any) -> Any:
    if namespace(left, right) is np:
        return np.einsum(subscripts, left, right, optimize=len(right) > 1)
    return jax.numpy.einsum(subscripts, left, right, precision="highest")
