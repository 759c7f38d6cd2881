"""From a run that has ended to its checked result."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np

from ..adaptation._learning import WARM_START_CHECK
from ..mcmc._info import SamplingWarning
from ..results._checks import Sampled, check_run
from ..results._export import Context
from ..results._learned import describe_change
from ..results._result import Recent, SampleResult
from ..transforms._sequence import Change, unpack
from ._output import Outcome
from ._run import Run
from ._target import Target


def conclude(run: Run) -> Any:
    count = min(run.snapshot.num_draws, run.num_samples)
    result = run.method.finish(
        _fields(run, count), run.snapshot.tuning, run.store.extras(count)
    )
    for text in result.warnings:
        warnings.warn(text, SamplingWarning, stacklevel=3)
    return result


def _extend(earlier: Run, num_samples: int) -> SampleResult:
    with earlier.request.jax_settings(), jax.enable_x64(earlier.is_x64):
        run = earlier.extended(num_samples)
        run.complete()
        return conclude(run)


def _fields(run: Run, count: int) -> dict[str, Any]:
    snapshot, tuned, request = run.snapshot, run.snapshot.tuned, run.request
    assert tuned is not None
    model, naming = run.problem.model, run.problem.naming
    adapter, statistics = model._adapter, run.store.statistics(count)
    n_steps = statistics["num_gradient_evals"].astype(np.int64)
    # A checkpoint may hold more draws than were asked for.
    idle = snapshot.num_idle.sum() * count / snapshot.num_draws
    num_rounds = np.count_nonzero(tuned.info.num_steps[0])
    change: Change = ()
    if (array := tuned.parameters.get("reparameterization")) is not None:
        change = unpack(array[0].astype(float), naming.layout.size)
    try:
        problems = _problems(run, count, change)
    except KeyboardInterrupt:
        problems = ("Interrupted during the checks, so the draws are unchecked.",)
    last = snapshot.recent.last(WARM_START_CHECK, snapshot.num_draws * request.thinning)
    positions, gradients = map(naming.layout.split, last)
    recent = Recent(positions, gradients, adapter.parameter_shapes())
    fields = {
        "draws": run.store.draws(count),
        "sample_stats": {
            "lp": statistics["logdensity"],
            "energy": statistics["energy"],
            "step_size": statistics["step_size"],
            "acceptance_rate": statistics["acceptance_rate"] / request.thinning,
            "n_steps": n_steps,
            "diverging": statistics["num_exhausted"] > 0,
        },
        "parameters": jax.tree.map(
            lambda rows: _for_each_chain(rows, request.num_chains), tuned.parameters
        ),
        "warmup_info": jax.tree.map(lambda rows: rows[:, :num_rounds], tuned.info),
        "warnings": (*run.problems, *adapter.warnings, *problems),
        "useful_gradient_share": float(1 - idle / max(1, idle + n_steps.sum())),
        "notes": (
            *adapter.notes,
            *tuned.notes.tolist(),
            *describe_change(change, naming),
        ),
        "_continue": partial(_extend, run),
        "_context": Context(
            request.algorithm,
            naming.is_one_based,
            model.coords,
            model.dims,
            *run.model_data,
            adapter.log_likelihood_fn(run.model_data),
            adapter.runs_outside_jax,
        ),
        "_thinning": int(request.thinning),
        "_seconds": tuple(run.seconds.values()),
        "_recent": recent if last[0].size else None,
    }
    latest = run.method.latest(snapshot.states, snapshot.tuning)
    outcome = Outcome(
        Target(model, run.evaluate),
        fields["draws"],
        statistics,
        change,
        snapshot.tuning,
        latest,
        snapshot.recent,
        tuned.lacks_gradient,
    )
    for output, columns in run.store.outputs.items():
        report = output.finish(outcome, {n: x[:, :count] for n, x in columns.items()})
        fields |= report.fields
        fields["warnings"] += report.warnings
        fields["notes"] += report.notes
    return fields


def _problems(run: Run, count: int, change: Change) -> tuple[str, ...]:
    snapshot, naming, draws = run.snapshot, run.problem.naming, run.store.draws(count)
    assert snapshot.tuned is not None
    is_partial = run.request.var_names is not None
    latest = run.method.latest(snapshot.states, snapshot.tuning)
    sampled = Sampled(
        snapshot.recent,
        latest,
        run.evaluate,
        run.narrowest,
        run.problem.variables,
        change,
        snapshot.tuned.lacks_gradient,
    )
    statistics = run.store.statistics(count)
    is_tempered = bool(run.method.extras)
    return check_run(
        draws,
        statistics,
        naming,
        sampled,
        is_partial=is_partial,
        is_tempered=is_tempered,
    ).findings


def _for_each_chain(rows: np.ndarray, num_chains: int) -> np.ndarray:
    """A large array that the chains share is a read-only view, and not a copy for each."""
    whole = np.broadcast_to(rows, (num_chains, *rows.shape[1:]))
    return whole.copy() if whole.nbytes < 2**24 else whole
