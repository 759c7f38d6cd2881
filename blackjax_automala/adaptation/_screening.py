"""For each coordinate, find the others that its precision and its mean seem to follow.

Arrays of draws are standardised, and have the axes (coordinate, row).
"""

from typing import NamedTuple

import numpy as np

from ._family import own_terms
from ._selection import NONE, Selection

# Each coordinate is compared with every other up to this many pairs, and beyond them with
# the first suspects. That keeps the cost linear in the dimension.
_GLANCED_PAIRS, _MEAN_PAIRS, _SCALE_PAIRS = 10**7, 10**6, 2 * 10**5
_LEAST_SUSPECTS = 48
_FIRST_NEIGHBOURS, _MORE_NEIGHBOURS = 5, 4
_LEAST_BEND, _NOISY = 0.7, 0.1


class Evidence(NamedTuple):
    """The first axis is the coordinate. Unused slots hold `NONE`."""

    parents: np.ndarray  # the two that best predict its precision
    slopes: np.ndarray  # of its log precision on them
    bends: np.ndarray  # whether the first moves its mean, by its square, instead
    neighbours: np.ndarray  # those that move its mean, the clearest first


def screen(
    z: np.ndarray,
    g: np.ndarray,
    zeros: np.ndarray,
    unit: np.ndarray,
    suspects: np.ndarray,
) -> Evidence:
    """A gradient's magnitude shows a strong funnel, and gives the weights of a linear fit.

    What that fit leaves shows a weak funnel, even if the parent has hardly moved.
    """
    features = np.clip(z, -4, 4)
    features -= features.mean(axis=1, keepdims=True)
    ones, own = np.ones_like(z), own_terms(z).swapaxes(0, 1)
    magnitudes = 2 * np.log(np.abs(g) + 1e-150)
    among = _with_likeliest(magnitudes, features, suspects)
    parents, slopes = _scale_parents(magnitudes, ones, features, among)
    benders = _benders(z, g, _first(suspects, _SCALE_PAIRS))
    bends = benders != NONE
    slopes[bends] = 0

    logs = np.clip(np.einsum("cp,cpn->cn", slopes, features[parents]), -40, 40)
    root = np.exp(logs / 2)
    curve = z[benders] ** 2 * bends[:, None]
    lead = features[parents[:, 0]] * (parents[:, :1] != NONE)
    fixed = root, root * z, 1 / root, root * lead, *(own / root), curve
    line = Selection(g / root, fixed, _FIRST_NEIGHBOURS + _MORE_NEIGHBOURS + 3)
    near = _first(suspects, _MEAN_PAIRS)
    neighbours = line.choose(root, z[near], near, _FIRST_NEIGHBOURS)
    force = g / root - line.left
    parents, slopes = _scale_parents(force * logs + line.left, force, features, among)
    line.take(z / root)
    for parent in parents.T:
        line.take(force * features[parent] * (parent != NONE)[:, None])
    more = line.choose(root, z[near], near, _MORE_NEIGHBOURS)

    shrinkers, shrinkage = _shrinkers(z, zeros, unit, features, suspects)
    is_missed = (shrinkers[:, 0] != NONE) & np.all(parents != shrinkers[:, :1], axis=1)
    is_missed &= np.sum(line.left**2, axis=1) > _NOISY * np.sum(force**2, axis=1)
    parents[is_missed], slopes[is_missed] = shrinkers[is_missed], shrinkage[is_missed]
    parents[bends], slopes[bends] = NONE, 0
    parents[bends, 0] = benders[bends]
    return Evidence(parents, slopes, bends, np.hstack([neighbours, more]))


def _scale_parents(
    responses: np.ndarray, weights: np.ndarray, features: np.ndarray, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two features that best explain `responses / weights`, and their slopes."""
    selection = Selection(responses, [weights], 2)
    parents = selection.choose(weights, features[among], among, 2)
    used = features[parents] * (parents != NONE)[..., None]
    columns = weights[:, None] * np.insert(used, 2, 1, axis=1)
    gram = np.nan_to_num(columns @ columns.mT)
    gram += np.eye(3) * (1e-9 * gram[:, 2:, 2:] + 1e-300)
    slopes = np.linalg.solve(gram, columns @ responses[..., None])[:, :2, 0]
    return parents, np.nan_to_num(slopes)


def _shrinkers(
    z: np.ndarray,
    zeros: np.ndarray,
    unit: np.ndarray,
    features: np.ndarray,
    suspects: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A distance from zero shows a shrinkage prior, however noisy the gradient is."""
    logs = -2 * np.log(np.abs(z - zeros[:, None]) + 1e-150)
    logs *= np.abs(zeros[:, None]) < 2
    among = _with_likeliest(logs, features, suspects)
    parents, slopes = _scale_parents(logs, np.ones_like(z), features, among)
    powers = np.abs(slopes[:, :1]) / (2 * unit[parents[:, :1]])
    is_usual = (powers > 0.5) & (powers < 1.3) & (np.abs(slopes[:, :1]) > 1)
    return np.where(is_usual, parents, NONE), slopes


def _benders(z: np.ndarray, g: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The coordinate whose square explains most of what it and the child leave, if any."""
    ones = np.ones(z.shape[1])
    own, line = (Selection(x, [ones], 0).left for x in (z, z[among]))
    curve, left = (
        Selection(line**2, [ones, line], 0).left,
        Selection(g, [ones, z], 0).left,
    )
    own, line, curve, left = (
        x / np.linalg.norm(x, axis=1)[:, None] for x in (own, line, curve, left)
    )
    overlap, bent, pull = own @ line.T, own @ curve.T, left @ line.T
    room = 1 - overlap**2
    gain = (left @ curve.T + overlap * bent * pull / room) ** 2 / (1 - bent**2 / room)
    shares = np.nan_to_num(gain / np.maximum(1 - pull**2 / room, 1e-9), posinf=0)
    shares[among, np.arange(len(among))] = 0
    return np.where(
        shares.max(axis=1) > _LEAST_BEND, among[shares.argmax(axis=1)], NONE
    )


def _with_likeliest(
    responses: np.ndarray, features: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """The first suspects, and any other that is clearly correlated with a response."""
    many, few = _first(suspects, _GLANCED_PAIRS), _first(suspects, _SCALE_PAIRS)
    if len(many) in (len(few), _LEAST_SUSPECTS) or len(many) < len(suspects) / 4:
        return few
    y, h = (
        np.nan_to_num(rows / np.linalg.norm(rows, axis=1)[:, None]).astype(np.float32)
        for rows in (responses - responses.mean(axis=1)[:, None], features[many])
    )
    shares = (y @ h.T) ** 2
    shares[many, np.arange(len(many))] = 0
    is_clear = shares.max(axis=1) * y.shape[1] > 3 * np.log(len(many)) + 9
    return np.union1d(few, many[np.argmax(shares[is_clear], axis=1)])


def _first(suspects: np.ndarray, num_pairs: int) -> np.ndarray:
    return suspects[: max(_LEAST_SUSPECTS, num_pairs // len(suspects))]
