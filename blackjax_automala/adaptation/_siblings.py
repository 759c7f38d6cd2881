"""Let the elements of one variable, which are adjacent, agree on their scale parents."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ._family import LEAST_SIBLINGS
from ._screening import Evidence
from ._selection import NONE

# A parent of few children is believed only if its slope is this steep.
LEAST_OWN_SLOPE = 0.7
_WINDOW = 11


def agree(evidence: Evidence) -> Evidence:
    parents, slopes = _greater_first(evidence.parents, evidence.slopes)
    _join_pairs(parents, slopes)
    _join_hubs(parents, slopes)
    _share_second(parents, slopes)
    bends = evidence.bends & (parents[:, 0] == evidence.parents[:, 0])
    slopes *= (parents != NONE) & ~bends[:, None]
    return Evidence(parents, slopes, bends, evidence.neighbours)


def are_shared(parents: np.ndarray) -> np.ndarray:
    return np.bincount(parents.ravel() + 1)[parents + 1] >= LEAST_SIBLINGS


def _is_own(parents: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return ~are_shared(parents) & (np.abs(slopes) > LEAST_OWN_SLOPE)


def _greater_first(
    parents: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A child's own parent leads, and then the one with more effect on its siblings."""
    signed, total = (
        np.bincount(parents.ravel() + 1, (x * np.abs(slopes)).ravel())[parents + 1]
        for x in (slopes, 1)
    )
    effects = np.where(parents == NONE, -np.inf, slopes * signed / (total + 1e-300))
    effects *= np.where(_is_own(parents, slopes), 100, 0.1 + 0.9 * are_shared(parents))
    order = np.argsort(-effects, axis=1, kind="stable")
    return np.take_along_axis(parents, order, 1), np.take_along_axis(slopes, order, 1)


def _join_pairs(parents: np.ndarray, slopes: np.ndarray) -> None:
    """Fill the gaps where one vector scales another, element by element."""
    index = np.arange(len(parents))
    is_rare = np.bincount(parents.ravel() + 1)[parents + 1] < _WINDOW / 2
    values, counts = np.unique((index[:, None] - parents)[is_rare], return_counts=True)
    for lag in values[np.argsort(-counts)[: np.sum(counts >= _WINDOW / 2)]]:
        is_paired = (parents == (index - lag)[:, None]) & (parents != NONE) & is_rare
        is_member = is_paired.any(axis=1)
        is_amid = uniform_filter1d(1.0 * is_member, _WINDOW, mode="constant") > 0.3
        found = np.flatnonzero(is_member & is_amid)
        if len(found) < _WINDOW / 2 or np.ptp(found) >= abs(lag):
            continue
        members = np.arange(found[0], found[-1] + 1)
        slope, is_paired = np.median(slopes[is_paired]), is_paired[members]
        own = np.where(is_paired.any(1), np.sum(slopes[members] * is_paired, 1), slope)
        other = np.argmax(are_shared(parents)[members] & ~is_paired, axis=1)
        other[is_paired[:, 0]] = 1
        parents[members, 1] = parents[members, other]
        slopes[members, 1] = slopes[members, other]
        parents[members, 0], slopes[members, 0] = members - lag, own
        parents[members - lag], slopes[members - lag] = NONE, 0


def _join_hubs(parents: np.ndarray, slopes: np.ndarray) -> None:
    """Fill the gaps among the children of one parent."""
    is_free = ~_is_own(parents, slopes)[:, 0]
    for hub in np.flatnonzero(np.bincount(parents[:, 0] + 1)[1:] >= _WINDOW / 2):
        is_member = parents[:, 0] == hub
        is_amid = uniform_filter1d(1.0 * is_member, _WINDOW, mode="constant") > 0.6
        joins = is_amid & ~is_member & is_free
        joins[hub] = False
        if joins.any():  # an earlier hub may have taken every member
            slopes[joins] = np.median(slopes[is_member, 0]), 0
            parents[joins] = hub, NONE


def _share_second(parents: np.ndarray, slopes: np.ndarray) -> None:
    """A third of the siblings can give all of them a second parent."""
    is_own = _is_own(parents, slopes)
    keys = np.where(are_shared(parents)[:, 0], parents[:, 0], len(parents)) + 1
    keys[parents[:, 0] == NONE] = 0
    for key in np.flatnonzero(np.bincount(keys)[1:] >= LEAST_SIBLINGS) + 1:
        members = np.flatnonzero(keys == key)
        counts = np.bincount(parents[members, 1] + 1, minlength=len(parents) + 1)[1:]
        counts[members] *= key > len(parents)
        share = counts.max() / len(members)
        usual = np.argmax(counts) if share >= 1 / 3 else NONE
        is_usual = parents[members, 1] == usual
        others = members[~is_usual & (~is_own[members, 1] | (share > 0.6))]
        is_barred = (parents[others, 0] == usual) | (others == usual)
        parents[others, 1] = np.where(is_barred, NONE, usual)
        slopes[others, 1] = usual != NONE and np.median(slopes[members[is_usual], 1])
