"""The negative Hessian on a field's pattern, by a central difference for each colour."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...transforms._field import Pattern
from .._probes import Probes


class Precision(NamedTuple):
    """`S + A M' + M A'`. Vectors are over the pattern's members."""

    entries: np.ndarray  # of `S`, on and below the diagonal
    dense: np.ndarray  # the columns of `A`, as rows


class Differences:
    def __init__(self, probes: Probes, pattern: Pattern) -> None:
        self.probes, self.pattern = probes, pattern
        self._rows = pattern.rows[pattern.filled]
        self._columns = pattern.columns[pattern.filled]
        # Alternate signs within a colour keep every sum nearly as it is.
        self._signs = np.empty(len(pattern.members))
        by_colour = np.lexsort((pattern.members, pattern.colours))
        self._signs[by_colour] = np.resize([1, -1], len(by_colour))
        self._is_near = np.zeros((2, *pattern.terms.shape), bool)
        for place in np.ndindex(pattern.anchors.shape):
            anchor = pattern.anchors[place]
            self._is_near[place][self._rows[self._columns == anchor]] = True
            self._is_near[place][self._columns[self._rows == anchor]] = True

    def precision(self, x: np.ndarray, steps: np.ndarray) -> Precision:
        members, _, _, _, terms, colours, _ = self.pattern
        steps, places = steps * self._signs, np.arange(len(members))
        moves = np.zeros((colours.max() + 1, len(x)))
        moves[colours, members] = steps
        behind, ahead = self.probes(np.stack([x - moves, x + moves]))[1]
        products = (behind - ahead)[:, members] / 2
        dense = self._dense(products, steps)
        by_colour = sparse.csr_array((steps, (colours, places)))
        products -= by_colour @ terms.T @ dense + by_colour @ dense.T @ terms
        rows, columns = self._rows, self._columns
        below = products[colours[columns], rows] / steps[columns]
        return Precision(
            (below + products[colours[rows], columns] / steps[rows]) / 2, dense
        )

    def _dense(self, products: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Away from its neighbours, an anchor's column is that of the dense part.

        Among them the other anchor's serves, which differs by a constant on each term.
        """
        terms, anchors = self.pattern.terms, self.pattern.anchors
        first, second = (
            products[self.pattern.colours[anchors]] / steps[anchors][..., None]
        )
        is_far = ~self._is_near.any(axis=0)
        offsets = (first - second) * is_far @ terms.T / np.maximum(is_far @ terms.T, 1)
        instead = (second + offsets @ terms) * ~self._is_near[1]
        columns = np.where(self._is_near[0], instead, first)
        corner = columns[:, anchors[0]]
        return columns - (corner + corner.T) @ terms / 4

    def diagonal(self, matrix: Precision) -> np.ndarray:
        """Of the sparse part."""
        return matrix.entries[self._rows == self._columns]

    def rescaled(self, matrix: Precision, scales: np.ndarray) -> Precision:
        """`D H D`, for scales that are equal within each sum."""
        entries = matrix.entries * scales[self._rows] * scales[self._columns]
        return Precision(
            entries, matrix.dense * scales * scales[self.pattern.anchors[0], None]
        )

    def multiply(self, matrix: Precision, vector: np.ndarray) -> np.ndarray:
        lower = sparse.coo_array((matrix.entries, (self._rows, self._columns)))
        product = lower @ vector + lower.T @ vector - self.diagonal(matrix) * vector
        terms = self.pattern.terms
        return product + terms @ vector @ matrix.dense + matrix.dense @ vector @ terms
