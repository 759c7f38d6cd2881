"""Candidate children and their parents, as the fits of their springs take them."""

from typing import NamedTuple

import numpy as np

LEAST_SIBLINGS = 3


class Family(NamedTuple):
    """Standardised rows. The first axis is the child, and the first two slots scale it."""

    values: np.ndarray
    gradients: np.ndarray
    own_terms: np.ndarray
    offsets: np.ndarray  # axes (child, slot, row), zero in unused slots
    parents: np.ndarray  # negative in unused slots
    slopes: np.ndarray  # of the log precision on the two scale parents, to first order
    bends: np.ndarray
    groups: np.ndarray  # siblings have the same number, counted from zero
    # For each slot and then the child: its unit, and the user's zero in that unit.
    units: np.ndarray
    zeros: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> "Family":
        return Family(*(field[chosen] for field in self))


def own_terms(values: np.ndarray) -> np.ndarray:
    """Soak up a likelihood that is not normal, which would blur the springs."""
    z = np.clip(values, -3, 3)
    terms = np.stack([z * z, z * z * z], axis=1)
    terms -= terms.mean(axis=2, keepdims=True)
    z = (z - z.mean(axis=1, keepdims=True))[:, None]
    return terms - z * (np.vecdot(terms, z) / np.vecdot(z, z))[..., None]


def group_sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each member, the sum over its group."""
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums[groups]


def group_medians(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each member, the median over its group."""
    _, groups, counts = np.unique(groups, return_inverse=True, return_counts=True)
    ordered, firsts = values[np.lexsort((values, groups))], np.cumsum(counts) - counts
    return (ordered[firsts + (counts - 1) // 2] + ordered[firsts + counts // 2])[
        groups
    ] / 2
