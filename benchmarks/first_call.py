"""The wait for a first answer: 4 chains of 1,000 draws, in a new process."""

import contextlib
import io
import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import nutpie
from numpyro.infer import MCMC, NUTS
from nutpie.compiled_pyfunc import from_pyfunc

from blackjax_automala import sample
from validation.targets import Target, build_target

from .timing import Row, seconds, with_geometric_mean

_POSTERIORS = ("kidiq", "garch", "arK")
_NUM_SEEDS = 3


def _ours(target: Target, seed: int) -> Any:
    return sample(
        jax.random.key(seed),
        target.logdensity,
        np.zeros(target.dimension),
        progress=False,
    ).draws


def _numpyro(target: Target, seed: int, progress_bar: bool = False) -> Any:
    """On one CPU device for each chain, and without its progress bar, which slows it."""
    kernel = NUTS(potential_fn=lambda x: -target.logdensity(x))
    mcmc = MCMC(
        kernel,
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        progress_bar=progress_bar,
    )
    starts = np.random.default_rng(seed).uniform(-2, 2, (4, target.dimension))
    mcmc.run(jax.random.key(seed), init_params=starts)
    return mcmc.get_samples()


def _numpyro_at_defaults(target: Target, seed: int) -> Any:
    """On one device, with its progress bar written to nowhere."""
    with contextlib.redirect_stderr(io.StringIO()):
        return _numpyro(target, seed, progress_bar=True)


def _nutpie(target: Target, seed: int) -> Any:
    evaluate, size = jax.jit(jax.value_and_grad(target.logdensity)), target.dimension
    evaluate(np.zeros(size))

    def logp(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(x)
        return float(value), np.asarray(gradient)

    model = from_pyfunc(
        size,
        lambda: logp,
        lambda *_: lambda x: {"x": np.array(x)},
        [np.dtype(float)],
        [(size,)],
        ["x"],
    )
    return (
        nutpie.sample(model, draws=1000, chains=4, seed=seed, progress_bar=False)
        .posterior["x"]
        .values
    )


def _measure(run: Callable, name: str, seed: int) -> float:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    return seconds(partial(run, build_target(["posterior", name, True]), seed))


def _in_new_process(run: Callable, name: str, seed: int) -> float:
    devices = {"JAX_NUM_CPU_DEVICES": "4" if run is _numpyro else "1"}
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, devices), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure, run, name, seed).result()


def first_call() -> list[Row]:
    """Seconds from a JAX log density to the draws, imports left out."""
    peers: dict[str, Callable] = {
        "NumPyro": _numpyro,
        "NumPyro at its defaults": _numpyro_at_defaults,
        "nutpie": _nutpie,
    }
    runs = _ours, *peers.values()
    by_seed = [
        [[_in_new_process(run, name, seed) for run in runs] for name in _POSTERIORS]
        for seed in range(_NUM_SEEDS)
    ]
    times = np.median(by_seed, axis=0)
    rows = []
    for index, peer in enumerate(peers, 1):
        pairs = zip(_POSTERIORS, times, strict=True)
        rows += with_geometric_mean(
            [
                Row(f"{name}, {peer}", t[0], t[index], t[index] / t[0])
                for name, t in pairs
            ]
        )
    return rows
