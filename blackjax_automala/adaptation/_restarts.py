"""Tell whether chains stand apart, and which of them warm-up may move.

A chain is moved only from a region of negligible mass, or along a path on which the density
does not dip. Chains in modes of comparable mass so stay apart, where R-hat can see them.
"""

from collections.abc import Callable

import numpy as np

from . import _metric
from ._history import Draws, by_chain
from ._probes import Probes

# Chains stand apart if their centres differ by this many of their own deviations.
_SEPARATION = 5.0
# A mode is negligible if its log mass is this far below another's, beyond all doubt.
_NEGLIGIBLE = 7.0
# The doubt about a mean log density is so many standard errors, at this correlation time.
_NUM_ERRORS, _CORRELATION_TIME = 3, 4
_LEAST_DRAWS, _MAX_NAMED = 16, 8
# A path crosses no barrier if the log density at these shares of it dips by less than this.
_PATH, _DIP = np.linspace(0, 1, 9)[1:], 2.0
# `exp` and the logistic function saturate beyond this distance from the origin. A direction
# is flat if its gradient lets a chain wander as far.
_ACTIVE_RANGE = 10.0
_MAX_FLAT_SIZE, _NUM_CANDIDATES, _LEAST_GAIN = 64, 128, 3.0
_FLAT_PER_DRAW = (
    2 / 3
)  # with more coordinates, some direction would seem flat by chance
_CLIMB_LENGTH = 200  # in gradients


def are_apart(draws: Draws) -> bool:
    """Compare centres, and log densities too, which tell a spike from its surroundings."""
    if draws.chains[0] == draws.chains[-1]:
        return False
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


def leave_plateaus(draws: Draws, probes: Probes) -> dict[int, np.ndarray]:
    """Give a higher point for chains that wander where the model's terms have saturated.

    No gradient leads back from there, so points near the origin are tried at random, along
    the flat directions alone. One chain always stays, in case the plateau has the mass.
    """
    starts: dict[int, tuple[float, np.ndarray]] = {}
    chains = np.unique(draws.chains)
    for chain in chains if len(chains) > 1 else ():
        own = draws.where(draws.chains == chain)
        if len(own.steps) < _LEAST_DRAWS or not (flat := _flat_directions(own)).size:
            continue
        x, rng = own.positions[-1], np.random.default_rng([chain, own.steps[-1]])
        offsets = rng.standard_normal((_NUM_CANDIDATES, len(flat))) @ flat
        radii = rng.uniform(0, _ACTIVE_RANGE, (_NUM_CANDIDATES, 1))
        offsets *= radii / np.abs(offsets).max(axis=1, keepdims=True)
        inner = x - x @ flat.T @ flat
        if np.abs(x - inner).max() < _ACTIVE_RANGE:
            continue
        values = probes(inner + offsets)[0]
        best, height = inner + offsets[np.argmax(values)], own.logdensities[-1]
        if values.max() > height + _LEAST_GAIN:
            path = probes(x + np.outer(_PATH, best - x))[0]
            if path.min() > height - _DIP:
                starts[int(chain)] = values.max() - height, _climb(best, probes)
    by_gain = sorted(starts, key=lambda chain: -starts[chain][0])
    return {chain: starts[chain][1] for chain in by_gain[: len(chains) - 1]}


def stay_in_their_modes(
    approximate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    probes: Probes,
    parents: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
) -> np.ndarray:
    """Tell whether each row of `starts` can go to its target without crossing a barrier.

    `approximate` maps rows to the conditional modes at their parents, and to the Laplace
    approximation of the log marginal. The parents walk, and the rest follows its mode.
    """
    x, highest = approximate(starts)
    is_open = np.isfinite(highest)
    for share in _PATH:
        x = np.where(is_open[:, None], x, targets)
        x[:, parents] = (1 - share) * starts[:, parents] + share * targets[:, parents]
        x, heights = approximate(x)
        is_open &= heights > highest - _DIP
        highest = np.fmax(highest, heights)
    # At the same parents, two conditional modes are one unless the density dips between.
    ends = np.stack([x, approximate(targets)[0]])
    values = probes(np.concatenate([ends, ends.mean(axis=0)[None]]))[0]
    return is_open & (values[2] > values[:2].min(axis=0) - _DIP)


def notes(restarts: np.ndarray) -> list[str]:
    """`restarts` holds the step at which each chain was last moved, or 0."""
    if not (chains := np.flatnonzero(restarts)).size:
        return []
    which = f"{len(chains)} chains"
    if len(chains) <= _MAX_NAMED:
        which = f"chain{'s' * (len(chains) > 1)} {', '.join(map(str, chains))}"
    return [
        f"Warm-up restarted {which}, which had stood in a region of little mass. The last "
        f"move was at step {restarts.max()}."
    ]


def _climb(x: np.ndarray, probes: Probes) -> np.ndarray:
    """Go uphill for a while, since the shared metric is far too wide for a new basin."""
    from scipy.optimize import minimize

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = probes(x)
        return -float(value), -gradient

    options = {"maxfun": _CLIMB_LENGTH}
    found = minimize(loss, x, jac=True, method="L-BFGS-B", options=options)
    return found.x if np.isfinite(found.fun) else x


def _flat_directions(draws: Draws) -> np.ndarray:
    """Orthonormal rows, among the coordinates that are furthest from the origin."""
    sizes = np.abs(draws.positions[-1])
    count = min(
        _MAX_FLAT_SIZE,
        int(_FLAT_PER_DRAW * len(draws.steps)),
        np.sum(sizes > _ACTIVE_RANGE),
    )
    chosen = np.argsort(-sizes)[:count]
    slopes = draws.gradients[:, chosen]
    if not count or not np.isfinite(np.vdot(slopes, slopes)):
        return np.zeros((0, len(sizes)))
    _, singular, vectors = np.linalg.svd(slopes, full_matrices=False)
    vectors = vectors[singular * _ACTIVE_RANGE < len(slopes) ** 0.5]
    flat = np.zeros((len(vectors), len(sizes)))
    flat[:, chosen] = vectors
    return flat


def _log_mass(draws: Draws, scale: np.ndarray) -> tuple[float, float]:
    """Bounds, from a normal fitted to one chain and the misfit of that normal."""
    fit = _metric.fit(draws, scale)
    entropy = np.log(fit.geometry.scale).sum() + np.log(fit.geometry.values).sum() / 2
    # Along each axis, the true deviation is within the root of the misfit of the fitted.
    doubt = np.log(fit.misfit).sum() / 2
    doubt += (
        _NUM_ERRORS
        * draws.logdensities.std()
        * np.sqrt(_CORRELATION_TIME / len(draws.steps))
    )
    estimate = draws.logdensities.mean() + entropy
    return estimate - doubt, estimate + doubt
