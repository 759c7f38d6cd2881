"""The wait for a first answer: 4 chains of 1,000 draws, in a new process."""

import contextlib
import io
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import nutpie
from numpyro.infer import MCMC, NUTS
from nutpie.compiled_pyfunc import from_pyfunc

from blackjax_automala import sample
from validation.targets import Target, build_target

from .processes import in_new_process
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
    return seconds(partial(run, build_target(["posterior", name, True]), seed))


def _times(name: str, seed: int) -> list[float]:
    """Ours with an empty cache, ours again, and then each peer."""
    with tempfile.TemporaryDirectory() as cache:
        return [
            in_new_process(
                partial(_measure, run, name, seed), cache, 4 if run is _numpyro else 1
            )
            for run in (_ours, _ours, _numpyro, _numpyro_at_defaults, _nutpie)
        ]


def first_call() -> list[Row]:
    """Seconds from a JAX log density to the draws, imports left out."""
    by_seed = [
        [_times(name, seed) for name in _POSTERIORS] for seed in range(_NUM_SEEDS)
    ]
    first, again, *peers = np.median(by_seed, axis=0).T
    pairs = {
        "NumPyro": (first, peers[0]),
        "NumPyro, and our script run again": (again, peers[0]),
        "NumPyro at its defaults": (first, peers[1]),
        "nutpie": (first, peers[2]),
    }
    rows = []
    for case, pair in pairs.items():
        triples = zip(_POSTERIORS, *pair, strict=True)
        rows += with_geometric_mean(
            [
                Row(f"{name}, {case}", ours, peer, peer / ours)
                for name, ours, peer in triples
            ]
        )
    return rows
