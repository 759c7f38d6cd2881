"""The normal approximation of the other coordinates, at many values of the parents."""

from typing import NamedTuple

import jax
import numpy as np

from .._probes import Probes
from ._factor import Cholesky, Matrix, ascend, descend, factorise, solve
from ._sparsity import Forest

_MAX_NEWTON_STEPS, _MAX_HALVINGS = 10, 6
# In squared deviations for each coordinate: a step so short changes the curvature little.
_SHORT_STEP = 0.003
_AVERAGING_STEPS, _MAX_RATIO = 3, 4.0
# A Newton step that leaves less than this share of the gradient shows a normal.
_EXACTNESS = 1e-8
_BACKTRACKING = 4
_ROUNDINGS = 1e3  # a fall in density by so many of them is no fall


class Structure(NamedTuple):
    """The Hessian's elimination tree, and the scales for its finite differences."""

    forest: Forest
    scale: np.ndarray  # of each coordinate, roughly


class Laplace(NamedTuple):
    """The last axis of each array is the point."""

    modes: np.ndarray  # with all coordinates, the parents too
    slopes: Matrix
    precisions: np.ndarray
    log_marginal: np.ndarray  # minus infinity where no mode was found

    def where(self, chosen: np.ndarray) -> "Laplace":
        return jax.tree.map(lambda field: field[..., chosen], self)


def approximate(probes: Probes, structure: Structure, starts: np.ndarray) -> Laplace:
    """Take Newton's steps from each row of `starts`, with its parents fixed."""
    forest, x = structure.forest, starts.copy()
    members, count = forest.members, len(starts)
    values, gradients = probes(x)
    found = Laplace(
        x.T,
        [
            np.zeros((len(level), depth, count))
            for depth, level in enumerate(forest.levels)
        ],
        np.ones((len(members), count)),
        np.full(count, -np.inf),
    )
    active = np.flatnonzero(np.isfinite(values + gradients.sum(axis=1)))
    is_skewed = np.zeros(count, bool)
    for _ in range(_MAX_NEWTON_STEPS):
        if not active.size:
            break
        factor, step = _newton(probes, structure, x[active], gradients[active])
        promised = np.sum(step * gradients[active][:, members].T, axis=0)
        before, left = values[active], np.flatnonzero(np.isfinite(promised))
        for halvings in range(_MAX_HALVINGS):
            tried = x[active[left]]
            tried[:, members] += step.T[left] / _BACKTRACKING**halvings
            new_values, new_gradients = probes(tried)
            rounding = _ROUNDINGS * probes.precision * (np.abs(before[left]) + 1)
            is_better = new_values > before[left] - rounding
            moved = active[left[is_better]]
            x[moved], values[moved] = tried[is_better], new_values[is_better]
            gradients[moved] = new_gradients[is_better]
            if not (left := left[~is_better]).size:
                break
        is_lost = ~np.isfinite(promised)
        is_lost[left] = True

        # A step that leaves no gradient shows a normal, whose curvature is known by now.
        remaining = np.sum(
            gradients[active][:, members].T ** 2 / factor.precisions, axis=0
        )
        is_normal = remaining < np.minimum(
            _EXACTNESS * promised, _SHORT_STEP * len(members)
        )
        is_done = is_normal | (promised < _SHORT_STEP * len(members))
        done = active[is_done & factor.is_definite]
        is_skewed[active] = ~is_normal
        for rooms, new in zip(found.slopes, factor.slopes, strict=True):
            rooms[..., active] = new
        found.precisions[:, active] = factor.precisions
        volume = np.log(found.precisions[:, done]).sum(axis=0) / 2
        found.log_marginal[done] = np.nan_to_num(values[done] - volume, nan=-np.inf)
        active = active[~is_done & ~is_lost]
    skewed = np.flatnonzero(is_skewed & np.isfinite(found.log_marginal))
    for _ in range(_AVERAGING_STEPS):
        if skewed.size:
            skewed = _average(probes, forest, found, skewed)
    return found


def _average(
    probes: Probes, forest: Forest, found: Laplace, chosen: np.ndarray
) -> np.ndarray:
    """Take a variational step at the chosen points, and give those that need another.

    An effect with little data is skewed, and the gaps between mode and mean add up over
    many. The leaves never meet, so two probes average over a deviation of each.
    """
    members, own = forest.members, found.where(chosen)
    is_leaf = np.ones((len(members), 1), bool)
    for level in forest.levels[1:]:
        is_leaf[level[:, -2]] = False
    scales = own.precisions**-0.5
    offsets = np.zeros_like(own.modes)
    offsets[members] = is_leaf * scales
    values, gradients = probes(
        np.stack([own.modes.T + offsets.T, own.modes.T - offsets.T])
    )
    ahead, behind = (
        ascend(forest, own.slopes, g.T[members]) * scales for g in gradients
    )
    ratios = np.where(is_leaf, (behind - ahead) / 2, 1).clip(1 / _MAX_RATIO, _MAX_RATIO)
    shifts = np.clip((ahead + behind) / 2 / ratios, -1, 1)
    own.modes[members] += descend(forest, own.slopes, shifts * scales)
    bound = values.mean(axis=0) + is_leaf.sum() / 2 + np.log(scales).sum(axis=0)
    change = np.sum(shifts**2 + np.log(ratios) ** 2, axis=0)
    is_finite = np.isfinite(bound + change)
    kept = chosen[is_finite]
    found.modes[:, kept], found.log_marginal[kept] = (
        own.modes[:, is_finite],
        bound[is_finite],
    )
    # Beside an exponential wall, the whole ratio would overshoot.
    found.precisions[:, kept] *= np.sqrt(ratios[:, is_finite])
    return chosen[is_finite & (change > _SHORT_STEP)]


def _newton(
    probes: Probes, structure: Structure, x: np.ndarray, gradients: np.ndarray
) -> tuple[Cholesky, np.ndarray]:
    """Colour the Hessian by depth in the elimination tree.

    One finite difference then serves each colour.
    """
    forest, members = structure.forest, structure.forest.members
    step, scale = probes.finite_difference_step, structure.scale[members]
    shifts = np.zeros((len(forest.levels), 1, x.shape[1]))
    for shift, level in zip(shifts, forest.levels, strict=True):
        shift[0, members[level[:, -1]]] = step * scale[level[:, -1]]
    # The axes are (member, colour, point).
    changes = np.moveaxis((gradients - probes(x + shifts)[1])[..., members], -1, 0)
    matrix = [
        changes[level[:, -1], : level.shape[1]] / (step * scale[level, None])
        for level in forest.levels
    ]
    factor = factorise(forest, matrix)
    return factor, solve(forest, factor, gradients[:, members].T)
