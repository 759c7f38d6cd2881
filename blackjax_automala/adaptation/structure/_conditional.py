"""Fit the map that whitens the other coordinates given the parents."""

from typing import NamedTuple

import numpy as np

from ...transforms._conditional import (
    MAX_PARENTS,
    NUM_UNITS,
    Conditional,
    most_couplings,
    rank_for,
)
from .._history import Draws
from .._probes import Probes
from .._score import is_better, price
from . import _design, _factor, _laplace, _sparsity
from ._laplace import Crossed, Laplace, Structure
from ._network import fit_network
from ._sparsity import Forest

# A variable up to this size can have all its couplings, beside large crossed factors.
_LARGEST_SMALL_FACTOR = 32


class Fresh(NamedTuple):
    """How to go on from chains that had not yet reached the parents' posterior."""

    starts: dict[int, np.ndarray]  # for those that are still outside it
    scale: np.ndarray  # in the map's coordinates


class Found(NamedTuple):
    part: Conditional
    fresh: Fresh | None  # None if the draws so far can judge the map


def find_conditional(
    probes: Probes,
    draws: Draws,
    parents: np.ndarray,
    old_score: float,
    rng: np.random.Generator,
) -> Found | None:
    structure = _find_structure(probes, draws, parents)
    size = draws.positions.shape[1]
    if structure is None or not is_better(
        price(structure.forest.num_links, size), old_score
    ):
        return None
    count = len(parents)
    num_points, each = 24 + 14 * count + 4 * count**2, len(structure.forest.levels) + 2
    if structure.crossed is not None:  # each point then takes many steps of a solver
        num_points, each = 4 * count + 12, 5 * each
    probes.require(num_points * each)
    points = _design.explore(
        probes, structure, parents, draws.positions, num_points, rng
    )
    if is_astray := len(points.log_marginal) < 3 * count + 4:
        points = _design.surround(probes, structure, parents, draws, num_points, rng)
        if len(points.log_marginal) < 3 * count + 4:
            return None
    part = _interpolate(structure.forest, parents, points, rng)
    if is_astray:
        return Found(part, None)

    chains, firsts, counts = np.unique(
        draws.chains, return_index=True, return_counts=True
    )
    ends = draws.positions[np.r_[firsts + counts - 1, firsts]]
    heights = _laplace.approximate(probes, structure, ends).log_marginal
    depths, reach = points.log_marginal.max() - heights, _design.reach(count)
    if depths.min() < -reach / 4:
        return None  # the points have missed where a chain already is
    is_outside = np.isfinite(depths) & (depths > reach)
    if not is_outside.any():
        return Found(part, None)
    # The highest quarter of the points is about as wide as the posterior.
    typical = points.modes[parents].T[np.argsort(-points.log_marginal)]
    typical = typical[: max(len(typical) // 4, count + 2)]
    u, scale = (
        rng.standard_normal((len(chains), len(part.origin))),
        np.ones(len(part.origin)),
    )
    u[:, parents], scale[parents] = (
        rng.choice(typical, len(chains)),
        typical.std(axis=0),
    )
    starts = part.forward(u)[0]
    return Found(
        part,
        Fresh(
            {
                int(chains[i]): starts[i]
                for i in np.flatnonzero(is_outside[: len(chains)])
            },
            scale,
        ),
    )


def _find_structure(
    probes: Probes, draws: Draws, parents: np.ndarray
) -> Structure | None:
    x, variables = draws.positions, probes.variables
    most_links = probes.capacity or most_couplings(x.shape[1])
    scale = np.fmin(1 / np.abs(draws.gradients).mean(axis=0), x.std(axis=0))
    scale = np.where(scale > 0, scale, 1)
    among = np.setdiff1d(np.arange(x.shape[1]), parents)
    links = _sparsity.find_links(probes, x[-1], scale, among)
    if links is not None and (forest := _sparsity.eliminate(links, among, most_links)):
        return Structure(forest, scale)

    is_small = variables.sizes[among] <= _LARGEST_SMALL_FACTOR
    count, groups = is_small.sum(), variables.labels[among[~is_small]]
    is_affordable = count < _sparsity.MAX_DEPTH and count * len(among) <= most_links
    if not count or len(np.unique(groups)) < 2 or not is_affordable:
        return None
    above = np.minimum(np.arange(len(among)), count) - 1
    forest = Forest.of(np.concatenate([among[is_small], among[~is_small]]), above)
    return Structure(forest, scale, Crossed(groups, np.zeros((len(groups), count))))


def _interpolate(
    forest: Forest, parents: np.ndarray, points: Laplace, rng: np.random.Generator
) -> Conditional:
    """Every function that is fitted is in the units of its own member's deviation."""
    members, levels, size = forest.members, forest.levels, len(points.modes)
    modes, scales = points.modes[members], points.precisions**-0.5
    roots = _factor.accumulate(forest, points.slopes, scales)

    # Where a member is narrowest, its mean needs the most digits. So those points set the
    # constant part of that mean, and what is left to fit vanishes with the deviation.
    heights = points.log_marginal - points.log_marginal.max()
    importance = np.exp(3 * heights / _design.reach(len(parents)))
    weights = importance * points.precisions
    weights /= weights.sum(axis=1, keepdims=True)
    fixed, constants, means, couplings = [], np.zeros(len(members)), modes.copy(), []
    for level, slopes, own_roots in zip(levels, points.slopes, roots, strict=True):
        own = level[:, -1]
        fixed.append(np.vecdot(slopes, weights[own, None])[..., None])
        means[own] -= np.sum(fixed[-1] * modes[level[:, :-1]], axis=1)
        constants[own] = np.vecdot(means[own], weights[own])
        rest = own_roots[:, :-1] - _factor.combine(forest, level, fixed[-1], roots)
        couplings.append((rest / scales[own, None]).reshape(-1, scales.shape[1]))
    means = (means - constants[:, None]) / scales
    carried = _factor.accumulate(forest, fixed, np.ones((len(members), 1)))

    t = points.modes[parents].T
    centre, unit = t.mean(axis=0), t.std(axis=0)
    network = fit_network(
        (t - centre) / unit,
        np.vstack([np.log(scales), means, *couplings]).T,
        importance,
        min(NUM_UNITS, 6 + 6 * len(parents), len(t) // 3),
        rank_for(size),
        rng,
    )

    part = Conditional.identity(size, forest.num_links)
    count, (num_units,), rank = len(parents), network.biases.shape, len(network.offsets)
    part.parents[:count], part.centre[:count] = parents, centre
    part.weights[:count, :num_units] = network.weights / unit[:, None]
    part.biases[:num_units], part.offsets[:rank] = network.biases, network.offsets
    part.mixing[:count, :rank] = network.mixing[:count] / unit[:, None]
    part.mixing[MAX_PARENTS:][:count, :rank] = (
        network.mixing[count : 2 * count] / unit[:, None] ** 2
    )
    part.mixing[-NUM_UNITS:][:num_units, :rank] = network.mixing[2 * count :]
    links = 2 * size + np.arange(forest.num_links)
    part.outputs[:rank, np.r_[members, size + members, links]] = network.outputs
    part.rows[:] = members[
        np.concatenate([np.repeat(x[:, -1], x.shape[1] - 1) for x in levels])
    ]
    part.columns[:] = members[
        np.concatenate([level[:, :-1].ravel() for level in levels])
    ]
    part.carried[:] = np.concatenate([rows[:, :-1].ravel() for rows in carried])
    for depth, (level, rows) in enumerate(zip(levels, carried, strict=True), 1):
        part.origin[members[level[:, -1]]] = np.vecdot(rows[..., 0], constants[level])
        part.depths[members[level[:, -1]]] = depth
    return part
