"""A batch of chains that warms up together in one JAX program, against ChEES."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from blackjax_automala.results._diagnostics import diagnose
from validation.targets import build_target
from validation.targets.posteriordb import POSTERIORS

from .batched import chees, pooled
from .timing import Row, cpu_seconds, with_geometric_mean

_NUM_CHAINS, _NUM_DRAWS = 128, 200


def _rate(fit: Callable, name: str) -> float:
    target, key = build_target(["posterior", name]), jax.random.key(0)
    starts = np.random.default_rng(0).uniform(-2, 2, (_NUM_CHAINS, target.dimension))
    program = jax.jit(partial(fit, target.logdensity, _NUM_DRAWS)).lower(key, starts)
    draws, seconds = cpu_seconds(partial(program.compile(), key, starts))
    return np.nan_to_num(diagnose(np.asarray(draws)).ess).min() / seconds


def pooled_chains() -> list[Row]:
    """Strict ESS a second of 128 chains with their warm-up, against `chees_adaptation`."""
    rates = {name: (_rate(pooled, name), _rate(chees, name)) for name in POSTERIORS}
    return with_geometric_mean(
        [Row(name, a, b, a / b) for name, (a, b) in rates.items()]
    )
