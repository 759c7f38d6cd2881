"""Fit each child's two springs to its gradients, given its parents."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..mcmc._reparameterization import LOG_PRECISION_LIMIT, Layer, by_levels, springs_at
from . import _plain_priors
from ._family import Family
from ._least_squares import minimise

_CHILDREN_AT_ONCE = 48
_MAX_FITTED_FREELY, _NUM_SCOUTS = 4096, 256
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


class Fitted(NamedTuple):
    """As in a `Layer`, but in the parents' standard units."""

    slopes: np.ndarray
    levels: np.ndarray
    means: np.ndarray
    bend: np.ndarray


def fit(family: Family) -> Fitted:
    """Minimise the Fisher divergence of each rescaled child from a standard normal."""
    if len(family.values) <= _MAX_FITTED_FREELY:
        return _unpack(_compare_models(family).best)
    # In a very large family a few find the prior, and the rest only try it.
    contest, is_tried = _Contest(family), np.zeros(len(family.values), bool)
    is_tried[:: len(is_tried) // _NUM_SCOUTS] = True
    scouts = _compare_models(_some(family, is_tried))
    contest.best[is_tried] = scouts.best
    own = _plain_priors.nearest(
        family, contest.best[:, :2], contest.best[:, contest.of_prior]
    )
    usual, is_shared = _plain_priors.of_siblings(family, own, is_tried)
    if (some := np.flatnonzero(is_shared)).size:
        plain = contest.start.copy()
        plain[:, contest.is_rounded] = _plain_priors.to_parameters(family, usual)
        found = contest.fit(plain, some, contest.is_rounded | contest.is_held)
        most = 2 * np.quantile(scouts.losses, 0.9) + 5 * _HARMLESS
        is_tried |= contest.enter(found, some, most)
    if not is_tried.all():
        contest.best[~is_tried] = _compare_models(_some(family, ~is_tried)).best
    return _unpack(contest.best)


def _compare_models(family: Family) -> "_Contest":
    """Over a narrow range of a parent, many sums of exponentials fit almost alike.

    Only the simplest holds further into the neck, so more freedom must clearly pay.
    """
    contest, every = _Contest(family), np.arange(len(family.values))
    start, of_second, is_held, is_rounded = (
        contest.start,
        contest.of_second,
        contest.is_held,
        contest.is_rounded,
    )

    alone = start.copy()
    alone[:, :2], alone[:, 3] = family.slopes, 0
    alone[:, 4], alone[:, 5] = np.logaddexp(*start[:, _LEVELS].T), -LOG_PRECISION_LIMIT
    contest.enter(contest.fit(alone, every, of_second), every, np.inf)
    if not (rest := np.flatnonzero(contest.losses > _EXACT)).size:
        return contest

    found = contest.fit(start, rest, is_held)
    is_single = ~contest.enter(found, rest, _CLEAR_GAIN * contest.losses)[:, None]

    # A plain prior may cost a little, and that of a child's siblings a little more.
    free = contest.losses.copy()
    own = _plain_priors.nearest(
        family, contest.best[:, :2], contest.best[:, contest.of_prior]
    )
    usual, is_shared = _plain_priors.of_siblings(family, own, every >= 0)
    most = np.minimum(3 * free, 1.25 * free + _HARMLESS)
    most = np.where(is_shared & (free > _EXACT**0.5), 2 * free + 5 * _HARMLESS, most)
    is_plain, rounded = (
        np.zeros(len(free), bool),
        _plain_priors.to_parameters(family, usual),
    )
    for plain in (contest.best.copy(), start.copy()):
        plain[:, is_rounded] = rounded
        # One spring may have stood in for two.
        plain[is_single[:, 0], _LEVELS] = start[is_single[:, 0], _LEVELS]
        if (some := rest[~is_plain[rest]]).size:
            is_plain |= contest.enter(
                contest.fit(plain, some, is_rounded | is_held), some, most
            )
    is_fixed = np.where(is_plain[:, None], is_rounded, is_single & of_second)
    if (rest := rest[contest.losses[rest] > _EXACT]).size:
        contest.enter(contest.prune(rest, is_fixed), rest, 1.05 * contest.losses)
    return contest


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
    """Models of the children, of which each keeps its best so far.

    Arguments have a row for every child. Only those among `children` are fitted.
    """

    def __init__(self, family: Family) -> None:
        self._family, self._own = family, own_terms(family.values)
        self.start = start = _first_guess(family)
        self.best, self.losses = start.copy(), np.full(len(start), np.inf)
        self._loose = loose = np.full(start.shape, 1e-2)
        loose[:, _SLOPES] = 4 / (
            np.tile(family.slopes**2, 2) + start[:, _SLOPES] ** 2 + 1e-30
        )
        loose[:, _LEVELS] = 1e-3
        loose[:, _BEND] = np.where(family.bends, 1e-2, _FIXED)
        loose[:, _DATA_ON_FIRST] = _FIXED

        index, width = np.arange(start.shape[1]), family.offsets.shape[1] + 1
        part, slot = np.divmod(index - _MEANS.start, width)
        self.of_prior, self.of_second = (
            part == 0,
            np.isin(index, [3, 5, 7, 8]) | (part > 0),
        )
        self.is_rounded = self.of_prior | (index < 2)
        # At first, no mean follows the first parent. And a child whose precision falls as
        # that parent grows is most likely centred.
        self.is_held = (part >= 0) & (slot == 0) & ~family.bends[:, None]
        self.is_held |= (part == 1) & (family.slopes[:, :1] < 0)

    def fit(
        self, start: np.ndarray, children: np.ndarray, is_fixed: np.ndarray
    ) -> np.ndarray:
        """Solve for what enters linearly, and then for everything."""
        precision = np.where(is_fixed, _FIXED, self._loose)
        is_linear = np.arange(start.shape[1]) >= _BEND
        centre = start * (~is_linear | is_fixed)
        linear = np.where(is_linear, precision * 1e-6, _FIXED)
        found = self._solve(start, children, lambda _, i: (centre[i], linear[i]), 1)
        return self._solve(found, children, lambda _, i: (centre[i], precision[i]), 6)

    def prune(self, children: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
        """From the best fit, reweighting drives to zero what the draws do not support."""
        is_pruned = ~np.isin(np.arange(self.best.shape[1]), [0, 4, 5]) & ~is_fixed
        centre, least = self.best * ~is_pruned, np.where(is_fixed, _FIXED, self._loose)

        def prior(now: np.ndarray, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # What was held at zero until now gets its chance.
            sparse = _SPARSITY / (now**2 + 1e-2 * (np.abs(now) < 1e-30) + 1e-30)
            return centre[some], np.maximum(sparse * is_pruned[some], least[some])

        return self._solve(self.best, children, prior, 3)

    def enter(self, found: np.ndarray, children: np.ndarray, most: Any) -> np.ndarray:
        """Keep each fit whose loss is below `most`, and tell which were kept."""
        losses = np.full(len(found), np.nan)
        for some in _in_batches(children):
            losses[some] = np.mean(self._residuals(found[some], some)[0] ** 2, axis=1)
        is_kept = losses < most
        self.best[is_kept], self.losses[is_kept] = found[is_kept], losses[is_kept]
        return is_kept

    def _solve(
        self, start: np.ndarray, children: np.ndarray, prior: Callable, num_steps: int
    ) -> np.ndarray:
        found = start.copy()
        for some in _in_batches(children):
            found[some] = minimise(
                lambda now, i, some=some: self._residuals(now, some[i]),  # type: ignore[misc]
                start[some],
                lambda now, i, some=some: prior(now, some[i]),  # type: ignore[misc]
                num_steps,
                _move if num_steps > 1 else np.add,
            )
        return found

    def _residuals(self, parameters: np.ndarray, children: np.ndarray) -> tuple:
        return _residuals(
            parameters, _some(self._family, children), self._own[children]
        )


def _some(family: Family, children: np.ndarray) -> Family:
    return Family(*(field[children] for field in family))


def _in_batches(children: np.ndarray) -> list[np.ndarray]:
    return np.array_split(children, -(-len(children) // _CHILDREN_AT_ONCE))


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
