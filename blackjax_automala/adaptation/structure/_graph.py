"""The graph of the precision given the parents, and the pattern of its sparse factor."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...transforms._basis import Basis
from ...transforms._field import COST_OF_A_PRODUCT, Pattern
from .._history import Draws, pulled
from .._probes import Probes
from ._sparsity import MAX_DEPTH, Elimination, eliminate, find_links
from ._sums import find_basis, find_sums, in_basis

# A dense term slows every step, and so must save this many colours.
_COLOURS_PER_HUB = 4
# In a hierarchy the factor's inverse has the entries of the factor. In a field it has at
# least this many times more.
_LEAST_FILL_OF_INVERSE = 1.5


class Graph(NamedTuple):
    """`probes`, `draws` and `scale` are in the basis."""

    basis: tuple[Basis, ...]  # one or none
    probes: Probes
    draws: Draws
    scale: np.ndarray  # of each coordinate given the others, roughly
    sums: list[np.ndarray]
    doubtful: np.ndarray  # coordinates that may belong to a sum
    among: np.ndarray  # the others, which are the nodes
    links: sparse.csr_array

    @property
    def is_as_written(self) -> bool:
        return not (self.basis or self.sums)


def conditional_scale(draws: Draws) -> np.ndarray:
    scale = np.fmin(
        1 / np.abs(draws.gradients).mean(axis=0), draws.positions.std(axis=0)
    )
    return np.where(scale > 0, scale, 1)


def to_basis(basis: tuple, probes: Probes, draws: Draws) -> tuple[Probes, Draws]:
    return in_basis(basis[0], probes) if basis else probes, pulled(basis, draws)


def find_graph(probes: Probes, draws: Draws, parents: np.ndarray) -> Graph | None:
    among = np.setdiff1d(np.arange(draws.positions.shape[1]), parents)
    found = find_basis(probes, draws.positions[-1], conditional_scale(draws), among)
    basis = () if found is None else (found,)
    probes, draws = to_basis(basis, probes, draws)
    x, scale = draws.positions[-1], conditional_scale(draws)
    sums, doubtful = find_sums(probes, x, scale, among)
    among = np.setdiff1d(among, doubtful)
    if (links := find_links(probes, x, scale, among, sums)) is None:
        return None
    return Graph(basis, probes, draws, scale, sums, doubtful, among, links)


def find_pattern(graph: Graph, most_cost: float) -> Pattern | None:
    """None if the graph is a hierarchy's, or if its factor would fill in too much."""
    degrees = np.diff(graph.links.indptr)
    ranked = np.argsort(-degrees, kind="stable")[:MAX_DEPTH]
    count = np.argmin(degrees[ranked] + _COLOURS_PER_HUB * np.arange(len(ranked)))
    others = np.setdiff1d(np.arange(len(degrees)), ranked[:count])
    links = graph.links[others][:, others]
    if (found := eliminate(links, 4 * most_cost / COST_OF_A_PRODUCT)) is None:
        return None
    num_entries = sum(map(len, found.neighbours))
    if (
        graph.is_as_written
        and found.depths.sum() <= _LEAST_FILL_OF_INVERSE * num_entries
    ):
        return None

    order, hubs = (
        np.argsort(found.ranks),
        np.r_[graph.among[ranked[:count]], graph.doubtful],
    )
    members = np.r_[graph.among[others][order], hubs]
    links = links[order][:, order].astype(bool)
    links.resize(len(members), len(members))
    links = sparse.csr_array(links + sparse.eye_array(len(members), dtype=bool))
    terms = [np.isin(members, np.setdiff1d(each, hubs)) for each in graph.sums]
    if (coloured := _colours_and_anchors(links, terms, len(hubs))) is None:
        return None
    terms += [members == hub for hub in hubs]
    marks = np.reshape(terms, (len(terms), len(members))).astype(float)
    pattern = Pattern(members, *_factor_pattern(found, links), marks, *coloured)
    return pattern if pattern.cost < most_cost else None


def _factor_pattern(
    found: Elimination, links: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`links` are in the order of elimination, and end with the hubs."""
    size, ranks = links.shape[0], np.array(found.ranks)
    below = ranks[[node for nodes in found.neighbours for node in nodes]]
    owners = np.repeat(ranks, list(map(len, found.neighbours)))
    keys = np.sort(np.r_[owners * size + below, np.arange(size) * (size + 1)])
    columns, rows = np.divmod(keys, size)
    upper = sparse.triu(links, format="coo")
    filled = np.searchsorted(keys, upper.row.astype(np.int64) * size + upper.col)
    return np.searchsorted(columns, np.arange(size + 1)), rows, np.sort(filled)


def _colours_and_anchors(
    links: sparse.csr_array, sums: list[np.ndarray], num_hubs: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """A greedy colouring at distance two. None if no two elements of a sum are alike."""
    near, size = links @ links, links.shape[0]
    colours = np.full(size, -1)
    for node in np.argsort(-np.diff(near.indptr), kind="stable"):
        taken = colours[near.indices[near.indptr[node] : near.indptr[node + 1]]]
        is_free = np.ones(len(taken) + 1, bool)
        is_free[taken[(taken >= 0) & (taken < len(taken))]] = False
        colours[node] = np.argmax(is_free)
    pairs = []
    for is_member in sums:
        alike = is_member & (colours == np.argmax(np.bincount(colours[is_member])))
        if alike.sum() < 2:
            return None
        pairs.append(np.flatnonzero(alike)[:2])
    pairs += [np.array([hub, hub]) for hub in range(size - num_hubs, size)]
    anchors = np.reshape(pairs, (-1, 2)).astype(int).T
    colours[anchors] = size + anchors
    return np.unique(colours, return_inverse=True)[1], anchors
