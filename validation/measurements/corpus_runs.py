"""Every sampler of the corpus experiment, on the terms of `capped_runs`."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from blackjax_automala import from_stan, sample

from . import capped_runs
from .stan_peers import Run


def ours_on_corpus(
    seed: int, target: str, sampler: str, repeats: int, cap: float
) -> dict[str, Any]:
    prepare = partial(_ours, {"autohmc": True, "autohmc_as_written": False}[sampler])
    return capped_runs.measure(prepare, seed, target, repeats, cap)


def peer_on_corpus(seed: int, **settings: Any) -> dict[str, Any]:
    """A peer whose process dies has no runs, as one that reaches the cap has none."""
    try:
        return capped_runs.peer_on_corpus(seed, **settings)
    except EOFError:
        return {"runs": [], "is_capped": False, "cap": settings["cap"]}


def _ours(reparameterize: bool, code: str, data: dict[str, Any]) -> Run:
    warnings.simplefilter("ignore")
    model = from_stan(code, data)

    def run(seed: int) -> tuple[dict[str, np.ndarray], int]:
        # One core, as the peers have. The draws are those of the default.
        options: dict[str, Any] = {"chain_method": "sequential", "progress": False}
        result = sample(
            jax.random.key(seed), model, reparameterize=reparameterize, **options
        )
        spent = result.warmup_info.num_gradient_evals.sum()
        return result.draws, int(spent + result.sample_stats["n_steps"].sum())

    return run
