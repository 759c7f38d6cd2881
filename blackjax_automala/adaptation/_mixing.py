"""How much mixing with the identity pays, judged by jumps per gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..mcmc._arrays import namespace

_CANDIDATES = (0.0, 0.125, 0.25, 0.5)
_MAX_TRIAL_PROBABILITY = 0.25
_MAX_TRIAL_COST_SHARE = 0.2
_MIN_TRIALS = 20
_MIN_GAIN = 1.1
_MAX_SQUARED_JUMP = 4.0


class Evidence(NamedTuple):
    """Sums over transitions: row 0 with the metric, and row 1 with the identity."""

    counts: Array
    costs: Array
    jumps: Array


def no_evidence(position: Array) -> Evidence:
    zeros = jnp.zeros(2, position.dtype)
    return Evidence(zeros, zeros, jnp.zeros((2, position.size), position.dtype))


def add(evidence: Evidence, used_identity: Array, jump: Array, cost: Array) -> Evidence:
    """`jump` is in units of each coordinate's spread. A cap keeps outliers from ruling."""
    rows = jnp.stack([~used_identity, used_identity]).astype(jump.dtype)
    return Evidence(
        evidence.counts + rows,
        evidence.costs + rows * cost,
        evidence.jumps + rows[:, None] * jnp.fmin(jump**2, _MAX_SQUARED_JUMP),
    )


def trial_probability(evidence: Evidence) -> Array:
    """Try the identity often, unless that would take much of the warm-up's gradients."""
    with_metric, with_identity = (evidence.costs + 1) / (evidence.counts + 1)
    affordable = _MAX_TRIAL_COST_SHARE * with_metric / with_identity
    return jnp.minimum(_MAX_TRIAL_PROBABILITY, affordable)


def best_probability(evidence: Evidence) -> Array:
    """Serve the slowest coordinate best. Mixing has to win by a margin."""
    xp = namespace(evidence)
    candidates = xp.array(_CANDIDATES, evidence.costs.dtype)
    shares = xp.stack([1 - candidates, candidates], 1) / xp.maximum(evidence.counts, 1)
    rates = xp.min(shares @ evidence.jumps, axis=1) / (shares @ evidence.costs)
    best = xp.argmax(rates)
    pays = (rates[best] > _MIN_GAIN * rates[0]) & (evidence.counts[1] >= _MIN_TRIALS)
    return xp.where(pays, candidates[best], 0)
