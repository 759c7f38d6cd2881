"""`sample` at its defaults, on targets in JAX."""

import time
from typing import Any

import arviz
import jax
import numpy as np

from blackjax_automala import sample

from ..targets import build_target
from .chains import columns

_MAX_KEPT = 200


def at_defaults(seed: int, target: list, repeats: int) -> dict[str, Any]:
    """ESS and R-hat are the worst among the first 200 coordinates."""
    model, rows = build_target(target), []
    for key in jax.random.split(jax.random.key(seed), repeats):
        began = time.process_time()
        result = sample(
            key,
            model.logdensity,
            np.zeros(model.dimension),
            transform=lambda x: x[:_MAX_KEPT],
            progress=False,
        )
        seconds, draws = time.process_time() - began, np.moveaxis(result.draws, 2, 0)
        row = {
            "gradients": result.warmup_info.num_gradient_evals.sum()
            + result.sample_stats["n_steps"].sum(),
            "ess": min(map(arviz.ess, draws)),
            "rhat": max(map(arviz.rhat, draws)),
            "cpu_seconds": seconds,
        }
        if model.cdf is not None:
            levels = np.array(
                [model.cdf(index, x) for index, x in enumerate(draws[:3])]
            )
            row["outer_share"] = np.mean(np.abs(levels - 0.5) > 0.495)
        rows.append(row)
    return columns(rows)
