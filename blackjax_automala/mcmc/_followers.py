"""Moves that follow each transition of autoHMC, when its parameters name them.

Each leaves the target invariant by itself, and so the sequence does too.
"""

from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from .._arrays import PyTree
from . import _parent_proposal, _random
from ._position import FlatModel, FlatState

# `step(rng_key, model, state, parameters)` gives the next state, and the number of
# gradients that it took. The model and the state are in the learned coordinates. They may
# have padding after the model's own coordinates, which must stay as it is.
Follower = Callable[[Array, FlatModel, FlatState, PyTree], tuple[FlatState, Any]]
# Each name is a keyword of `autohmc`, and a key of `result.parameters`.
FOLLOWERS: dict[str, Follower] = {_parent_proposal.NAME: _parent_proposal.step}
# The transition has used the key's first counters, so followers count down from the last.
_LAST_COUNTER = 2**32 - 1


def followers_in(parameters: Mapping[str, Any]) -> dict[str, PyTree] | None:
    """Pick the followers' parameters out of all of autoHMC's."""
    named = {name: parameters.get(name) for name in FOLLOWERS}
    return {name: own for name, own in named.items() if own is not None} or None


def follow(
    rng_key: Array, model: FlatModel, state: FlatState, followers: Mapping[str, PyTree]
) -> tuple[FlatState, Any]:
    """Take each follower's step in turn, and count their gradients."""
    total = 0
    for index, name in enumerate(sorted(followers)):
        key = _random.fold_in(rng_key, _LAST_COUNTER - index)
        state, count = FOLLOWERS[name](key, model, state, followers[name])
        total += count
    return state, total
