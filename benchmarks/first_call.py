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
from .timing import Row, seconds

_POSTERIORS = ("kidiq", "garch", "arK")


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


def _fill_cache(name: str) -> None:
    """With a standard normal of the posterior's dimension."""
    start = np.zeros(build_target(["posterior", name, True]).dimension)
    sample(jax.random.key(0), lambda x: -(x @ x) / 2, start, progress=False)


def _times(name: str, seed: int) -> list[float]:
    """Ours with an empty cache, with one that another model has filled, and again."""

    def timed(run: Callable, cache: str = "off", num_devices: int = 1) -> float:
        return in_new_process(partial(_measure, run, name, seed), cache, num_devices)

    with tempfile.TemporaryDirectory() as cache:
        in_new_process(partial(_fill_cache, name), cache)
        ours = [timed(_ours), timed(_ours, cache), timed(_ours, cache)]
    return [
        *ours,
        timed(_numpyro, "off", 4),
        timed(_numpyro_at_defaults),
        timed(_nutpie),
    ]


def first_call() -> list[Row]:
    """Seconds from a JAX log density to the draws, imports left out."""
    times = [_times(name, seed) for seed, name in enumerate(_POSTERIORS)]
    very_first, new, again, *peers = np.exp(np.mean(np.log(times), axis=0))
    pairs = {
        "an empty cache, against NumPyro at its best": (very_first, peers[0]),
        "a new density, against NumPyro at its best": (new, peers[0]),
        "a new density, against NumPyro at its defaults": (new, peers[1]),
        "a new density, against nutpie": (new, peers[2]),
        "the script run again, against NumPyro at its best": (again, peers[0]),
    }
    return [Row(case, ours, peer, peer / ours) for case, (ours, peer) in pairs.items()]
