"""From a run that has ended to its result. Nothing that fails here costs the draws."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from .._arrays import PyTree
from .._finding import Finding, Kind, kind_of
from ..adaptation._learning import WARM_START_CHECK
from ..mcmc._info import SamplingWarning
from ..results._export import Context
from ..results._learned import describe_change
from ..results._result import BiasedDrawsError, Recent, SampleResult
from ..transforms._field import field_in
from ._output import Arrays, Outcome, Output, Report, report_of
from ._precision import Precision, narrowed_floats, narrowed_parameters
from ._run import Run
from ._signals import is_terminated
from ._store import columns_of

# A larger array that the chains share is a read-only view, and not a copy for each.
_MAX_COPIED_BYTES = 2**24
_BIASES = Kind.ROUNDING, Kind.AT_BOUND
_INTERRUPTED_LATE = Finding(Kind.INTERRUPTED, "Interrupted after the last draw.")


class _MapNotes(Output):
    name = "description of the learned map"

    def finish(self, outcome: Outcome, columns: Arrays) -> Report:
        notes = describe_change(outcome.bijectors, outcome.target.naming)
        return Report(notes=tuple(notes))


def conclude(run: Run, result_class: type = SampleResult) -> Any:
    try:
        return _result(run, result_class)
    except KeyboardInterrupt:
        run.findings.append(_INTERRUPTED_LATE)
        return _result(run, result_class)


def _result(run: Run, result_class: type) -> Any:
    outcome, columns = run.outcome(), run.kept_columns()
    fields = _fields(run, outcome)
    fields["_continue"] = partial(_extend, run, result_class)
    for output in (_MapNotes(), *run.outputs):
        own = columns_of(output.name, columns)
        try:
            is_checks = output is run.checks
            report = run.check() if is_checks else report_of(output, outcome, own)
        except KeyboardInterrupt:
            cause = f"Interrupted during the {output.name}, so {output.consequence}."
            report = Report(output.defaults, (Finding(Kind.INTERRUPTED, cause),))
        if output is run.checks:
            outcome = outcome._replace(findings=report.warnings)
        fields |= report.fields
        fields["warnings"] += report.warnings
        fields["notes"] += report.notes
    if is_terminated() and Kind.INTERRUPTED not in map(kind_of, fields["warnings"]):
        fields["warnings"] += (_INTERRUPTED_LATE,)
    result = result_class(**fields)
    if (failure := run.error) is not None:
        run.error, failure.result = None, result  # type: ignore[attr-defined]
        failure.add_note(
            "The draws that were made before this error are in its `result`."
        )
        raise failure
    if biases := [text for text in result.warnings if kind_of(text) in _BIASES]:
        error = BiasedDrawsError(f"The draws are withheld. {' '.join(biases)}")
        error.result = result
        raise error
    for text in result.warnings:
        warnings.warn(text, SamplingWarning, stacklevel=5)
    return result


def _extend(earlier: Run, result_class: type, num_samples: int) -> SampleResult:
    with earlier.request.scope():
        run = earlier.extended(num_samples)
        with run.session():
            run.start()
            run.warm_up()
            run.draw()
        return conclude(run, result_class)


def _fields(run: Run, outcome: Outcome) -> dict[str, Any]:
    snapshot, tuned, target = run.snapshot, run.snapshot.tuned, run.target
    assert tuned is not None
    model, adapter, statistics = target.model, target.model._adapter, outcome.statistics
    n_steps = statistics["num_gradient_evals"].astype(np.int64)
    idle = snapshot.num_idle.sum() * n_steps.shape[1] / snapshot.num_draws
    num_rounds = np.count_nonzero(tuned.info.num_steps[0])
    last = snapshot.recent.last(WARM_START_CHECK, snapshot.num_draws * run.thinning)
    positions, gradients = map(target.layout.split, last)
    origin = jax.tree.map(
        lambda x, like: x.astype(like.dtype),
        target.layout.split(target.starts.positions[0]),
        target.own_layout.shapes,
    )
    is_narrowed = run.request.precision != Precision.DOUBLE_DRAWS
    is_narrowed &= target.own_layout.dtype == np.float32
    in_own_type = narrowed_floats if is_narrowed else lambda tree: tree
    log_likelihood = adapter.observations.log_likelihood_fn(target.model_data)
    if run.request.is_widened:
        log_likelihood = partial(_in_double, log_likelihood, in_own_type)
    has_field = field_in(outcome.bijectors) is not None
    recent = Recent(
        positions, gradients, adapter.coordinates.parameter_shapes(), origin, has_field
    )
    notes = [*adapter.quantities.notes, *target.starts.notes, *tuned.notes]
    notes += target.notes()
    if snapshot.growth > 1:
        notes.append(
            f"The first draws failed the checks, so the chains went on with a thinning of "
            f"{run.thinning}."
        )
    return {
        "draws": outcome.draws,
        "sample_stats": in_own_type(
            {
                "lp": statistics["logdensity"],
                "energy": statistics["energy"],
                "step_size": statistics["step_size"],
                "acceptance_rate": statistics["acceptance_rate"] / run.thinning,
                "n_steps": n_steps,
                "diverging": statistics["num_exhausted"] > 0,
            }
        ),
        "parameters": jax.tree.map(
            partial(_for_each_chain, len(n_steps)),
            narrowed_parameters(tuned.parameters) if is_narrowed else tuned.parameters,
        ),
        "warmup_info": jax.tree.map(
            lambda rows: rows[:, :num_rounds], in_own_type(tuned.info)
        ),
        "warnings": (*run.findings, *adapter.quantities.warnings),
        "useful_gradient_share": float(1 - idle / max(1, idle + n_steps.sum())),
        "notes": tuple(notes),
        "_context": Context(
            run.request.algorithm,
            target.naming.is_one_based,
            model.coords,
            model.dims,
            *target.model_data,
            log_likelihood,
            adapter.runtime.is_outside_jax,
        ),
        "_thinning": run.thinning,
        "_seconds": tuple(run.seconds.values()),
        "_recent": recent if last[0].size else None,
    }


def _in_double(function: Callable, in_own_type: Callable, draws: PyTree) -> PyTree:
    """The adapter knows its model only as it is in 64-bit mode."""
    with jax.enable_x64(True):
        wide = jax.tree.map(
            lambda x: x.astype(float) if x.dtype.kind == "f" else x, draws
        )
        return in_own_type(function(wide))


def _for_each_chain(num_chains: int, rows: np.ndarray) -> np.ndarray:
    whole = np.broadcast_to(rows, (num_chains, *rows.shape[1:]))
    return whole.copy() if whole.nbytes < _MAX_COPIED_BYTES else whole
