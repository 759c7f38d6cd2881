"""Build a change of variables layer by layer, and keep it only if held-out draws agree."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..mcmc import _reparameterization
from ..mcmc._reparameterization import (
    MAX_LAYERS,
    NUM_SCALE_PARENTS,
    Layer,
    Tails,
    pull_layer,
    pull_tails,
)
from . import _geometry
from ._family import LEAST_SIBLINGS
from ._geometry import Fit
from ._hierarchy import find_layer
from ._history import Draws
from ._tails import find_tails

# Below this loss the metric is enough, and no search is made.
LEAST_LOSS = 0.6
# Above this dimension a search takes seconds, so one that fails is given up sooner.
LARGE_SIZE = 2000
_MAX_ROWS, _MAX_VALUES, _LEAST_ROWS = 400, 3 * 10**5, 128
_VALUES_AT_ONCE = 2**13
# The share of the loss that may be left by a whole map, by a layer above the first, and
# by any other part.
_FIRST_GAIN, _LAYER_GAIN, _FURTHER_GAIN = 0.6, 0.75, 0.9
_LEAST_GAIN, _LARGE_LOSS = 0.15, 4.0
# A map that leaves no more than this share is always worth a second program and slower
# gradients. In a large model, a lesser one must leave this share of the worst misfit.
_CLEAR_GAIN, _WORST_GAIN = 0.25, 0.5


def pulled(table: np.ndarray | None, draws: Draws) -> Draws:
    """Express draws in the chain's coordinates."""
    if table is None:
        return draws
    change = _reparameterization.from_table(np.asarray(table, np.float64))
    u, gradients, log_jacobian = _in_pieces(
        partial(_reparameterization.pull, change), draws
    )
    return Draws(u, gradients, draws.logdensities + log_jacobian, *draws[3:])


def improve(table: np.ndarray | None, draws: Draws) -> tuple[np.ndarray | None, float]:
    """Give the better of `table` and a new one, and the share of the loss that is left."""
    size = draws.positions.shape[1]
    draws = draws.at_most(np.clip(_MAX_VALUES // size, _LEAST_ROWS, _MAX_ROWS))
    plain = _fit(draws)
    before = plain if table is None else _fit(pulled(table, draws))
    layers, tails, fit = _search(draws, plain)
    share = _share_for_first(plain, fit) if table is None else _FIRST_GAIN
    is_worthwhile = fit.loss < min(share * plain.loss, plain.loss - LEAST_LOSS / 2)
    # Of two maps that tie, the later has seen more of the neck.
    if is_worthwhile and fit.loss < before.loss / _FURTHER_GAIN:
        return _reparameterization.to_table(layers, tails, size), fit.loss / before.loss
    if table is not None and not before.loss < plain.loss:
        return None, plain.loss / before.loss
    return table, 1.0


def _share_for_first(plain: Fit, mapped: Fit) -> float:
    """The share of the loss that may be left by a map that replaces none."""
    # Thousands of small gains can outweigh the worst axis, which still sets the cost.
    is_shallow = (
        len(plain.misfit) > LARGE_SIZE
        and mapped.misfit.max() > _WORST_GAIN * plain.misfit.max()
    )
    return _CLEAR_GAIN if plain.loss < _LARGE_LOSS or is_shallow else _FIRST_GAIN


def _search(draws: Draws, fit: Fit) -> tuple[list[Layer], Tails | None, Fit]:
    """Peel off the lowest children first. Their parents may be children in turn."""
    layers: list[Layer] = []
    best, is_used = (0, draws, fit), ~draws.is_held_out
    size = len(fit.misfit)
    large = _LARGE_LOSS + size / 50 if size <= LARGE_SIZE else np.inf
    # One layer may do harm until the next has joined it.
    while len(layers) < min(MAX_LAYERS, best[0] + 1 + (best[2].loss > large)):
        if fit.loss < LEAST_LOSS / 2 + size / 1000:
            break
        layer = find_layer(*draws.where(is_used)[:2], fit.misfit)
        if (
            layer is None
            or not (layer := _without_failures(layer, draws)).is_child.any()
        ):
            break
        u, gradients, _ = _in_pieces(partial(pull_layer, layer), draws)
        draws = draws._replace(positions=u, gradients=gradients)
        layers.append(layer)
        fit = _fit(draws)
        share = _LAYER_GAIN if best[0] else _FURTHER_GAIN
        if fit.loss < share * best[2].loss - _LEAST_GAIN:
            best = len(layers), draws, fit
    count, draws, fit = best
    tails = find_tails(*draws[:2], draws.is_held_out, fit.misfit)
    if tails is not None:
        u, gradients = pull_tails(tails, *draws[:2])
        with_tails = _fit(draws._replace(positions=u, gradients=gradients))
        if with_tails.loss < _FURTHER_GAIN * fit.loss:
            return layers[:count], tails, with_tails
    return layers[:count], None, fit


def _without_failures(layer: Layer, draws: Draws) -> Layer:
    """Release the children that fit held-out rows worse than a constant scale does.

    One without siblings may have been found by chance, and has to fit better.
    """
    x, g = draws.where(draws.is_held_out)[:2]
    u, gradients, _ = pull_layer(layer, x, g)
    x = x - x.mean(axis=0)
    scale = np.sqrt(np.abs(x).mean(axis=0) / np.abs(g).mean(axis=0))
    plain = np.abs(x / scale + g * scale).mean(axis=0)
    scales = layer.parents[:NUM_SCALE_PARENTS]
    counts = np.bincount(scales[:, layer.is_child].ravel(), minlength=len(plain))
    is_alone = counts[scales].max(axis=0) < 2 * LEAST_SIBLINGS - 1
    limit = np.where(is_alone, 0.9 * plain, 1.1 * plain + 0.1)
    is_child = layer.is_child & (np.abs(u + gradients).mean(axis=0) < limit)
    numbers = (np.where(is_child, field, 0) for field in layer[4:])
    return Layer(is_child, layer.parents * is_child, layer.centre, layer.unit, *numbers)


def _in_pieces(pull: Callable, draws: Draws) -> list[np.ndarray]:
    """A few rows at a time stay in the processor's cache."""
    count = min(len(draws.steps), 1 + draws.positions.size // _VALUES_AT_ONCE)
    pieces = map(pull, *(np.array_split(rows, count) for rows in draws[:2]))
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]


def _fit(draws: Draws) -> Fit:
    fit = _geometry.fit(draws, np.ones(draws.positions.shape[1]))
    is_finite = (
        np.isfinite(draws.positions).all() and np.isfinite(draws.gradients).all()
    )
    return fit if is_finite else fit._replace(misfit=np.inf * fit.misfit)
