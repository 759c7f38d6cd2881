"""A model and its states in the coordinates of a change of variables."""

import jax
from jax import Array

from ..transforms._bijector import Formulas
from ..transforms._sequence import forward, from_model
from ._position import FlatModel, FlatState, usable_gradient


def to_chain(change: Formulas, state: FlatState) -> FlatState:
    """Express a state of the user's in the chain's coordinates."""
    if not change:
        return state
    u, gradient, log_jacobian = from_model(
        change, state.position, usable_gradient(state.gradient)
    )
    logdensity = (state.logdensity + log_jacobian).astype(state.logdensity.dtype)
    dtype = state.position.dtype
    return FlatState(u.astype(dtype), logdensity, gradient.astype(dtype), state)


def reparameterize(model: FlatModel, change: Formulas) -> FlatModel:
    """The model in the chain's coordinates. A state keeps the user's as `original`."""
    if not change:
        return model

    @jax.jit  # so that the parents' move shares the trace of the transition
    def evaluate(u: Array) -> FlatState:
        x, log_jacobian, pullback = forward(change, u)
        original = model.evaluate(x)
        logdensity = (original.logdensity + log_jacobian).astype(
            original.logdensity.dtype
        )
        return FlatState(
            u, logdensity, pullback(usable_gradient(original.gradient)), original
        )

    return model._replace(evaluate=evaluate)
