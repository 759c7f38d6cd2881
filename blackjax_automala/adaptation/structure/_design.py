"""Choose the values of the parents at which to probe, all over their marginal posterior.

The Laplace approximation gives that marginal, necks included, long before any chain could.
Each round draws from a Student law that is fitted to the points so far by their importance.
"""

from collections.abc import Callable

import jax
import numpy as np

from .._probes import Probes
from ._laplace import Laplace

# From rows to the modes at their parents.
Approximate = Callable[[np.ndarray], Laplace]
_NUM_POINTS = 4, 14, 24  # as a polynomial in the number of parents
_DEGREES = 6
# Rounds that still climb from a distant start do not count as level.
_ROUNDS_IF_EVEN, _MAX_LEVEL_ROUNDS, _MAX_ROUNDS = 4, 12, 48
_LEAST_EVENNESS = 0.5
_MAX_EXTENSIONS, _OUTWARDS = 6, 1.5
# A ray starts beyond this share of the way out, which only the latest extension has passed.
_OUTER = 0.7
_REACH, _REACH_PER_PARENT = 10, 1.5
_POWER = 0.35  # of the marginal that the points follow, for one parent
_GROWTH_OF_POWER = 0.25  # as an exponent of the number of parents
_QUARTILES = 0.25, 0.75
_MOST_SHRINKAGE = 0.5


def count_points(num_parents: int) -> int:
    return int(np.polyval(_NUM_POINTS, num_parents))


def reach(num_parents: int) -> float:
    """A chain hardly ever falls this far below the top of the log marginal."""
    return _REACH + _REACH_PER_PARENT * num_parents


def explore(
    approximate: Approximate,
    probes: Probes,
    parents: np.ndarray,
    positions: np.ndarray,
    rng: np.random.Generator,
) -> Laplace:
    """Give points within reach, which include the far end of every tail."""
    points, _, probes_each = cover(approximate, probes, parents, positions, rng)
    return _extended(approximate, probes, parents, points, probes_each, rng)


def resampled(
    points: Laplace, log_proposal: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows whose parents follow the marginal, from what `cover` gave."""
    weights = _capped(points.log_marginal - log_proposal, 4 * size + 4)
    return points.modes.T[rng.choice(len(weights), count_points(size), p=weights)]


def cover(
    approximate: Approximate,
    probes: Probes,
    parents: np.ndarray,
    positions: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Laplace, np.ndarray, float]:
    """Give points, the log density from which they came, and the probes that each took.

    `positions` are draws, from which the first round sets out.
    """
    num_points = count_points(len(parents))
    size, t = len(parents), positions[:, parents]
    # The points follow a power of the marginal, so that they reach well into its tails.
    power = _POWER * size**_GROWTH_OF_POWER
    batch = -(-num_points // _ROUNDS_IF_EVEN)
    centre = t.mean(axis=0)
    root = _root(t - t.mean(axis=0), np.full(len(t), 1 / len(t))) / power**0.5
    rounds, laws, tops, starts = [], [], [], positions
    for _ in range(_MAX_ROUNDS):
        laws.append((centre, root))
        radii = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (batch, 1)))
        new = centre + radii * rng.standard_normal((batch, size)) @ root.T
        gaps = (new[:, None] - starts[:, parents]) / np.linalg.norm(root, axis=1)
        nearest = starts[np.argmin(np.vecdot(gaps, gaps), axis=1)]
        nearest[:, parents] = new
        spent = probes.spent
        rounds.append(approximate(nearest))

        heights = np.concatenate([each.log_marginal for each in rounds])
        is_kept = heights >= heights.max() - reach(size)
        modes = np.hstack([each.modes for each in rounds]).T
        starts, t = modes[is_kept], modes[:, parents]
        proposal = np.logaddexp.reduce([_log_student(t, *law) for law in laws])
        if np.isfinite(heights).sum() <= size + 1:
            break
        weights = np.exp((logs := power * heights - proposal) - logs.max())
        # Even weights show that no region of any mass was thinly covered.
        is_even = weights.sum() ** 2 > _LEAST_EVENNESS * num_points * np.sum(weights**2)
        tops.append(heights.max())
        num_level = np.sum(np.array(tops) > heights.max() - reach(size))
        has_budget = probes.can_spend(2 * (probes.spent - spent))
        if is_even or num_level == _MAX_LEVEL_ROUNDS or not has_budget:
            break
        # Until then a few points would rule, so the best share one weight. Their spread
        # about the old centre lets the next round reach further in their direction.
        weights = _capped(logs, 2 * size + 2)
        centre, root = weights @ t, _root(t - centre, weights)
    return _joined(rounds), proposal, (probes.spent - spent) / batch


def _capped(log_weights: np.ndarray, count: int) -> np.ndarray:
    """Weights that sum to 1, of which the largest `count` are equal."""
    cap = np.sort(log_weights[np.isfinite(log_weights)])[-count:][0]
    weights = np.exp(np.minimum(log_weights - cap, 0))
    return weights / weights.sum()


def _extended(
    approximate: Approximate,
    probes: Probes,
    parents: np.ndarray,
    points: Laplace,
    probes_each: float,
    rng: np.random.Generator,
) -> Laplace:
    """Follow each end of each axis outwards, until the marginal has fallen off."""
    size, points = len(parents), _within_reach(points, len(parents))
    if len(points.log_marginal) <= size + 1:
        return points
    top = points.modes[parents, np.argmax(points.log_marginal)]
    spread = np.ptp(np.quantile(points.modes[parents], _QUARTILES, axis=1), axis=0) / 2
    reached = np.zeros((size, 2))
    for count in range(_MAX_EXTENSIONS):
        offsets, rays = points.modes[parents].T - top, []
        for axis, side in np.ndindex(size, 2):
            distances = offsets[:, axis] * (2 * side - 1)
            if distances.max() <= reached[axis, side]:
                continue
            reached[axis, side] = distances.max()
            is_outer = distances > _OUTER * distances.max()
            best = np.argmax(np.where(is_outer, points.log_marginal, -np.inf))
            # The ridge in the other parents may go on, level off, or not be there at all.
            growth = _OUTWARDS * distances.max() / distances[best]
            moves = np.outer([growth, count > 0][:size], offsets[best])
            if count:  # a long tail needs points across it too
                across = spread * rng.standard_normal((size - 1, size))
                moves = np.vstack([moves, offsets[best] + across])
            moves[:, axis] = moves[0, axis]
            rays.append(np.tile(points.modes[:, best], (len(moves), 1)))
            rays[-1][:, parents] = top + moves
        if not rays or not probes.can_spend(2 * probes_each * sum(map(len, rays))):
            break
        found = approximate(np.vstack(rays))
        points = _within_reach(_joined([points, found]), size)
    return points


def _within_reach(points: Laplace, num_parents: int) -> Laplace:
    top = points.log_marginal.max(initial=-np.inf)
    return points.where(points.log_marginal > top - reach(num_parents))


def _joined(rounds: list[Laplace]) -> Laplace:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *rounds)


def _root(centred: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the weighted covariance, with its correlations shrunk by the number of points."""
    covariance = centred.T * weights @ centred
    doubt = min(_MOST_SHRINKAGE, len(covariance) * np.sum(weights**2))
    diagonal = np.diag(np.diag(covariance) + np.finfo(float).tiny)
    return np.linalg.cholesky((1 - doubt) * covariance + doubt * diagonal)


def _log_student(t: np.ndarray, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    z = np.linalg.solve(root, (t - centre).T)
    spread = np.log1p(np.sum(z * z, axis=0) / _DEGREES)
    return -(_DEGREES + len(z)) / 2 * spread - np.log(np.diag(root)).sum()
