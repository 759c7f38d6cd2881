"""Fit the map that whitens the other coordinates given the parents."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...engine.maps._rows import forward
from ...transforms._conditional import Conditional, most_couplings
from ...transforms._mixture import Mixture
from .._history import Draws
from .._log_cost import is_better, log_step_time
from .._probes import Probes
from .._restarts import stay_in_their_modes
from . import _design, _laplace, _sparsity
from ._graph import Graph, conditional_scale
from ._interpolation import interpolate
from ._laplace import Structure

# As a polynomial in the number of parents: the fewest points that can fit a network.
_LEAST_POINTS = 3, 4
# This share of the points, the highest, is spread as widely as the posterior.
_TYPICAL_SHARE = 0.25


class Fresh(NamedTuple):
    """How to go on from chains that had not yet reached the parents' posterior."""

    starts: dict[int, np.ndarray]  # for those that are still outside it
    scale: np.ndarray  # in the map's coordinates
    proposal: Mixture | None = None  # for the parents of a field


class Found(NamedTuple):
    part: Conditional
    fresh: Fresh | None  # None if the draws so far can judge the map


def find_conditional(
    probes: Probes,
    draws: Draws,
    parents: np.ndarray,
    graph: Graph | None,
    to_beat: float,
    rng: np.random.Generator,
) -> Found | None:
    structure = _find_structure(probes, draws, parents, graph)
    size = draws.positions.shape[1]
    if structure is None or not is_better(
        log_step_time(structure.forest.num_links, size), to_beat
    ):
        return None
    count = len(parents)
    probes.require(_design.count_points(count) * (len(structure.forest.levels) + 2))
    laplace = partial(_laplace.approximate, probes, structure)
    points = _design.explore(laplace, probes, parents, draws.positions, rng)
    if len(points.log_marginal) < np.polyval(_LEAST_POINTS, count):
        return None
    part = interpolate(structure.forest, parents, points, rng)

    chains, firsts, counts = np.unique(
        draws.chains, return_index=True, return_counts=True
    )
    ends = draws.positions[np.r_[firsts + counts - 1, firsts]]
    heights = laplace(ends).log_marginal
    depths, reach = points.log_marginal.max() - heights, _design.reach(count)
    if depths.min() < -_TYPICAL_SHARE * reach:
        return None  # the points have missed where a chain already is
    # If the approximation fails at a chain, it cannot be trusted to move the chains.
    if depths.max() <= reach or not np.isfinite(depths).all():
        return Found(part, None)
    typical = points.modes[parents].T[np.argsort(-points.log_marginal)]
    typical = typical[: max(int(_TYPICAL_SHARE * len(typical)), count + 2)]
    u = rng.standard_normal((len(chains), len(part.origin)))
    scale = np.ones(len(part.origin))
    u[:, parents], scale[parents] = (
        rng.choice(typical, len(chains)),
        typical.std(axis=0),
    )
    starts = forward((part,), u)[0]
    # Near the edge of the points, a chain could be held there by the map's own error.
    outside = np.flatnonzero(depths[: len(chains)] > reach / 2)

    def approximate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = laplace(rows)
        return found.modes.T, found.log_marginal

    if outside.size:
        probes.allow(np.inf)  # the search is over, and its map is not to be lost now
        pair = ends[outside], starts[outside]
        outside = outside[stay_in_their_modes(approximate, probes, parents, *pair)]
    return Found(part, Fresh({int(chains[i]): starts[i] for i in outside}, scale))


def _find_structure(
    probes: Probes, draws: Draws, parents: np.ndarray, graph: Graph | None
) -> Structure | None:
    size, scale = draws.positions.shape[1], conditional_scale(draws)
    among = np.setdiff1d(np.arange(size), parents)
    if graph is not None and graph.is_as_written:
        places = np.searchsorted(graph.among, among)
        links = graph.links[places][:, places]
    else:
        links = _sparsity.find_links(probes, draws.positions[-1], scale, among)
    if links is None:
        return None
    forest = _sparsity.find_forest(links, among, most_couplings(size))
    return None if forest is None else Structure(forest, scale)
