"""Have XLA compile each run of small operations on a CPU as one kernel.

XLA's runtime otherwise dispatches them one by one, which takes longer than they do. It
merges a loop by itself only if the loop is tiny and calls no foreign function. So the runs
between foreign calls and large operations are outlined here: each becomes a call with the
attribute that XLA gives its own. If XLA cannot merge such a call, it runs it as usual.
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import jax

from .. import _jax_private
from .._arrays import PyTree
from ._jaxprs import (
    CALLS,
    CONTROL_FLOW,
    inner_jaxprs,
    read,
    replay,
    run_part,
    variables_read,
)

# These need XLA's runtime, or a library.
_RUNTIME_PRIMITIVES = {
    "cholesky",
    "eigh",
    "ffi_call",
    "fft",
    "lu",
    "pure_callback",
    "qr",
    "shard_map",
    "sort",
    "svd",
    "triangular_solve",
}
# XLA calls a library for a product of two matrices too, and for a reduction this long.
_LEAST_LIBRARY_REDUCTION = 4096
# XLA may share an operation with a larger result among its threads, but not a merged one.
_LARGEST_SMALL_ARRAY = 2**14
# XLA fuses a shorter run with its neighbours, which a call would prevent.
_LEAST_RUN_LENGTH = 8


def call_outlined(function: Callable, *arguments: PyTree) -> PyTree:
    """Under a trace for a CPU, give `function(*arguments)`."""
    if not _jax_private.can_merge_kernels():
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _evaluate(closed, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(closed: Any, arguments: list) -> list:
    closed = _with_calls_opened(closed, arguments)
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    values |= zip(jaxpr.invars, arguments, strict=True)
    runs = _split_into_runs(jaxpr.eqns)
    reads = [variables_read(v for each in run for v in each.invars) for run in runs]
    reads.append(variables_read(jaxpr.outvars))
    last_read = {v: index for index, variables in enumerate(reads) for v in variables}
    for index, run in enumerate(runs):
        stays_apart, name = _stays_apart(run[0]), run[0].primitive.name
        # A rebuilt choice between platforms would be lowered for all of them.
        is_for_platforms = run[0].params.get("branches_platforms") is not None
        if stays_apart and name in ("cond", "while") and not is_for_platforms:
            results = CONTROL_FLOW[name](run[0], read(values, run[0].invars), _evaluate)
            values |= zip(run[0].outvars, results, strict=True)
            continue
        inputs = [variable for variable in reads[index] if variable in values]
        made = [variable for equation in run for variable in equation.outvars]
        outputs = [variable for variable in made if last_read.get(variable, 0) > index]
        evaluate: Callable = partial(run_part, jaxpr, run, inputs, outputs)
        has_loop = any(equation.primitive.name in CONTROL_FLOW for equation in run)
        if not stays_apart and (has_loop or len(run) >= _LEAST_RUN_LENGTH):
            evaluate = _jax_private.as_one_kernel(evaluate)
        values |= zip(outputs, evaluate(read(values, inputs)), strict=True)
    return read(values, jaxpr.outvars)


def _with_calls_opened(closed: Any, arguments: list) -> Any:
    """Inline the calls that cannot be merged whole, so that a run can reach into them."""

    def opens(equation: Any, inputs: list) -> bool:
        return equation.primitive.name in CALLS and _stays_apart(equation)

    if not any(opens(equation, []) for equation in closed.jaxpr.eqns):
        return closed
    return jax.make_jaxpr(partial(replay, closed, visit=opens))(arguments)


def _split_into_runs(equations: list) -> list[list]:
    """An equation that stays apart is a run of its own."""
    runs: list[list] = []
    for stays_apart, group in groupby(equations, _stays_apart):
        run = list(group)
        runs += [[equation] for equation in run] if stays_apart else [run]
    return runs


def _stays_apart(equation: Any) -> bool:
    if equation.effects or equation.primitive.name in _RUNTIME_PRIMITIVES:
        return True
    if inner := list(inner_jaxprs(equation)):
        return any(_stays_apart(each) for jaxpr in inner for each in jaxpr.eqns)
    name, inputs = equation.primitive.name, [v.aval for v in equation.invars]
    if name == "dot_general" and all(matrix.ndim > 1 for matrix in inputs):
        return True
    if name.startswith("reduce_") and inputs[0].size >= _LEAST_LIBRARY_REDUCTION:
        return True
    # An update in place writes only its own values, whatever the size of its result.
    written = (
        inputs[1:2]
        if name == "dynamic_update_slice"
        else [v.aval for v in equation.outvars]
    )
    return any(array.size > _LARGEST_SMALL_ARRAY for array in written)
