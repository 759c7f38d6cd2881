"""The user's names of coordinates, for the sentences that describe a bijector."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np


class CoordinateNames(NamedTuple):
    names: Sequence[str]  # such as "theta[3]"
    listed: Callable[[list[str]], str]  # joins phrases into one

    def by_variable(self, indices: Iterable[int]) -> list[list[int]]:
        groups = defaultdict(list)
        for index in indices:
            groups[self._variable(index)].append(int(index))
        return list(groups.values())

    def of(self, indices: Iterable[int]) -> str:
        """Name a few elements of a variable one by one, and count many."""
        return self.listed(
            [
                " and ".join(self.names[index] for index in group)
                if len(group) <= 2
                else f"{len(group)} elements of {self._variable(group[0])}"
                for group in self.by_variable(indices)
            ]
        )

    def _variable(self, index: int) -> str:
        return self.names[index].partition("[")[0]


def span(values: np.ndarray) -> str:
    low, high = (
        f"{value + 0:.2f}" for value in np.round([values.min(), values.max()], 2)
    )
    return low if low == high else f"{low} to {high}"
