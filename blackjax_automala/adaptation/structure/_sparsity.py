"""Which coordinates meet in the precision, and an order that keeps its factor sparse."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._probes import Probes

MAX_DEPTH = 48
# Up to here each coordinate gets a probe of its own. Beyond, groups of them are tested.
_LARGEST_PLAIN_SEARCH = 600
_MAX_FILTERS, _MAX_CANDIDATES = 12, 2**23
MOVES = 0.1, 0.2  # the range of a probe's moves, in each coordinate's scale
_COORDINATES_AT_ONCE = 1000
_SLACK = 10  # a margin over the rounding of a gradient
_SHARE_OF_DIGITS = 2 / 3  # of a gradient, that are trusted
_SHARE_HIT_BY_A_HUB = 0.95


class Forest(NamedTuple):
    """Two coordinates may meet only if one is the other's ancestor.

    Members are ordered by depth, and then by parent. `levels[k]` has a row for each member
    of depth `k`: the places of its ancestors from the root down, and then its own.
    """

    members: np.ndarray
    levels: list[np.ndarray]

    @property
    def num_links(self) -> int:
        return sum(level.size - len(level) for level in self.levels)

    @property
    def trunk_depth(self) -> int:
        """How many levels, from the root on, have just one member."""
        return next(
            (k for k, level in enumerate(self.levels) if len(level) > 1),
            len(self.levels),
        )

    @classmethod
    def of(cls, coordinates: np.ndarray, parents: np.ndarray) -> "Forest":
        """`parents` index `coordinates`, and are negative for the roots."""
        places = np.full(len(parents) + 1, -1)
        order, last, count = [], np.array([-1]), 0
        levels: list[np.ndarray] = []
        while (nodes := np.flatnonzero(np.isin(parents, last))).size:
            last = nodes[np.argsort(places[parents[nodes]], kind="stable")]
            places[last] = count + np.arange(len(last))
            above = np.zeros((len(last), 0), int)
            if levels:
                above = levels[-1][places[parents[last]] - levels[-1][0, -1]]
            levels.append(np.column_stack([above, places[last]]))
            order.append(last)
            count += len(last)
        return cls(coordinates[np.concatenate(order)], levels)


class Elimination(NamedTuple):
    """The pattern of a Cholesky factor. Nodes are numbered as in the graph."""

    ranks: list[int]  # when each is eliminated
    neighbours: list[set[int]]  # those that it then has

    @property
    def parents(self) -> np.ndarray:
        """In the elimination tree; -1 for a root."""
        rank = self.ranks.__getitem__
        return np.array([min(nodes, key=rank, default=-1) for nodes in self.neighbours])

    @property
    def depths(self) -> np.ndarray:
        """The entries in each column of the factor's inverse, below the diagonal."""
        parents, depths = self.parents, np.full(len(self.ranks) + 1, -1)
        for node in np.argsort(self.ranks)[::-1]:
            depths[node] = depths[parents[node]] + 1
        return depths[:-1]


def is_response(change: np.ndarray, probes: Probes) -> np.ndarray:
    """Whether a change of the gradient, in each coordinate's scale, exceeds rounding."""
    return ~(np.abs(change) < _SLACK * probes.precision**_SHARE_OF_DIGITS)


def find_links(
    probes: Probes,
    x: np.ndarray,
    scale: np.ndarray,
    among: np.ndarray,
    sums: Sequence[np.ndarray] = (),
) -> sparse.csr_array | None:
    """The pattern of the precision of the coordinates `among`; None if it is too full.

    What coordinates share only through one of the `sums` is no link.
    """
    size, rng, gradient = len(among), np.random.default_rng(0), probes(x)[1]
    steps = rng.uniform(*MOVES, size) * rng.choice([-1, 1], size) * scale[among]

    def responses(moves: np.ndarray, quarter: int) -> np.ndarray:
        """One element of each sum makes up for the moves of the others."""
        moves = moves.copy()
        for members in sums:
            moves[:, members[quarter * len(members) // 4]] -= moves[:, members].sum(
                axis=1
            )
        change = probes(x + moves)[1] - gradient
        for members in sums:
            change[:, members] -= np.median(change[:, members], axis=1, keepdims=True)
        return is_response(change * scale, probes)[:, among]

    def hits(groups: np.ndarray) -> np.ndarray:
        """For each coordinate and group, whether moving the group changes its gradient."""
        found = []
        for group in np.array_split(
            np.arange(groups.max() + 1), 1 + size // _COORDINATES_AT_ONCE
        ):
            moves = np.zeros((len(group), len(x)))
            moves[:, among] = (groups == group[:, None]) * steps
            first = responses(moves, 1)
            if sums:  # a vote of three leaves out the neighbours of each such element
                second, third = responses(moves, 2), responses(moves, 3)
                first = first & (second | third) | second & third
            found.append(first)
        return np.vstack(found).T

    if size <= _LARGEST_PLAIN_SEARCH:
        links = hits(np.arange(size))
        return sparse.csr_array(links | links.T)
    return _test_groups(hits, size, rng)


def _test_groups(
    hits: Callable[[np.ndarray], np.ndarray], size: int, rng: np.random.Generator
) -> sparse.csr_array | None:
    """A neighbour's index has a high and a low digit that were both hit.

    Random groups then filter those pairs, until one drops none. A dense row responds to
    every probe, so its entries come from the other rows, by symmetry.
    """
    base, order = math.isqrt(size - 1) + 1, rng.permutation(size)
    groupings = [order // base, order % base]
    tables = list(map(hits, groupings))
    is_hub = np.hstack(tables).mean(axis=1) > _SHARE_HIT_BY_A_HUB
    counts = tables[0].sum(axis=1) * tables[1].sum(axis=1) * ~is_hub
    if is_hub.sum() > MAX_DEPTH or counts.sum() > _MAX_CANDIDATES:
        return None
    rows, high = np.nonzero(tables[0] & ~is_hub[:, None])
    pairs, low = sparse.csr_array(tables[1])[rows].nonzero()
    rows, codes = rows[pairs], high[pairs] * base + low
    rows, columns = rows[codes < size], np.argsort(order)[codes[codes < size]]
    for index in range(_MAX_FILTERS):
        groups = groupings[index] if index < 2 else rng.permutation(size) % base
        table = tables[index] if index < 2 else hits(groups)
        is_kept = table[rows, groups[columns]] & table[columns, groups[rows]]
        rows, columns = rows[is_kept], columns[is_kept]
        if index >= 2 and is_kept.all():
            break
    hubs = np.flatnonzero(is_hub)
    rows = np.concatenate([rows, np.repeat(hubs, len(hubs))])
    columns = np.concatenate([columns, np.tile(hubs, len(hubs))])
    links = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return links + links.T


def eliminate(links: sparse.csr_array, most_products: float) -> Elimination | None:
    """Remove nodes of low degree, many at a time, which keeps the tree shallow.

    Give up as soon as a factorisation is known to take more than so many multiplications.
    """
    near = [
        set(row.tolist()) - {node}
        for node, row in enumerate(np.split(links.indices, links.indptr[1:-1]))
    ]
    left, ranks, rank, products = list(range(len(near))), [0] * len(near), 0, 0.0
    while left:
        left.sort(key=lambda node: len(near[node]))
        limit, touched, kept = len(near[left[0]]) + 1, set(), []
        for node in left:
            if node in touched or len(near[node]) > limit:
                kept.append(node)
                continue
            # Its neighbours become a clique, which must be factorised in its turn.
            products += len(near[node]) ** 2 / 2
            if products + len(near[node]) ** 3 / 6 > most_products:
                return None
            ranks[node], rank = rank, rank + 1
            touched |= near[node]
            for other in near[node]:
                near[other] |= near[node]
                near[other] -= {node, other}
        left = kept
    return Elimination(ranks, near)


def find_forest(
    links: sparse.csr_array, among: np.ndarray, most_links: int
) -> Forest | None:
    if (found := eliminate(links, most_links * MAX_DEPTH)) is None:
        return None
    depths = found.depths
    is_small = depths.max() < MAX_DEPTH and depths.sum() <= most_links
    return Forest.of(among, found.parents) if is_small else None
