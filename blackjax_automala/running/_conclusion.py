"""From a run that has ended to its checked result."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from ..mcmc._info import SamplingWarning
from ..results._export import Context
from ..results._learned import describe_change
from ..results._result import SampleResult
from ..results._rounding import rounding_problems
from ..results._warnings import find_problems
from ._run import Run


def conclude(run: Run) -> Any:
    result = run.finish(_fields(run))
    for text in result.warnings:
        warnings.warn(text, SamplingWarning, stacklevel=3)
    return result


def _extend(earlier: Run, num_samples: int) -> SampleResult:
    with earlier.request.jax_settings(), jax.enable_x64(earlier.is_x64):
        run = earlier.extended(num_samples)
        with run.session():
            run.start()
            run.warm_up()
            run.draw()
        return conclude(run)


def _fields(run: Run) -> dict[str, Any]:
    snapshot, model, tuned = run.snapshot, run.model, run.snapshot.tuned
    assert tuned is not None
    count, num_chains = min(snapshot.num_draws, run.num_samples), run.request.num_chains
    draws, statistics = run.store.draws(count), run.store.statistics(count)
    n_steps = statistics["num_gradient_evals"].astype(np.int64)
    # A checkpoint may hold more draws than were asked for.
    idle = snapshot.num_idle.sum() * count / snapshot.num_draws
    num_rounds = np.count_nonzero(tuned.info.num_steps[0])
    table = tuned.parameters.get("reparameterization", [None])[0]
    dtype = min(run.layout.dtype, run.density.logdensity_dtype)
    problems = [
        *run.problems,
        *model._adapter.warnings,
        *snapshot.witness.problems(run.naming, table, tuned.lacks_gradient, draws),
        *find_problems(draws, run.naming, statistics),
        *rounding_problems(
            run.evaluate, run.latest(snapshot), snapshot.witness.positions[:, 0], dtype
        ),
    ]
    return {
        "draws": draws,
        "sample_stats": {
            "lp": statistics["logdensity"],
            "energy": statistics["energy"],
            "step_size": statistics["step_size"],
            "acceptance_rate": statistics["acceptance_rate"] / run.request.thinning,
            "n_steps": n_steps,
            "diverging": statistics["num_exhausted"] > 0,
        },
        "parameters": jax.tree.map(
            lambda rows: _for_each_chain(rows, num_chains), tuned.parameters
        ),
        "warmup_info": jax.tree.map(lambda rows: rows[:, :num_rounds], tuned.info),
        "warnings": tuple(problems),
        "useful_gradient_share": float(1 - idle / max(1, idle + n_steps.sum())),
        "notes": (
            *model._adapter.notes,
            *tuned.notes.tolist(),
            *describe_change(table, run.naming),
        ),
        "_continue": partial(_extend, run),
        "_context": Context(
            run.request.algorithm,
            run.naming.is_one_based,
            model.coords,
            model.dims,
            *run.model_data,
            model._adapter.log_likelihood_fn(run.model_data),
            model._adapter.runs_outside_jax,
        ),
    }


def _for_each_chain(rows: np.ndarray, num_chains: int) -> np.ndarray:
    """A large array that the chains share is a read-only view, and not a copy for each."""
    whole = np.broadcast_to(rows, (num_chains, *rows.shape[1:]))
    return whole.copy() if whole.nbytes < 2**24 else whole
