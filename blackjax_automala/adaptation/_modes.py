"""Tell whether chains stand apart, and which of them hold a negligible mass."""

import numpy as np

from . import _geometry
from ._history import Draws, by_chain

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


def negligible(draws: Draws, scale: np.ndarray) -> dict[int, int]:
    """Map each chain whose region is light to the chain whose region is heaviest.

    A region's log mass is its mean log density plus its entropy. The height alone would
    favour a funnel's neck.
    """
    bounds = {}
    for chain in np.unique(draws.chains):
        own = draws.where(draws.chains == chain)
        if len(own.steps) >= _LEAST_DRAWS:
            bounds[int(chain)] = _log_mass(own, scale)
    known = {chain: low for chain, (low, _) in bounds.items() if np.isfinite(low)}
    if not known:
        return {}
    best = max(known, key=known.__getitem__)
    limit = known[best] - _NEGLIGIBLE
    return {chain: best for chain, (_, high) in bounds.items() if high < limit}


def _log_mass(draws: Draws, scale: np.ndarray) -> tuple[float, float]:
    """Bounds, from a normal fitted to one chain and the misfit of that normal."""
    fit = _geometry.fit(draws, scale)
    entropy = np.log(fit.geometry.scale).sum() + np.log(fit.geometry.values).sum() / 2
    # Along each axis, the true deviation is within the root of the misfit of the fitted.
    doubt = np.log(fit.misfit).sum() / 2
    doubt += 3 * draws.logdensities.std() / np.sqrt(len(draws.steps) / 4)
    estimate = draws.logdensities.mean() + entropy
    return estimate - doubt, estimate + doubt
