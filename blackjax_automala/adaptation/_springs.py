"""Fit each child's two springs to its gradients, given its parents."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..mcmc._reparameterization import LOG_PRECISION_LIMIT, Layer, by_levels, springs_at
from ._least_squares import minimise

_CHILDREN_AT_ONCE = 48
# A coefficient survives if it is about twice the root of this in standard errors.
_SPARSITY = 2.0
_FIXED, _EXACT, _CLEAR_GAIN = 1e60, 1e-10, 0.9
_DATA_ON_FIRST = 2
_SLOPES, _LEVELS, _BEND, _OWN, _MEANS = (
    slice(4),
    slice(4, 6),
    6,
    slice(7, 9),
    slice(9, None),
)


class Family(NamedTuple):
    """Standardised rows of some children and their parents. The first axis is the child."""

    values: np.ndarray
    gradients: np.ndarray
    offsets: np.ndarray  # axes (child, parent, row), zero in unused slots
    slopes: np.ndarray  # of the log precision on the two scale parents, to first order
    usual_slopes: np.ndarray  # those of parents that are the log of a deviation
    bends: np.ndarray


class Fitted(NamedTuple):
    """As in a `Layer`, but in the parents' standard units."""

    slopes: np.ndarray
    levels: np.ndarray
    means: np.ndarray
    bend: np.ndarray


def fit(family: Family) -> Fitted:
    """Minimise the Fisher divergence of each rescaled child from a standard normal."""
    parts = []
    for first in range(0, len(family.values), _CHILDREN_AT_ONCE):
        chosen = slice(first, first + _CHILDREN_AT_ONCE)
        parts.append(_fit_some(Family(*(field[chosen] for field in family))))
    return _unpack(np.concatenate(parts))


def own_terms(values: np.ndarray) -> np.ndarray:
    """Soak up a likelihood that is not normal, which would blur the springs."""
    z = np.clip(values, -3, 3)
    terms = np.stack([z**2, z**3], axis=1)
    terms -= terms.mean(axis=2, keepdims=True)
    z = (z - z.mean(axis=1, keepdims=True))[:, None]
    return terms - z * np.sum(terms * z, 2, keepdims=True) / np.sum(
        z**2, 2, keepdims=True
    )


def _fit_some(family: Family) -> np.ndarray:
    """Try three models of growing freedom. Each must clearly beat the one before.

    Over a narrow range of a parent, many sums of exponentials fit almost alike, but only
    the simplest holds further into the neck.
    """
    start, own = _first_guess(family), own_terms(family.values)
    index, width = np.arange(start.shape[1]), family.offsets.shape[1] + 1
    is_linear, first_means = index >= _BEND, _MEANS.start + width * np.arange(3)
    loose = np.full(start.shape, 1e-2)
    loose[:, _SLOPES] = 4 / (np.tile(family.slopes**2, 2) + start[:, _SLOPES] ** 2 + 1e-30)
    loose[:, _LEVELS] = 1e-3
    loose[:, _BEND] = np.where(family.bends, 1e-2, _FIXED)
    loose[:, _DATA_ON_FIRST] = _FIXED

    def solve(found: np.ndarray, children: np.ndarray, prior: Callable, steps: int) -> np.ndarray:
        def residuals(parameters: np.ndarray, chosen: np.ndarray) -> tuple:
            some = Family(*(field[children[chosen]] for field in family))
            return _residuals(parameters, some, own[children[chosen]])

        move = _move if steps > 1 else np.add
        return minimise(residuals, found, lambda now, i: prior(now, children[i]), steps, move)

    def fit_from(start: np.ndarray, children: np.ndarray, precision: np.ndarray) -> np.ndarray:
        centre, linear = start * ~is_linear, np.where(is_linear, precision * 1e-6, _FIXED)
        found = solve(start[children], children, lambda _, i: (centre[i], linear[i]), 1)
        return solve(found, children, lambda _, i: (centre[i], precision[i]), 8)

    def sparse(now: np.ndarray, children: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reweighting drives to zero what the draws do not support."""
        is_pruned, base = ~np.isin(index, [0, 4, 5]), loose[children]
        precision = np.maximum(_SPARSITY / (now**2 + 1e-2 * (now == 0) + 1e-30), base)
        return np.where(is_pruned, 0, start[children]), np.where(is_pruned, precision, base)

    def keep(found: np.ndarray, children: np.ndarray, share: float) -> None:
        some = Family(*(field[children] for field in family))
        losses = np.mean(_residuals(found, some, own[children])[0] ** 2, axis=1)
        is_better = losses < share * least[children]
        best[children[is_better]], least[children[is_better]] = found[is_better], losses[is_better]

    # One spring.
    alone, children = start.copy(), np.arange(len(start))
    alone[:, :2], alone[:, 3] = family.slopes, 0
    alone[:, 4], alone[:, 5] = np.logaddexp(*start[:, _LEVELS].T), -LOG_PRECISION_LIMIT
    is_held = np.isin(index, [3, 5, 7, 8]) | (index >= first_means[1])
    best, least = alone.copy(), np.full(len(start), np.inf)
    keep(fit_from(alone, children, np.where(is_held, _FIXED, loose)), children, 1)
    if (children := np.flatnonzero(least > _EXACT)).size:
        # Two springs, whose means do not follow the first parent, and then may.
        is_held = np.isin(index, first_means) & ~family.bends[:, None]
        found = fit_from(start, children, np.where(is_held, _FIXED, loose))
        keep(found, children, _CLEAR_GAIN)
        keep(solve(found, children, sparse, 4), children, 1.05 * _CLEAR_GAIN**0)
    return best


def _first_guess(family: Family) -> np.ndarray:
    """Split the observed slope into the prior's share and that spring's own slope."""
    seen, usual = family.slopes, family.usual_slopes
    share = np.abs(seen[:, 0]) / usual[:, 0]
    is_usual = (share > 0.02) & (share < 1.2)
    share = np.where(is_usual, np.clip(share, 0.05, 0.9), 0.8)
    start = np.zeros((len(seen), _MEANS.start + 3 * (family.offsets.shape[1] + 1)))
    start[:, 0] = np.where(
        is_usual, np.sign(seen[:, 0]) * usual[:, 0], seen[:, 0] / share
    )
    start[:, 1] = start[:, 3] = seen[:, 1]
    # The log magnitude of a standard normal variable has a mean of -0.635.
    level = 2 * (np.log(np.abs(family.gradients) + 1e-150).mean(axis=1) + 0.635)
    level -= np.sum(seen * family.offsets[:, :2].mean(axis=2), axis=1)
    start[:, _LEVELS] = level[:, None] + np.log(np.column_stack([share, 1 - share]))
    return start


def _move(now: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Step a falling precision linearly, so that a spring that is absent soon vanishes."""
    change = step[:, _LEVELS]
    step[:, _LEVELS] = np.where(
        change < 0, np.log(np.maximum(1 + change, 0.02)), change
    )
    step[:, _LEVELS] = np.minimum(step[:, _LEVELS], 3)
    return now + step


def _unpack(parameters: np.ndarray) -> Fitted:
    count, columns = len(parameters), parameters.T
    return Fitted(
        columns[_SLOPES].reshape(2, 2, count),
        columns[_LEVELS],
        columns[_MEANS].reshape(3, -1, count),
        columns[_BEND],
    )


def _residuals(
    parameters: np.ndarray, family: Family, own: np.ndarray
) -> tuple[np.ndarray, Callable]:
    offsets = family.offsets
    # With a child's rows on the last axis, each of its parameters is a column.
    columns = (field[..., None] for field in _unpack(parameters))
    springs = springs_at(Layer(None, None, None, None, *columns), offsets)
    u = (family.values - springs.mean) / springs.scale
    force = family.gradients * springs.scale
    of_data = springs.weights[2][:, None] * own
    errors = u + force + np.einsum("cp,cpn->cn", parameters[:, _OWN], of_data)

    def jacobian() -> np.ndarray:
        by_mean = -1 / springs.scale
        result = np.empty((*parameters.shape, errors.shape[1]))
        for index, by_level in enumerate(by_levels(springs, by_mean, force - u)):
            result[:, 2 * index : 2 * index + 2] = by_level[:, None] * offsets[:, :2]
            result[:, _LEVELS.start + index] = by_level
        result[:, _BEND] = by_mean * offsets[:, 0] ** 2
        result[:, _OWN] = of_data
        width = offsets.shape[1] + 1
        for index, weight in enumerate(springs.weights):
            rows = result[:, _MEANS.start + index * width :][:, :width]
            rows[:, -1] = by_mean * weight
            np.multiply(rows[:, -1:], offsets, out=rows[:, :-1])
        return result

    return errors, jacobian
