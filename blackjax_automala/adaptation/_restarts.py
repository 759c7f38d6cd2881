"""Tell whether chains stand apart, and which of them should restart from another."""

import numpy as np

from . import _metric
from ._history import Draws, by_chain
from ._probes import Probes

# Chains stand apart if their centres differ by this many of their own deviations.
_SEPARATION = 5.0
# A mode is negligible if its log mass is this far below another's, beyond all doubt.
_NEGLIGIBLE = 7.0
_LEAST_DRAWS = 16


def are_apart(draws: Draws) -> bool:
    """Compare centres, and log densities too, which tell a spike from its surroundings."""
    parts = by_chain(
        np.column_stack([draws.positions, draws.logdensities]), draws.chains
    )
    centres = np.array([part.mean(axis=0) for part in parts])
    spreads = np.array([part.std(axis=0) for part in parts])
    typical = np.maximum(np.median(spreads, axis=0), spreads.mean(axis=0) / 2)
    return bool(np.any(np.ptp(centres, axis=0) > _SEPARATION * typical))


def confirmed_chains(draws: Draws, probes: Probes) -> list[int]:
    """The chains that move, and around which the density changes as its gradient says.

    Where large terms cancel, a density can be huge and yet mean nothing.
    """
    confirmed = []
    for chain in np.unique(draws.chains):
        x, gradients, logdensities = draws.where(draws.chains == chain)[:3]
        width = np.fmin(1 / np.abs(gradients).mean(axis=0), x.std(axis=0))
        step = width * np.cos(np.arange(len(width))) / (2 * len(width) ** 0.5)
        values, slopes = probes(x[-1] + np.outer([-1, 1], step))
        implied = (slopes + gradients[-1]) @ step / 2 * [-1, 1]
        agrees = np.all(np.abs(values - logdensities[-1] - implied) < 1)
        resolves = np.spacing(np.abs(logdensities[-1])) < 1
        if agrees and resolves and np.any(x[-1] + step != x[-1]):
            confirmed.append(int(chain))
    return confirmed


def find_donors(
    draws: Draws, scale: np.ndarray, confirmed: list[int]
) -> dict[int, int]:
    """Map each chain whose region is light to the confirmed one whose region is heaviest.

    A region's log mass is its mean log density plus its entropy. The height alone would
    favour a funnel's neck.
    """
    bounds = {}
    for chain in np.unique(draws.chains):
        own = draws.where(draws.chains == chain)
        if len(own.steps) >= _LEAST_DRAWS:
            bounds[int(chain)] = _log_mass(own, scale)
    known = {
        chain: low
        for chain, (low, _) in bounds.items()
        if np.isfinite(low) and chain in confirmed
    }
    if not known:
        return {}
    best = max(known, key=known.__getitem__)
    limit = known[best] - _NEGLIGIBLE
    return {chain: best for chain, (_, high) in bounds.items() if high < limit}


def _log_mass(draws: Draws, scale: np.ndarray) -> tuple[float, float]:
    """Bounds, from a normal fitted to one chain and the misfit of that normal."""
    fit = _metric.fit(draws, scale)
    entropy = np.log(fit.geometry.scale).sum() + np.log(fit.geometry.values).sum() / 2
    # Along each axis, the true deviation is within the root of the misfit of the fitted.
    doubt = np.log(fit.misfit).sum() / 2
    doubt += 3 * draws.logdensities.std() / np.sqrt(len(draws.steps) / 4)
    estimate = draws.logdensities.mean() + entropy
    return estimate - doubt, estimate + doubt
