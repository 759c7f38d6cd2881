"""Find one layer of children and their parents, from draws and gradients alone."""

import numpy as np

from ..mcmc._reparameterization import NUM_PARENTS, Layer
from . import _springs
from ._family import LEAST_SIBLINGS, Family, group_medians, own_terms
from ._priors import Priors, find_priors
from ._screening import Evidence, screen
from ._selection import NONE
from ._siblings import LEAST_OWN_SLOPE, agree, are_shared
from ._springs import BEND, CROSS, DATA, PRIOR, STIFFNESS

# A parent matters if the squares of its children's slopes add up to this.
_LEAST_EFFECT, _LEAST_OWN_EFFECT = 0.03, 0.2
_NUM_POLISHES = 2


def standardise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a deviation for each column, which far draws do not disturb."""
    low, centre, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
    return centre, np.where(high > low, (high - low) / 2, 1)


def find_layer(
    x: np.ndarray, gradients: np.ndarray, misfit: np.ndarray
) -> Layer | None:
    """`misfit` tells how badly the metric fits each coordinate."""
    centre, unit = standardise(x)
    z, g = ((x - centre) / unit).T.copy(), (gradients * unit).T.copy()
    # A coordinate is the more global, the more the others pin it down.
    pinning = np.abs(g).mean(axis=1)
    suspects = np.argsort(-np.maximum(_ranks(pinning), _ranks(misfit)), kind="stable")
    evidence = agree(screen(z, g, -centre / unit, unit, suspects))
    children = _candidates(evidence)
    if not children.size:
        return None
    parents = _slots(evidence, children)
    members = np.column_stack([parents, children])
    family = Family(
        z[children],
        g[children],
        own_terms(z[children]),
        z[parents] * (parents != NONE)[..., None],
        parents,
        evidence.slopes[children],
        evidence.bends[children],
        _groups(parents),
        unit[members],
        -(centre / unit)[members],
    )
    priors = find_priors(family)
    chosen = _compatible(children, family, priors)
    if not chosen.size:
        return None
    priors = Priors(*(field[chosen] for field in priors))
    parents, found = _polished(children[chosen], family.where(chosen), priors)
    return _as_layer(found, children[chosen], parents, centre, unit)


def _candidates(evidence: Evidence) -> np.ndarray:
    """Those with a parent that matters. Noise gives slopes of both signs."""
    first = evidence.parents[:, 0] + 1
    typical = group_medians(evidence.slopes[:, 0], first)
    effects = np.bincount(first, typical**2 + evidence.bends)[first]
    is_steep = np.abs(evidence.slopes[:, 0]) > LEAST_OWN_SLOPE
    is_shared = are_shared(evidence.parents[:, 0])
    matters = effects > np.where(is_shared, _LEAST_EFFECT, _LEAST_OWN_EFFECT)
    return np.flatnonzero((first > 0) & (matters | is_steep))


def _slots(evidence: Evidence, children: np.ndarray) -> np.ndarray:
    """The scale parents, and then the other neighbours. A few children lose their last."""
    parents, near = evidence.parents[children], evidence.neighbours[children]
    is_unused = (near == NONE) | np.any(near[..., None] == parents[:, None], axis=2)
    order = np.argsort(is_unused, axis=1, kind="stable")
    near = np.take_along_axis(np.where(is_unused, NONE, near), order, axis=1)
    width = np.quantile(np.sum(~is_unused, axis=1), 0.99, method="higher")
    return np.hstack([parents, near[:, :width]])


def _groups(parents: np.ndarray) -> np.ndarray:
    """Siblings have the same scale parents, but for any that is a child's own."""
    scales = parents[:, :2] + 1
    keys = np.where(are_shared(parents[:, :2]) | (scales == 0), scales, -1)
    is_alone = np.all(keys <= 0, axis=1)
    keys[is_alone, 0] = -2 - np.flatnonzero(is_alone)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _compatible(children: np.ndarray, family: Family, priors: Priors) -> np.ndarray:
    """Choose children, the best fitted first, of which none is needed by another.

    Along a random walk that takes about every other one, and the next layer does so again.
    """
    parents, pulls = family.parents, np.abs(priors.mean[:, 1:])
    pulled = np.bincount(parents.ravel() + 1, (pulls > 0).ravel())[parents + 1]
    is_needed = pulls > np.where(pulled > 2 * parents.shape[1], 0, 0.1)
    is_sound = _is_true_child(children, family, priors, is_needed)
    is_needed[:, 0] = True
    is_needed[:, 1] |= np.abs(family.slopes[:, 1]) > LEAST_OWN_SLOPE
    reach = np.where(family.bends, 0.3, np.maximum(family.slopes[:, 0] ** 2, 0.1))
    order = np.argsort(priors.loss / reach, kind="stable")
    chosen: list[int] = []
    taken: set[int] = set()
    needed: set[int] = set()
    for index in order[is_sound[order]]:
        needs = parents[index, is_needed[index]].tolist()
        if children[index] not in needed and taken.isdisjoint(needs):
            chosen.append(index)
            taken.add(children[index])
            needed.update(needs)
    return np.sort(np.array(chosen, int))


def _is_true_child(
    children: np.ndarray, family: Family, priors: Priors, is_in_mean: np.ndarray
) -> np.ndarray:
    """Tell children from their parents, and from coordinates that only lie beside them."""
    parents, groups, loss = family.parents, family.groups, priors.loss
    size = max(parents.max(), children.max()) + 2
    is_poor = loss > 4 * np.median(loss) + 0.01
    # A parent also feels its children's springs, but it has many and they fit it poorly.
    followers = np.bincount(parents[is_in_mean] + 1, minlength=size)[children + 1]
    is_followed, num_means = followers >= LEAST_SIBLINGS, is_in_mean[:, 1:].sum(axis=1)
    is_hub = is_poor & is_followed & (followers > 2 * np.median(followers))
    is_hub |= (num_means > np.median(num_means) + 1) & (
        is_poor | is_followed | (num_means > NUM_PARENTS - 3)
    )
    is_hub |= np.bincount(parents[:, 0], minlength=size)[children] >= LEAST_SIBLINGS

    # Centred siblings share their prior's stiffness, in the user's units.
    slope, (a, b) = priors.coefficients[:, 0], priors.coefficients[:, STIFFNESS].T
    stiffness, seen = a / family.units[:, -1] ** 2, family.slopes[:, 0]
    is_stray = (slope < 0) & (stiffness < 0.01 * group_medians(stiffness, groups))
    is_stray &= (a < 0.03 * b) & (loss > group_medians(loss, groups))
    is_stray |= loss > 0.3 + 50 * group_medians(loss, groups)
    is_stray |= is_poor & (seen / group_medians(seen, groups) < 0.1)
    is_stray |= ~family.bends & (a * np.exp(2 * np.abs(slope)) < 1e-3 * b)
    is_finite = np.isfinite(priors.coefficients).all(axis=1) & (loss < 1e3)
    return is_finite & ~is_hub & ~is_stray


def _polished(
    children: np.ndarray, family: Family, priors: Priors
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the data's spring again, with only the parents that a layer can hold."""
    found, is_zero, mean, _ = priors
    is_usable = (family.parents != NONE) & ~np.isin(family.parents, children)
    slots = np.arange(is_usable.shape[1])
    ranks = np.where(is_usable, 3 - (mean[:, 1:] != 0), 4)
    ranks[:, 0], ranks[is_usable[:, 1], 1] = 0, 1
    width = np.clip(is_usable.sum(axis=1).max(), 2, min(NUM_PARENTS, len(slots)))
    order = np.argsort(ranks, axis=1, kind="stable")[:, :width]

    def pick(field: np.ndarray) -> np.ndarray:
        return field[np.arange(len(order))[:, None], order]

    found[:, 1:3] *= is_usable[:, 1:2]
    is_usable, first = pick(is_usable), PRIOR.start + 3
    parents = np.where(is_usable, pick(family.parents), NONE)
    family = family._replace(offsets=pick(family.offsets) * is_usable[..., None])
    mean = np.column_stack([mean[:, 0], pick(mean[:, 1:]) * is_usable])
    means = pick(found[:, first:].reshape(len(found), -1, 3)) * is_usable[..., None]
    found = np.hstack([found[:, :first], means.reshape(len(found), -1)])
    is_zero = is_zero[:, : found.shape[1]].copy()

    for _ in range(_NUM_POLISHES):
        equations = _springs.linearise(family, found)
        found, _, variances = _springs.solve(equations, is_zero, mean, DATA)
    errors = variances * equations.loss_at(found)[:, None] / family.values.shape[1]
    is_zero[:, DATA][:, 1:] = ~(found[:, DATA] ** 2 > 4 * errors)[:, 1:]
    return parents, _springs.solve(equations, is_zero, mean).coefficients


def _as_layer(
    found: np.ndarray,
    children: np.ndarray,
    parents: np.ndarray,
    centre: np.ndarray,
    unit: np.ndarray,
) -> Layer:
    """Leave standard units for the user's."""
    is_used = parents.T != NONE
    parents = np.where(is_used, parents.T, parents[:, 0])
    per_unit, (a, b) = is_used / unit[parents], found[:, STIFFNESS].T
    pulls = np.array(
        [found[:, PRIOR].T / a, found[:, CROSS].T / a**0.5, found[:, DATA].T / b]
    )
    fields = (
        parents,
        np.array([found.T[:2], [0 * a, found[:, 2]]]) * per_unit[:2],
        np.log([a, b]),
        np.concatenate([pulls[:, 1:] * per_unit, pulls[:, :1]], axis=1),
        found[:, BEND] * per_unit[0] ** 2,
    )

    def spread(field: np.ndarray) -> np.ndarray:
        whole = np.zeros((*field.shape[:-1], len(unit)), field.dtype)
        whole[..., children] = field
        return whole

    is_child = spread(np.ones(len(children), bool))
    parents, *numbers = map(spread, fields)
    return Layer(is_child, parents, centre, unit, *numbers)


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values))
