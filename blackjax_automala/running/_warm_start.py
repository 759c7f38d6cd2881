"""Begin a run from the draws and the tuning of an earlier one."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import PyTree
from ..adaptation._earlier import EarlierTuning
from ..adaptation._history import Draws
from ..models._model import Model
from ..results._result import SampleResult


class Start(NamedTuple):
    """One start for each chain: as positions, or else as values on the model's scale."""

    positions: PyTree = None
    values: Any = None


def last_draws(earlier: SampleResult, model: Model, num_chains: int) -> Start:
    """More chains than before start from earlier draws of the same chains."""
    before = len(earlier.sample_stats["lp"])
    chains, ages = np.arange(num_chains) % before, np.arange(num_chains) // before

    def pick(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda rows: rows[chains, -1 - ages % rows.shape[1]], tree)

    if earlier._recent is not None:
        start = Start(positions=pick(earlier._recent.positions))
        then, now = earlier._recent.parameter_shapes, model._adapter.parameter_shapes()
        if then and now and then != now:
            raise _other_shapes(then, now)
    elif (
        names := model._adapter.parameter_shapes()
    ):  # a result that release 0.2 pickled
        if missing := [name for name in names if name not in earlier.draws]:
            raise ValueError(f"warm_start holds no draws of {missing}.")
        return Start(values=pick({name: earlier.draws[name] for name in names}))
    else:
        start = Start(positions=pick(earlier.draws))
    return start


def check_shapes(starts: PyTree, position: PyTree) -> None:
    """`position` is the model's own, or the one that the user has also given."""
    then = jax.tree.map(lambda rows: rows.shape[1:], starts)
    if position is not None and then != (now := jax.tree.map(np.shape, position)):
        raise _other_shapes(then, now)


def earlier_tuning(earlier: SampleResult) -> EarlierTuning | None:
    """None if that run was not autoHMC's, or did not keep what it takes to check it."""
    parameters = jax.tree.map(lambda rows: np.array(rows[0]), earlier.parameters)
    if earlier._recent is None or "identity_probability" not in parameters:
        return None
    x, gradients = (_flat(tree) for tree in earlier._recent[:2])
    chains, steps = np.indices(x.shape[:2]).reshape(2, -1)
    draws = Draws(
        x[chains, steps], gradients[chains, steps], 0.0 * steps, chains, steps
    )
    return EarlierTuning(parameters, draws)


def _flat(tree: PyTree) -> np.ndarray:
    leaves = [
        rows.reshape(*rows.shape[:2], -1) for rows in jax.tree.leaves(tree) if rows.size
    ]
    return np.concatenate(leaves, axis=2, dtype=float)


def _other_shapes(then: Any, now: Any) -> ValueError:
    return ValueError(
        f"warm_start is from a model whose parameters have the shapes {then}, but this "
        f"one's have the shapes {now}. Only the data may change."
    )
