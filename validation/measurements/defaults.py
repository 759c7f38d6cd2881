"""`sample` at its defaults, on targets in JAX."""

import time
from typing import Any

import arviz
import jax
import numpy as np

from blackjax_automala import sample

from ..metrics.draws import bulk_and_strict_ess
from ..targets import build_target
from .chains import columns
from .our_runs import count_gradients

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
        bulk, strict = np.min(list(map(bulk_and_strict_ess, draws)), axis=0)
        row = {
            "gradients": count_gradients(result),
            "ess": bulk,
            "strict_ess": strict,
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
