"""`sample` and the pooled warm-up on an accelerator, against NUTS and ChEES there.

It needs only the core dependencies and NumPyro. Times are on the clock, with compiling.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from blackjax_automala import SampleResult, sample
from blackjax_automala.results._diagnostics import diagnose

from . import batched
from .large_models import LARGE_MODELS
from .timing import Row, interleaved, seconds

_NUM_CHAINS, _NUM_DRAWS, _DRAWS_OF_MANY = 4, 1000, 100
_CONVERGED_ESS, _CONVERGED_RHAT, _FALSE_ALARM_RATE = 400, 1.01, 0.001


class WrongDraws(Exception):
    """The accelerator's draws are not those of the CPU."""


class _Fit(NamedTuple):
    seconds: float
    ess: float
    has_converged: bool

    @classmethod
    def of(cls, draws: np.ndarray, elapsed: float) -> "_Fit":
        found = diagnose(np.asarray(draws, float))
        ess = float(np.nan_to_num(found.ess).min())
        return cls(
            elapsed, ess, ess >= _CONVERGED_ESS and found.rhat.max() <= _CONVERGED_RHAT
        )

    @property
    def remark(self) -> str:
        return f"ESS {self.ess:.0f}{'' if self.has_converged else ', not converged'}"


def gpu(is_quick: bool = False) -> list[Row]:
    """Seconds to a fit in float32, with the draws checked against float64 on the CPU."""
    device = jax.devices()[0]
    share, batches = (0.1, [64]) if is_quick else (1.0, [64, 512])
    if device.platform == "cpu":
        share, batches = 0.02, [16] if is_quick else [16, 64]
        print("No accelerator was found, so this runs small sizes on the CPU.")
    else:
        print(f"On {device.device_kind}.")
    builders = LARGE_MODELS[: 1 if is_quick else None]
    return [row for build in builders for row in _rows(build, share, batches)]


def _rows(build: Callable, share: float, batches: list[int]) -> list[Row]:
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        reference, on_cpu = _ours(1, *build(share))
    with jax.enable_x64(False):
        density, size = build(share)
        result, ours = _ours(0, density, size)
        largest_error = _check(result.draws, reference.draws)
        peers = {
            "BlackJAX's NUTS": _in_one_program(
                batched.nuts, density, size, _NUM_CHAINS
            ),
            "NumPyro's NUTS": _numpyro(density, size),
        }
        for count in batches:
            peers[f"ChEES, {count} chains"] = _in_one_program(
                batched.chees, density, size, count
            )
        pooled = _in_one_program(batched.pooled, density, size, batches[-1])
        step, bare = _step_times(result, density)

    def row(case: str, own: float, peer: float, note: str = "") -> Row:
        return Row(f"{build.__name__}: {case}", own, peer, peer / own, note)

    times = [fit.seconds for fit in peers.values() if fit.has_converged]
    best = min(times, default=np.nan) if ours.has_converged else np.nan
    chees = peers[f"ChEES, {batches[-1]} chains"]
    own_cost, peer_cost = (1000 * fit.seconds / fit.ess for fit in (pooled, chees))
    return [
        *(
            row(name, ours.seconds, fit.seconds, fit.remark)
            for name, fit in peers.items()
        ),
        row("the best that converged", ours.seconds, best, f"ours: {ours.remark}"),
        row(
            "ours on the CPU",
            ours.seconds,
            on_cpu.seconds,
            f"largest z {largest_error:.1f}",
        ),
        row("a step and a bare gradient, in µs", 1e6 * step, 1e6 * bare),
        row(
            "pooled and ChEES, to an ESS of 1,000",
            own_cost,
            peer_cost,
            f"{batches[-1]} chains",
        ),
    ]


def _ours(seed: int, density: Callable, size: int) -> tuple[SampleResult, _Fit]:
    began = time.perf_counter()
    result = sample(jax.random.key(seed), density, np.zeros(size), progress=False)
    return result, _Fit.of(result.draws, time.perf_counter() - began)


def _check(draws: np.ndarray, reference: np.ndarray) -> float:
    """Compare the share of draws below each of three quantiles. Give the largest z."""
    ess = [diagnose(np.asarray(x, float)).ess.min() for x in (draws, reference)]
    levels = np.array([0.1, 0.5, 0.9])[:, None]
    quantiles = np.quantile(reference, levels[:, 0], axis=(0, 1))
    shares = np.mean(draws[:, :, None] < quantiles, axis=(0, 1))
    z = np.abs(shares - levels) / np.sqrt(
        levels * (1 - levels) * (1 / ess[0] + 1 / ess[1])
    )
    if not z.max() < stats.norm.isf(_FALSE_ALARM_RATE / 2 / z.size):
        raise WrongDraws(f"A quantile is off by {z.max():.1f} standard errors.")
    return float(z.max())


def _starts(num_chains: int, size: int) -> np.ndarray:
    return (
        np.random.default_rng(0).uniform(-2, 2, (num_chains, size)).astype(np.float32)
    )


def _in_one_program(
    fit: Callable, density: Callable, size: int, num_chains: int
) -> _Fit:
    num_draws = _NUM_DRAWS if num_chains == _NUM_CHAINS else _DRAWS_OF_MANY
    program, began = jax.jit(partial(fit, density, num_draws)), time.perf_counter()
    draws = np.asarray(program(jax.random.key(0), _starts(num_chains, size)))
    return _Fit.of(draws, time.perf_counter() - began)


def _numpyro(density: Callable, size: int) -> _Fit:
    from numpyro.infer import MCMC, NUTS

    mcmc = MCMC(
        NUTS(potential_fn=lambda x: -density(x)),
        num_warmup=1000,
        num_samples=_NUM_DRAWS,
        num_chains=_NUM_CHAINS,
        chain_method="vectorized",
        progress_bar=False,
    )
    began = time.perf_counter()
    mcmc.run(jax.random.key(0), init_params=_starts(_NUM_CHAINS, size))
    draws = np.asarray(mcmc.get_samples(group_by_chain=True))
    return _Fit.of(draws, time.perf_counter() - began)


def _step_times(result: SampleResult, density: Callable) -> tuple[float, float]:
    """Seconds for a gradient of each chain: in sampling, and from NumPy to NumPy alone."""
    batch, rows = jax.jit(jax.vmap(jax.grad(density))), np.array(result.draws[:, -1])

    def bare() -> float:
        return seconds(lambda: [np.asarray(batch(rows)) for _ in range(100)]) / 100

    began = time.perf_counter()
    more = result.extend(3 * _NUM_DRAWS).sample_stats["n_steps"][:, _NUM_DRAWS:]
    step = (time.perf_counter() - began) / (more.sum() / len(rows))
    return step, interleaved([bare], 3)[1][0]
