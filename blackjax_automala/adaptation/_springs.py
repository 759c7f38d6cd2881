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
_HARMLESS = 0.02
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
    # For each parent and then the child: its unit in the child's, and the user's zero.
    units: np.ndarray
    zeros: np.ndarray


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


class _Contest:
    """Models of some children, of which each child keeps the best so far."""

    def __init__(self, family: Family, start: np.ndarray) -> None:
        self._family, self._own = family, own_terms(family.values)
        self.best, self.losses = start.copy(), np.full(len(start), np.inf)

    def solve(
        self, start: np.ndarray, children: np.ndarray, prior: Callable, num_steps: int
    ) -> np.ndarray:
        """`start` and `prior` are for `children` alone."""
        move = _move if num_steps > 1 else np.add
        return minimise(
            lambda now, some: self._residuals(now, children[some]),
            start,
            prior,
            num_steps,
            move,
        )

    def fit(
        self, start: np.ndarray, children: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """Solve for what enters linearly, and then for everything."""
        is_linear = np.arange(start.shape[1]) >= _BEND
        centre = start * (~is_linear | (precision >= _FIXED))
        linear = np.where(is_linear, precision * 1e-6, _FIXED)
        found = self.solve(start, children, lambda _, i: (centre[i], linear[i]), 1)
        return self.solve(found, children, lambda _, i: (centre[i], precision[i]), 6)

    def enter(
        self, found: np.ndarray, children: np.ndarray, share: float | np.ndarray
    ) -> np.ndarray:
        """Keep a fit whose loss is below this share of the best. Tell which were kept."""
        losses = np.mean(self._residuals(found, children)[0] ** 2, axis=1)
        is_kept = losses < share * self.losses[children]
        self.best[children[is_kept]] = found[is_kept]
        self.losses[children[is_kept]] = losses[is_kept]
        return is_kept

    def _residuals(self, parameters: np.ndarray, children: np.ndarray) -> tuple:
        some = Family(*(field[children] for field in self._family))
        return _residuals(parameters, some, self._own[children])


def _fit_some(family: Family) -> np.ndarray:
    """Over a narrow range of a parent, many sums of exponentials fit almost alike.

    Only the simplest holds further into the neck, so more freedom must clearly pay.
    """
    start = _first_guess(family)
    index, width = np.arange(start.shape[1]), family.offsets.shape[1] + 1
    first_means = _MEANS.start + width * np.arange(3)
    loose = np.full(start.shape, 1e-2)
    loose[:, _SLOPES] = 4 / (
        np.tile(family.slopes**2, 2) + start[:, _SLOPES] ** 2 + 1e-30
    )
    loose[:, _LEVELS] = 1e-3
    loose[:, _BEND] = np.where(family.bends, 1e-2, _FIXED)
    loose[:, _DATA_ON_FIRST] = _FIXED

    alone, children = start.copy(), np.arange(len(start))
    alone[:, :2], alone[:, 3] = family.slopes, 0
    alone[:, 4], alone[:, 5] = np.logaddexp(*start[:, _LEVELS].T), -LOG_PRECISION_LIMIT
    of_data = np.isin(index, [3, 5, 7, 8]) | (index >= first_means[1])
    contest = _Contest(family, alone)
    contest.enter(
        contest.fit(alone, children, np.where(of_data, _FIXED, loose)), children, 1
    )
    if not (children := np.flatnonzero(contest.losses > _EXACT)).size:
        return contest.best

    # Two springs, whose means do not follow the first parent.
    is_held = np.isin(index, first_means) & ~family.bends[:, None]
    found = contest.fit(
        start[children], children, np.where(is_held, _FIXED, loose)[children]
    )
    is_double = contest.enter(found, children, _CLEAR_GAIN)
    allowed, single = loose.copy(), children[~is_double]
    allowed[single] = np.where(of_data, _FIXED, loose[single])

    def prune(
        children: np.ndarray, start: np.ndarray, is_held: np.ndarray
    ) -> np.ndarray:
        """Reweighting drives to zero what the draws do not support."""
        is_pruned = ~np.isin(index, [0, 4, 5]) & ~is_held
        least = np.where(is_held, _FIXED, allowed[children])

        def prior(now: np.ndarray, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sparse = _SPARSITY / (now**2 + 1e-2 * (np.abs(now) < 1e-30) + 1e-30)
            return start[some] * ~is_pruned, np.maximum(sparse * is_pruned, least[some])

        return contest.solve(start, children, prior, 3)

    of_prior = (index >= first_means[0]) & (index < first_means[1])
    is_rounded, share = (
        of_prior | (index < 2),
        np.minimum(3, 1.25 + _HARMLESS / contest.losses),
    )
    plain = _plain(family, contest.best, of_prior)[children]
    is_plain = contest.enter(
        prune(children, plain, is_rounded), children, share[children]
    )
    if (children := children[~is_plain]).size:
        # Where the prior is weak, the fit cannot tell whose mean follows a parent.
        plain = _plain(family, start, of_prior)[children]
        found = contest.fit(
            plain, children, np.where(is_rounded | is_held, _FIXED, loose)[children]
        )
        is_plain = contest.enter(found, children, share[children])
        children = children[~is_plain]
    if children.size:
        contest.enter(
            prune(children, contest.best[children], index < 0), children, 1.05
        )
    return contest.best


def _plain(family: Family, parameters: np.ndarray, of_prior: np.ndarray) -> np.ndarray:
    """Round the prior's spring to what most models have.

    Its mean becomes zero or a sum of parents, and its variance a whole power of them. The
    least error in either grows without bound in the neck.
    """
    plain, units, power = (
        parameters.copy(),
        family.units[:, :-1],
        family.usual_slopes / 2,
    )
    slopes = np.round(plain[:, of_prior][:, :-1] / units) * units
    level = family.zeros[:, -1] - np.sum(slopes * family.zeros[:, :-1], axis=1)
    plain[:, of_prior] = np.column_stack([slopes, level])
    plain[:, :2] = np.round(plain[:, :2] / power) * power
    return plain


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
