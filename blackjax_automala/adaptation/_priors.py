"""Read each child's prior from its gradients: the powers of its parents, and its mean.

The least error in either grows without bound in a funnel's neck, where there are no draws
yet. So siblings pool their evidence, and whole numbers are preferred wherever they fit.
"""

from typing import NamedTuple

import numpy as np

from . import _springs
from ._family import LEAST_SIBLINGS, Family, group_medians, group_sums
from ._springs import BEND, CROSS, PRIOR, SLOPES, STIFFNESS, Equations, Solution

_MAX_STEPS, _LEAST_STEPS, _STEPS_OF_ALL = 10, 3, 3000
# Rows are correlated and their errors systematic, so they count as this many.
_EFFECTIVE_ROWS = 30
_HARMLESS = 0.02
# Siblings whose usual loss is above this cannot show that their slopes differ.
_NOISY = 0.1


class Priors(NamedTuple):
    coefficients: np.ndarray
    is_zero: np.ndarray  # the coefficients that this kind of child lacks
    mean: np.ndarray  # in standard units: the constant, and then each slot
    loss: np.ndarray


def find_priors(family: Family) -> Priors:
    start = _first_guess(family)
    is_zero = np.zeros(start.shape, bool)
    is_zero[:, BEND] = ~family.bends
    rough = _springs.linearise(family, start, is_rough=True)
    now = _springs.solve(rough._replace(loss=1e-2 + 0 * rough.loss), is_zero)[0]
    count = np.clip(_STEPS_OF_ALL // len(now), _LEAST_STEPS, _MAX_STEPS)
    for step in range(1, count + 1):
        equations = _springs.linearise(family, now)
        solution = _springs.solve(equations, is_zero)
        slopes, whole = _fit_slopes(family, equations, solution, start[:, SLOPES])
        gains = equations.loss - equations.loss_at(solution.coefficients)
        moves = np.abs(slopes - now[:, SLOPES]).max(axis=1) / np.abs(slopes[:, 0])
        is_moving = (gains > 0.05 * equations.loss + 1e-10) | (moves > 0.01)
        if step == count or is_moving.mean() < 0.1:
            break
        now = _springs.with_slopes(solution, slopes)
    now = _springs.with_slopes(solution, whole)
    return _fit_means(family, _springs.linearise(family, now), is_zero)


def _first_guess(family: Family) -> np.ndarray:
    """Split the observed slope into the prior's share and that spring's own slope.

    Most parents are the log of a deviation, and then that slope is 2 in the user's units.
    """
    seen, usual = family.slopes, 2 * family.units[:, 0]
    typical = group_medians(seen[:, 0] / usual, family.groups)
    share = np.abs(typical)
    is_wide = share * usual > 1
    powers = np.where(is_wide & (share < 0.55), 0.5, 1)
    is_usual = (share > np.where(is_wide, 0.3, 0.02)) & (share < 1.2)
    start = np.zeros((len(seen), _springs.num_coefficients(family)))
    start[:, 0] = usual * np.where(is_usual, powers * np.sign(typical), typical / 0.85)
    # A child that goes its own way has a clear slope.
    is_other = (np.abs(seen[:, 0]) > 1) & (np.abs(seen[:, 0] / start[:, 0] - 0.7) > 0.7)
    start[:, 0] = np.where(is_other, seen[:, 0], start[:, 0]) * ~family.bends
    second = group_medians(seen[:, 1] / family.units[:, 1], family.groups)
    start[:, 1] = start[:, 2] = second * family.units[:, 1] * (seen[:, 1] != 0)

    share = np.clip(np.nan_to_num(seen[:, 0] / start[:, 0], nan=1), 0.05, 0.9)
    # The log magnitude of a standard normal variable has a mean of -0.635.
    level = 2 * (np.log(np.abs(family.gradients) + 1e-150).mean(axis=1) + 0.635)
    level -= np.vecdot(seen, family.offsets[:, :2].mean(axis=2))
    start[:, STIFFNESS] = np.exp(level)[:, None] * np.column_stack([share, 1 - share])
    return start


def _fit_slopes(
    family: Family, equations: Equations, solution: Solution, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take one Gauss-Newton step. Give the slopes, and those rounded where they may be."""
    groups, units = family.groups, family.units[:, [0, 1, 1]]
    found, response = solution.coefficients, solution.response * units[:, None]
    loss, now = equations.loss_at(found), found[:, SLOPES] / units
    step = (equations.curvature @ (found - equations.now)[..., None])[..., 0]
    curvature = response.mT @ equations.curvature @ response
    slope = ((equations.slope + step)[:, None] @ response)[:, 0]
    # In the user's units, and as a share of the loss.
    usual = group_medians(loss, groups)
    is_noisy = usual > _NOISY
    norm = np.maximum(np.where(is_noisy, equations.loss, loss), usual)
    curvature, slope = curvature / norm[:, None, None], slope / norm[:, None]
    is_lost = ~np.isfinite(curvature.sum(axis=(1, 2)) + slope.sum(axis=1))
    curvature[is_lost], slope[is_lost] = 0, 0
    aims = (curvature @ now[..., None])[..., 0] - slope
    centre = start / units
    spread = np.abs(centre[:, :1]) * [0.3, 0, 0] + np.abs(centre[:, 1:2]) * [0, 1, 1]
    prior = 1 / (_EFFECTIVE_ROWS * (spread + 1e-6 / units) ** 2)

    def best(curvature: np.ndarray, aims: np.ndarray) -> np.ndarray:
        ridge = prior + 1e-9 * np.abs(np.diagonal(curvature, axis1=1, axis2=2))
        matrix = curvature + ridge[..., None] * np.eye(3)
        sides = aims + prior * centre + (ridge - prior) * now
        return np.linalg.solve(matrix, sides[..., None])[..., 0]

    def cost(slopes: np.ndarray) -> np.ndarray:
        bent = (curvature @ slopes[..., None])[..., 0]
        return np.vecdot(slopes, bent - 2 * aims)

    own = best(curvature, aims)
    shared = best(group_sums(curvature, groups), group_sums(aims, groups))
    is_alike = (cost(shared) - cost(own) < 1) | is_noisy
    slopes = np.where(is_alike[:, None], shared, own)
    limit = np.maximum(0.4 * np.abs(now), spread / 2)
    # In noise, the slopes wait until the other coefficients have settled.
    limit[is_noisy & (group_medians(equations.loss / loss, groups) > 1.5)] = 0
    slopes = now + np.clip(np.nan_to_num(slopes - now), -limit, limit)

    whole = slopes.copy()
    for index in range(3):
        tried = whole.copy()
        tried[:, index] = np.round(whole[:, index])
        is_whole = cost(tried) - cost(slopes) < 0.25
        is_whole = np.where(is_alike, group_medians(1.0 * is_whole, groups), is_whole)
        is_near = np.abs(tried - whole)[:, index] < (0.2 * np.abs(tried[:, 0]))
        whole = np.where(((is_whole > 0.5) & is_near)[:, None], tried, whole)
    return slopes * units, whole * units


def _fit_means(family: Family, equations: Equations, is_zero: np.ndarray) -> Priors:
    """A centred child lacks `B`, and a non-centred one `A`."""
    groups, is_centred_zero = family.groups, is_zero.copy()
    is_centred_zero[:, CROSS] = True
    free = _springs.solve(equations, is_centred_zero, asked=PRIOR)
    loss, pulls = equations.loss_at(free.coefficients), free.coefficients[:, PRIOR]
    stiffness = free.coefficients[:, STIFFNESS.start, None]
    errors = free.variances * loss[:, None] / _EFFECTIVE_ROWS
    is_sparse = is_centred_zero.copy()
    is_sparse[:, PRIOR][:, 1:] = ~(pulls**2 > 2 * errors)[:, 1:]
    found = _springs.solve(equations, is_sparse).coefficients
    mean = found[:, PRIOR] / found[:, STIFFNESS.start, None]

    # A plain mean may cost a little, and more if it suits most of the siblings.
    plain = _plain_mean(family, pulls / stiffness, errors / stiffness**2)
    tied = _springs.solve(equations, is_centred_zero, plain).coefficients
    cost = equations.loss_at(tied) - loss
    is_plain = cost < np.minimum(2 * loss, 0.25 * loss + _HARMLESS) + 1e-10
    is_usual = group_medians(1.0 * is_plain, groups) > 0.5
    is_usual &= np.bincount(groups)[groups] >= LEAST_SIBLINGS
    is_plain |= is_usual & (cost < loss + 20 * _HARMLESS)
    found[is_plain], mean[is_plain] = tied[is_plain], plain[is_plain]

    zero = _plain_mean(family, 0 * errors, 1 + errors)
    other = _springs.solve(equations, is_zero, zero).coefficients
    ratios = np.log(
        (equations.loss_at(other) + 1e-10) / (equations.loss_at(found) + 1e-10)
    )
    # A child whose precision falls as its parent grows is most likely centred.
    margin = np.where(is_usual | (found[:, 0] < 0), -0.2, 0.05)
    is_other = group_medians(ratios - margin, groups) < 0
    found[is_other], mean[is_other] = other[is_other], zero[is_other]
    is_zero = np.where(is_other[:, None], is_zero, is_centred_zero)
    return Priors(found, is_zero, mean, equations.loss_at(found))


def _plain_mean(family: Family, mean: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The nearest sum of parents in the user's units. Siblings vote on those they share."""
    ratios = family.units[:, :-1] / family.units[:, -1:]
    multiples = np.nan_to_num(mean[:, 1:] / ratios)
    pairs = family.groups[:, None] * (family.parents.max() + 2) + family.parents + 1
    pairs = np.unique(pairs, return_inverse=True)[1].reshape(pairs.shape)
    weights = np.nan_to_num(1 / (np.abs(variances[:, 1:]) / ratios**2 + 1e-2))
    votes, total = (
        np.bincount(pairs.ravel(), x.ravel())[pairs]
        for x in (weights * multiples, weights)
    )
    slopes = np.round(votes / (total + 4)) * ratios * (family.parents >= 0)
    level = family.zeros[:, -1] - np.vecdot(slopes, family.zeros[:, :-1])
    return np.column_stack([level, slopes])
