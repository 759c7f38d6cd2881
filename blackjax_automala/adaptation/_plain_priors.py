"""Round a child's prior to what most models have.

Its mean becomes zero or a sum of parents, and its variance a whole power of them. The
least error in either grows without bound in a funnel's neck, where there are no draws yet.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ._family import Family

_LEAST_SIBLINGS = 3


class Plain(NamedTuple):
    """Whole numbers in the user's units, with the axes (child, slot)."""

    powers: np.ndarray
    multiples: np.ndarray


def nearest(family: Family, slopes: np.ndarray, means: np.ndarray) -> Plain:
    powers = np.round(2 * slopes / family.usual_slopes)
    multiples = np.round(means[:, :-1] / family.units[:, :-1])
    is_used = family.parents >= 0
    return Plain(powers * is_used[:, :2], multiples * is_used)


def of_siblings(
    family: Family, own: Plain, has_vote: np.ndarray
) -> tuple[Plain, np.ndarray]:
    """Give each child the prior that most of its siblings have, and tell if there is one.

    Siblings share their first parent, or else their second, as in a horseshoe.
    """
    firsts, groups = Counter(family.parents[:, 0]), defaultdict(list)
    for child, (first, second) in enumerate(family.parents[:, :2]):
        groups[first if firsts[first] >= _LEAST_SIBLINGS else ~second - 1].append(child)
    powers, multiples = own.powers.copy(), own.multiples.copy()
    is_shared = np.zeros(len(powers), bool)
    for members in groups.values():
        if len(voters := np.compress(has_vote[members], members)) < _LEAST_SIBLINGS:
            continue
        parents, least = (
            family.parents[members],
            max(_LEAST_SIBLINGS, 0.4 * len(voters)),
        )
        # Where the data dominate, a square passes for a lower power.
        votes = Counter(map(tuple, powers[voters]))
        votes.update(
            {key: 3 * count for key, count in votes.items() if abs(key[0]) == 2}
        )
        common, count = votes.most_common(1)[0]
        if count >= least:
            powers[members] = np.where(parents[:, :2] >= 0, common, 0)
        sums = (
            frozenset(zip(row[times != 0], times[times != 0], strict=True))
            for row, times in zip(
                family.parents[voters], multiples[voters], strict=True
            )
        )
        terms, count = Counter(sums).most_common(1)[0]
        if count >= least:
            multiples[members], is_shared[members] = 0, True
            for parent, times in terms:
                is_term = parents == parent
                multiples[members] += times * (
                    is_term & (np.cumsum(is_term, axis=1) == 1)
                )
    return Plain(powers, multiples), is_shared


def to_parameters(family: Family, plain: Plain) -> np.ndarray:
    """The prior's two slopes, and then its mean."""
    slopes = plain.multiples * family.units[:, :-1]
    level = family.zeros[:, -1] - np.sum(slopes * family.zeros[:, :-1], axis=1)
    return np.column_stack([plain.powers * family.usual_slopes / 2, slopes, level])
