"""Begin a run from the draws and the tuning of an earlier one."""

from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from .._arrays import PyTree
from .._finding import Kind, kind_of
from ..adaptation._earlier import EarlierTuning
from ..adaptation._history import Draws
from ..models._model import Model
from ..results._names import flattened_leaves, listed
from ..results._result import SampleResult
from ..tracing._computation import Layout

# One chain in this many starts at an earlier draw. The others start as in a cold run, so
# that they find any mode to which the new data have moved the mass.
_CHAINS_PER_WARM_CHAIN = 4


class WarmStarts(NamedTuple):
    positions: np.ndarray  # of each chain, with NaN where the earlier run had no value
    num_chains: int  # the first chains, which start there
    notes: tuple[str, ...]


def own_position(earlier: SampleResult) -> PyTree:
    """For a bare density that was given no `initial_position`."""
    recent = earlier._recent
    if recent is not None and recent.origin is not None:
        return recent.origin
    draws = earlier.draws if recent is None else recent.positions
    return jax.tree.map(lambda rows: rows[0, -1], draws)


def warm_starts(
    earlier: SampleResult, model: Model, layout: Layout, num_chains: int
) -> WarmStarts:
    """More chains than before start from earlier draws of the same chains."""
    before = len(earlier.sample_stats["lp"])
    chains, ages = np.arange(num_chains) % before, np.arange(num_chains) // before

    def pick(tree: PyTree) -> dict[str, np.ndarray]:
        named = flattened_leaves(tree).items()
        return {name: x[chains, -1 - ages % x.shape[1]] for name, x in named}

    recent, shapes = earlier._recent, model._adapter.coordinates.parameter_shapes()
    if shapes and (recent is None or recent.parameter_shapes != shapes):
        values = _fitting(pick(earlier.draws), shapes)
        positions = _unconstrained(model, values, (num_chains, layout.size))
        lost = [name for name in shapes if name not in values]
    else:
        leaves = flattened_leaves(layout.shapes)
        tree = earlier.draws if recent is None else recent.positions
        values = _fitting(pick(tree), {name: x.shape for name, x in leaves.items()})
        parts = [
            values.get(name, np.full((num_chains, x.size), np.nan))
            for name, x in leaves.items()
        ]
        positions = np.hstack([rows.reshape(num_chains, -1) for rows in parts])
        lost = [
            model._adapter.coordinates.name_of(x) for x in leaves if x not in values
        ]

    notes: tuple[str, ...] = ()
    if lost:
        use = "Those of the others gave a start, and warm-up" if values else "Warm-up"
        notes = (
            f"warm_start has no draws of {listed(lost)} in the shapes of this model. "
            f"{use} learned the tuning anew.",
        )
    # Chains that disagreed may stand in modes that cold starts would not find again.
    kinds = set(map(kind_of, earlier.warnings))
    are_apart = bool(kinds & {Kind.HIGH_RHAT, Kind.SEPARATE_MODES})
    count = num_chains if are_apart else max(1, num_chains // _CHAINS_PER_WARM_CHAIN)
    return WarmStarts(positions.astype(layout.dtype), count, notes)


def earlier_tuning(
    earlier: SampleResult, model: Model, layout: Layout
) -> EarlierTuning | None:
    """None unless that run was autoHMC's, on the same parameters, with its last draws.

    A field is fitted anew, since its factor holds the earlier data.
    """
    parameters = jax.tree.map(lambda rows: np.array(rows[0]), earlier.parameters)
    recent, shapes = earlier._recent, model._adapter.coordinates.parameter_shapes()
    if recent is None or recent.has_field or "identity_probability" not in parameters:
        return None
    then = {name: x.shape[2:] for name, x in flattened_leaves(recent.positions).items()}
    now = {name: x.shape for name, x in flattened_leaves(layout.shapes).items()}
    if then != now or (shapes and recent.parameter_shapes not in ({}, shapes)):
        return None
    x, gradients = (_flat(tree) for tree in recent[:2])
    chains, steps = np.indices(x.shape[:2]).reshape(2, -1)
    draws = Draws(
        x[chains, steps], gradients[chains, steps], 0.0 * steps, chains, steps
    )
    return EarlierTuning(parameters, draws)


def _fitting(
    values: dict[str, np.ndarray], shapes: dict[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    return {name: x for name, x in values.items() if x.shape[1:] == shapes.get(name)}


def _unconstrained(
    model: Model, values: dict[str, np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """Values that the new model's constraints rule out give no start."""
    positions = np.full(shape, np.nan)
    for chain, row in enumerate(positions if values else ()):
        own = {name: np.asarray(rows[chain], float) for name, rows in values.items()}
        with suppress(ValueError):
            position, is_set = (
                np.concatenate(list(map(np.ravel, jax.tree.leaves(tree))))
                for tree in model._adapter.initialisation.unconstrain(model, own)
            )
            row[:] = np.where(is_set, position, np.nan)
    return positions


def _flat(tree: PyTree) -> np.ndarray:
    leaves = [
        rows.reshape(*rows.shape[:2], -1) for rows in jax.tree.leaves(tree) if rows.size
    ]
    return np.concatenate(leaves, axis=2, dtype=float)
