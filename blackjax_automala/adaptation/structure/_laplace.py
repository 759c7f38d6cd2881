"""The normal approximation of the other coordinates, at many values of the parents."""

from collections.abc import Callable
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
_MAX_SOLVER_STEPS, _SOLVER_TOLERANCE = 25, 1e-5
# A Newton step that leaves less than this share of the gradient shows a normal.
_EXACTNESS, _CROSSED_EXACTNESS = 1e-8, 1e-4
_BACKTRACKING = 4
_ROUNDINGS = 1e3  # a fall in density by so many of them is no fall


class Structure(NamedTuple):
    """The Hessian's elimination tree, and the scales for its finite differences."""

    forest: Forest
    scale: np.ndarray  # of each coordinate, roughly
    # Set for crossed effects, whose block of the Hessian is not diagonal.
    crossed: "Crossed | None" = None


class Crossed(NamedTuple):
    """Large crossed factors, whose exact Cholesky factor would be full."""

    labels: np.ndarray  # of each member of the last level; no two with one label meet
    # How they last followed the trunk, in their own deviations; the solver's start.
    guess: np.ndarray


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
    exactness = _EXACTNESS if structure.crossed is None else _CROSSED_EXACTNESS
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
            exactness * promised, _SHORT_STEP * len(members)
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
    if structure.crossed is None:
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
    scale = structure.scale[members, None]

    def multiply(
        vectors: np.ndarray, some: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The precision times vectors with the axes (member, ..., point)."""
        rows = np.moveaxis(vectors, 0, -1)
        steps = probes.finite_difference_step / (
            np.abs(rows / scale[:, 0]).max(-1, keepdims=True) + np.finfo(float).tiny
        )
        shifts = np.zeros((*rows.shape[:-1], x.shape[1]))
        shifts[..., members] = rows * steps
        changes = gradients[some] - probes(x[some] + shifts)[1]
        return np.moveaxis(changes[..., members] / steps, -1, 0)

    def columns(groups: list[np.ndarray]) -> np.ndarray:
        """For each group, the sum of its members' columns, each times its scale."""
        vectors = np.zeros((len(members), len(groups), 1))
        for index, places in enumerate(groups):
            vectors[places, index] = scale[places]
        return multiply(vectors)

    levels, pull = forest.levels, gradients[:, members].T
    if structure.crossed is None:
        sums = columns([level[:, -1] for level in levels])
        matrix = [
            sums[level[:, -1], : level.shape[1]] / scale[level] for level in levels
        ]
        factor = factorise(forest, matrix)
        return factor, solve(forest, factor, pull)

    # The members of the last level are whitened one by one, given all that are above.
    # But how they follow those is solved for with their couplings, which matter in sum.
    count, last = len(levels) - 1, levels[-1][:, -1]
    diagonal = np.zeros((len(last), len(x)))
    for group in np.unique(structure.crossed.labels):
        own = last[structure.crossed.labels == group]
        diagonal[own - count] = columns([own])[own, 0] / scale[own]
    top = columns([level[:, -1] for level in levels[:-1]]) / scale[:count]
    sides = np.concatenate([top[count:], pull[count:, None]], axis=1)
    units = np.sqrt(np.abs(np.einsum("kkp->kp", top[:count]) / diagonal[:, None]))
    guesses = np.pad(
        structure.crossed.guess[..., None] * units, ((0, 0), (0, 1), (0, 0))
    )
    solved, residuals = np.zeros((2, *sides.shape))
    for k in range(count + 1):
        solved[:, k], residuals[:, k] = _conjugate_gradients(
            multiply, np.abs(diagonal), sides[:, k], guesses[:, k], count
        )
    structure.crossed.guess[:] = np.nan_to_num(
        solved[:, :-1, 0] / units[..., 0], posinf=0, neginf=0
    )
    products = np.einsum("mip,mjp->ijp", top[count:], solved, optimize=True)
    # This leaves only the square of the solver's error, in a difference that is small.
    products += np.einsum("mip,mjp->ijp", solved[:, :-1], residuals, optimize=True)
    rest = top[:count] - products[:, :-1]
    upper = Forest(members[:count], levels[:-1])
    factor = factorise(upper, [rest[k, None, : k + 1] for k in range(count)])
    step = solve(upper, factor, pull[:count] - products[:, -1])
    step = np.vstack([step, solved[:, -1] - np.sum(solved[:, :-1] * step, axis=1)])
    return Cholesky(
        [*factor.slopes, -solved[:, :-1]],
        np.vstack([factor.precisions, np.abs(diagonal)]),
        factor.is_definite & np.all(diagonal > 0, axis=0),
    ), step


def _conjugate_gradients(
    multiply: Callable,
    diagonal: np.ndarray,
    sides: np.ndarray,
    guess: np.ndarray,
    first: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The solution and its residual, for the precision's block from member `first` on."""
    result, residual = guess.copy(), sides.copy()
    if guess.any():
        residual -= multiply(np.pad(guess, ((first, 0), (0, 0))))[first:]
    direction = residual / diagonal
    size = np.sum(residual * direction, axis=0)
    enough = _SOLVER_TOLERANCE * np.sum(sides**2 / diagonal, axis=0)
    for _ in range(_MAX_SOLVER_STEPS):
        if not (some := np.flatnonzero(size > enough)).size:
            break
        tried = direction[:, some]
        product = multiply(np.pad(tried, ((first, 0), (0, 0))), some)[first:]
        length = size[some] / np.sum(tried * product, axis=0)
        result[:, some] += length * tried
        residual[:, some] -= length * product
        scaled = residual[:, some] / diagonal[:, some]
        new_size = np.sum(residual[:, some] * scaled, axis=0)
        direction[:, some] = scaled + new_size / size[some] * tried
        size[some] = new_size
    return result, residual
