"""Exact draws and probes of a density, as a learner receives them."""

import jax
import numpy as np

from blackjax_automala.adaptation._history import Draws
from blackjax_automala.adaptation._probes import Probes, Variables


def probes_of(logdensity, sizes):
    """`sizes` are those of the variables, in order."""
    evaluate = jax.jit(jax.value_and_grad(logdensity))

    def each(rows):
        return tuple(map(np.array, zip(*map(evaluate, rows), strict=True)))

    return Probes(each, Variables.of(list(map(np.zeros, sizes))), np.finfo(float).eps)


def draws_of(logdensity, x, num_chains=4):
    values, gradients = jax.device_get(jax.vmap(jax.value_and_grad(logdensity))(x))
    chains, steps = np.divmod(np.arange(len(x)), len(x) // num_chains)
    return Draws(x, gradients, values, chains, steps)
