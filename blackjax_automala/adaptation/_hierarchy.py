"""Find one layer of children and their parents, from draws and gradients alone."""

from typing import NamedTuple

import numpy as np

from ..mcmc._reparameterization import NUM_PARENTS, Layer
from . import _springs
from ._family import Family

# Each coordinate is compared with every other up to this many pairs, and beyond them with
# those that fit the metric worst. That keeps the cost linear in the dimension.
_SCALE_PAIRS, _MEAN_PAIRS = 10**7, 10**6
_LEAST_CANDIDATES = 64
# A parent of the mean must explain this share of what is left of a child's gradient.
_LEAST_EXPLAINED = 0.08
# A coordinate that explains this much, summed over others, is a parent and not a child.
_HUB = 0.7
_LARGE_FAMILY, _VERY_LARGE, _NUM_HUBS = 8, 4096, 2


class _Evidence(NamedTuple):
    """For each coordinate, the two others that best predict its precision."""

    parents: np.ndarray
    slopes: np.ndarray
    strength: np.ndarray  # the share of variance that the first explains; 0 for chance
    bends: np.ndarray  # whether the first moves its mean, by its square, instead


def standardise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a deviation for each column, which far draws do not disturb."""
    low, centre, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
    return centre, np.where(high > low, (high - low) / 2, 1)


def find_layer(
    x: np.ndarray, gradients: np.ndarray, linear: np.ndarray, misfit: np.ndarray
) -> Layer | None:
    """`linear` holds the gradients that the metric predicts, and `misfit` its failure."""
    centre, unit = standardise(x)
    z, g = (x - centre) / unit, gradients * unit
    # A coordinate is the more global, the more the others pin it down.
    rank = np.median(np.abs(g), axis=0)
    suspects = np.argsort(-np.maximum(_ranks(rank), _ranks(misfit)), kind="stable")
    evidence = _screen(
        z, g, linear * unit, centre, unit, _first(suspects, _SCALE_PAIRS)
    )
    evidence = _with_siblings(evidence)
    children = _choose_children(evidence, z.shape[1])
    if not children.size:
        return None

    evidence = _with_shared_parent(evidence, children)
    suspects = _first(suspects, _MEAN_PAIRS)
    picks, gains = _mean_parents(z, g, evidence, children, suspects, 2, rank)
    votes = np.bincount(picks.ravel(), gains.ravel() ** 2, len(unit))
    children = children[votes[children] < _HUB]
    if not children.size:
        return None
    suspects = np.setdiff1d(suspects, children)
    picks, gains = _mean_parents(z, g, evidence, children, suspects, NUM_PARENTS - 2)

    scale_parents = evidence.parents[:, children]
    _share_mean_parent(picks, gains, scale_parents[0])
    has_second = (evidence.slopes[1, children] != 0) & ~np.isin(
        scale_parents[1], children
    )
    is_used = np.vstack([np.ones_like(has_second), has_second, gains > 0])
    parents = np.where(is_used, np.vstack([scale_parents, picks]), scale_parents[0])
    width = max(2, np.flatnonzero(is_used.any(axis=1))[-1] + 1)
    parents, is_used = parents[:width], is_used[:width]
    members = np.vstack([parents, children])
    family = Family(
        np.ascontiguousarray(z[:, children].T),
        np.ascontiguousarray(g[:, children].T),
        z.T[parents.T] * is_used.T[..., None],
        (evidence.slopes[:, children] * is_used[:2]).T,
        2 * unit[parents[:2]].T,
        evidence.bends[children],
        np.where(is_used, parents, -1).T,
        (unit[members] / unit[children]).T,
        -(centre / unit)[members].T,
    )
    return _as_layer(_springs.fit(family), children, parents, is_used, centre, unit)


def _screen(
    z: np.ndarray,
    g: np.ndarray,
    linear: np.ndarray,
    centre: np.ndarray,
    unit: np.ndarray,
    suspects: np.ndarray,
) -> _Evidence:
    """Regress four signs of a hierarchy on each suspect, and keep the clearest.

    The log magnitude of a gradient shows a strong funnel. Its excess over the linear
    prediction shows a weak one, and what that prediction leaves shows a bend. A child's
    distance from zero shows a shrinkage prior, however noisy the data make its gradient.
    """
    count, size = z.shape
    features = np.clip(z[:, suspects], -4, 4)
    features -= features.mean(axis=0)
    own = _springs.own_terms(z.T)
    residuals = (g - linear).T
    for term in own.swapaxes(0, 1):
        residuals -= term * (np.sum(term * residuals, 1) / np.sum(term**2, 1))[:, None]
    excess = residuals.T * linear / np.mean(linear**2, axis=0)
    limit = 5 * np.abs(excess).mean(axis=0)
    squares = features**2 - np.mean(features**2, axis=0)
    squares -= features * np.sum(squares * features, 0) / np.sum(features**2, 0)
    signs = (
        (2 * np.log(np.abs(g) + 1e-150), features),
        (np.clip(excess, -limit, limit), features),
        (g - linear, squares),
        (
            -2
            * np.log(np.abs(z + centre / unit) + 1e-150)
            * (np.abs(centre) < 2 * unit),
            features,
        ),
    )
    chance = 1.5 * (2 * np.log(len(suspects)) + 6) / count
    found = [_two_best(y, h, suspects, chance) for y, h in signs]
    parents, slopes, strengths = (np.array(field) for field in zip(*found, strict=True))
    power = np.abs(slopes[3, 0]) / (2 * unit[parents[3, 0]])
    strengths[3] *= (power > 0.5) & (power < 1.3)
    # The excess saturates where the magnitude is clear, and then gives too small a slope.
    is_clear = (strengths[0] > 0.25) & (strengths[0] > strengths[2])
    kind = np.where(
        is_clear, 0, np.argmax(strengths * [[1], [1], [0.6], [0.5]], axis=0)
    )
    index, bends = np.arange(size), kind == 2
    slopes = np.where(bends, 0, slopes[kind, :, index].T)
    # A child also seems to bend its parent's mean, but less exactly than a true bend does.
    parents, strength = parents[kind, :, index].T, strengths[kind, index]
    curves = squares[
        :, np.argsort(suspects)[np.searchsorted(np.sort(suspects), parents[0])]
    ]
    own = z - z.mean(axis=0)
    own -= (
        z[:, parents[0]]
        * np.sum(own * z[:, parents[0]], 0)
        / np.sum(z[:, parents[0]] ** 2, 0)
    )
    fit = np.sum(own * curves, 0) ** 2 / np.sum(own**2, 0) / np.sum(curves**2, 0)
    strength = np.where(bends & (strength > 0), np.fmax(strength, fit) ** 2, strength)
    evidence = _Evidence(parents, slopes, strength, bends)
    if size > _VERY_LARGE:
        return _with_common_parent(evidence, *signs[1], suspects)
    return evidence


def _with_common_parent(
    evidence: _Evidence, y: np.ndarray, features: np.ndarray, suspects: np.ndarray
) -> _Evidence:
    """A parent of thousands hardly moves, so that only their sum shows it.

    It takes every coordinate that has no clear parent, and the fit releases the others.
    """
    mean, features = np.nan_to_num(y).mean(axis=1), features[:, :_NUM_HUBS]
    mean -= mean.mean()
    slopes = mean @ features / np.sum(features**2, axis=0)
    shares = np.nan_to_num(slopes * (mean @ features) / (mean @ mean))
    if shares[best := np.argmax(shares)] < 0.2:
        return evidence
    hub = suspects[best]
    is_taken = (evidence.strength < 0.6) | (evidence.parents[0] == hub)
    is_taken[suspects[:_NUM_HUBS][shares >= 0.2]] = False
    return _Evidence(
        np.where(is_taken, hub, evidence.parents),
        np.where(is_taken, [[slopes[best]], [0]], evidence.slopes),
        np.where(is_taken, 0.5, evidence.strength),
        evidence.bends & ~is_taken,
    )


def _two_best(
    y: np.ndarray, features: np.ndarray, suspects: np.ndarray, chance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Forward selection of two features for each column of `y`."""
    y = np.nan_to_num(y - y.mean(axis=0), posinf=0, neginf=0)
    lengths = np.linalg.norm(y, axis=0) + 1e-150
    norms = np.linalg.norm(features, axis=0)
    h = np.nan_to_num(features / norms).astype(np.float32)
    cross = (y / lengths).astype(np.float32).T @ h
    cross[suspects, np.arange(len(suspects))] = 0
    index, first = np.arange(len(cross)), np.argmax(np.abs(cross), axis=1)
    # A parent of many needs less evidence from each.
    is_sure = cross[index, first] ** 2 > chance
    is_known = np.bincount(first[is_sure], minlength=len(suspects)) >= 3
    least = np.where(is_known, chance / 4, chance).astype(np.float32)
    first = np.argmax(cross**2 / least, axis=1)
    alone = cross[index, first]
    strength = np.where(alone**2 > least[first], alone**2, 0)

    chosen, inverse = np.unique(first, return_inverse=True)
    overlap = (h[:, chosen].T @ h)[inverse]
    room = np.maximum(1 - overlap**2, 0.05)
    added = cross - overlap * alone[:, None]
    added[suspects, np.arange(len(suspects))] = 0
    # Much weak evidence for one second parent adds up.
    totals = np.sum(added[is_sure], axis=0) ** 2 * ~is_sure[suspects]
    is_shared = (totals == totals.max()) & (totals > 2 * chance * is_sure.sum())
    least = np.where(is_shared, chance / 8, chance).astype(np.float32)
    second = np.argmax(added**2 / room / least, axis=1)
    added, room, overlap = (rows[index, second] for rows in (added, room, overlap))
    slope = np.where(added**2 / room > least[second] * (1 - alone**2), added / room, 0)
    slopes = (
        np.array([alone - overlap * slope, slope]) * lengths / norms[[first, second]]
    )
    return suspects[[first, second]], np.nan_to_num(slopes), strength


def _with_siblings(evidence: _Evidence) -> _Evidence:
    """A coordinate with no evidence of its own tries the nearest large family.

    The more children a parent has, the less it moves, and the less each of them shows.
    """
    first, is_found = evidence.parents[0], evidence.strength > 0
    sizes = np.bincount(first[is_found], minlength=len(first))
    members = np.flatnonzero(is_found & (sizes[first] >= _LARGE_FAMILY))
    if not members.size:
        return evidence
    index, is_open = np.arange(len(first)), ~is_found & (sizes == 0)
    nearest = members[np.searchsorted((members[1:] + members[:-1]) / 2, index)]
    is_open &= evidence.parents[1, nearest] != index
    adopted = _Evidence(
        *(field[..., np.where(is_open, nearest, index)] for field in evidence)
    )
    return adopted._replace(strength=np.where(is_open, 1e-6, evidence.strength))


def _choose_children(evidence: _Evidence, size: int) -> np.ndarray:
    """A coordinate that could be either takes the role with the stronger evidence."""
    strength, first = evidence.strength, evidence.parents[0]
    # The lowest children go first, so a parent yields more readily to a third coordinate.
    weights = np.where(first[first] == np.arange(size), 1, 4)
    as_second = np.bincount(
        evidence.parents[1], (evidence.slopes[1] != 0) & (strength > 0), size
    )
    is_child = (strength**2 > np.bincount(first, weights * strength**2, size)) & (
        as_second < 3
    )
    return np.flatnonzero(is_child & ~is_child[first])


def _with_shared_parent(evidence: _Evidence, children: np.ndarray) -> _Evidence:
    """Offer the commonest second parent, such as a global scale, to the others."""
    parents, slopes = evidence.parents.copy(), evidence.slopes.copy()
    is_found = slopes[1, children] != 0
    counts = np.bincount(parents[1, children[is_found]], minlength=1)
    if counts[shared := np.argmax(counts)] >= 3:
        having = children[is_found & (parents[1, children] == shared)]
        if counts[shared] > len(children) / 2:
            is_found &= counts[parents[1, children] * is_found] >= 3
        lacking = children[~is_found & (parents[0, children] != shared)]
        parents[1, lacking], slopes[1, lacking] = shared, np.median(slopes[1, having])
    return evidence._replace(parents=parents, slopes=slopes)


def _mean_parents(
    z: np.ndarray,
    g: np.ndarray,
    evidence: _Evidence,
    children: np.ndarray,
    suspects: np.ndarray,
    count: int,
    rank: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Forward selection, with each row weighted as the child's precision suggests.

    Gives the parents and the share that each explains, with the axes (slot, child). With
    `rank`, a parent must outrank its child.
    """
    picks, gains = (
        np.zeros((count, len(children)), int),
        np.zeros((count, len(children))),
    )
    if not suspects.size:
        return picks, gains
    first, second = (z[:, parents[children]] for parents in evidence.parents)
    slopes = evidence.slopes[:, children]
    root = np.exp(np.clip(slopes[0] * first + slopes[1] * second, -40, 40) / 2)
    h, left = z[:, suspects], g[:, children] / root
    basis: list[np.ndarray] = []
    room = (root**2).T @ h**2
    floor, index = 1e-9 * room, np.arange(len(children))
    is_barred = suspects == children[:, None]
    if rank is not None:
        is_barred |= rank[suspects] < rank[children, None]

    def take(column: np.ndarray) -> None:
        nonlocal left, room
        before = np.linalg.norm(column, axis=0)
        for other in basis:
            column = column - other * np.einsum("nc,nc->c", other, column)
        norm = np.linalg.norm(column, axis=0)
        basis.append(np.where(norm > 1e-7 * before, column / norm, 0))
        left = left - basis[-1] * np.einsum("nc,nc->c", basis[-1], left)
        room = room - (basis[-1] * root).T.dot(h) ** 2

    own, bend = z[:, children], first**2 * evidence.bends[children]
    for column in (root, root * own, root * first, root * bend):
        take(column)
    for column in (1 / root, own / root, root * second * (slopes[1] != 0)):
        take(column)
    least = max(_LEAST_EXPLAINED, 3 * np.log(len(suspects) + 5) / len(z))
    is_open, total = (
        np.ones(len(children), bool),
        np.sum(g[:, children] ** 2 / root**2, 0),
    )
    for slot in range(count):
        explained = ((left * root).T @ h) ** 2 / np.where(room > floor, room, np.inf)
        best = np.argmax(np.where(is_barred, 0, explained), axis=1)
        squares = np.sum(left**2, axis=0)
        share = np.where(is_barred[index, best], 0, explained[index, best] / squares)
        is_open &= (share > least) & (squares > 1e-12 * total)
        if not is_open.any():
            break
        picks[slot], gains[slot] = suspects[best], np.where(is_open, share, 0)
        take(root * h[:, best])
    return picks, gains


def _share_mean_parent(
    picks: np.ndarray, gains: np.ndarray, firsts: np.ndarray
) -> None:
    """In place, give all siblings the parent that most have, in a free slot or the last."""
    for first in np.flatnonzero(np.bincount(firsts) >= 3):
        members = np.flatnonzero(firsts == first)
        is_used = gains[:, members] > 0
        counts = np.bincount(picks[:, members][is_used], minlength=1)
        if counts[shared := np.argmax(counts)] >= len(members) / 2:
            lacking = members[~np.any(is_used & (picks[:, members] == shared), axis=0)]
            slots = np.minimum(np.sum(gains[:, lacking] > 0, axis=0), len(picks) - 1)
            picks[slots, lacking], gains[slots, lacking] = shared, _LEAST_EXPLAINED


def _as_layer(
    fitted: _springs.Fitted,
    children: np.ndarray,
    parents: np.ndarray,
    is_used: np.ndarray,
    centre: np.ndarray,
    unit: np.ndarray,
) -> Layer:
    per_unit = is_used / unit[parents]
    fields = (
        parents,
        fitted.slopes * per_unit[:2],
        fitted.levels,
        fitted.means * np.vstack([per_unit, np.ones(len(children))]),
        fitted.bend * per_unit[0] ** 2,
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


def _first(suspects: np.ndarray, num_pairs: int) -> np.ndarray:
    return suspects[: max(_LEAST_CANDIDATES, num_pairs // len(suspects))]
