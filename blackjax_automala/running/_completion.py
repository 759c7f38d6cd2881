"""Take a request to its result, in a precision in which rounding does no harm."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._finding import Kind, kind_of
from . import _devices
from ._conclusion import conclude
from ._precision import Precision, check_same_in_64_bit_mode
from ._request import Request
from ._run import Run

Prepare = Callable[[Request], Run]
# A factorisation that fails in float32 shows only as an edge of the support.
_SIGNS_OF_ROUNDING = Kind.ROUNDING, Kind.AT_BOUND, Kind.EDGE


def complete(request: Request, prepare: Prepare, result_class: type) -> Any:
    run = _first_run(request, prepare)
    while True:
        wider = None
        with run.request.scope():
            with run.session():
                run.start()
                run.warm_up()
                run.draw()
                if (candidate := _wider_run(run, prepare)) is not None:
                    run.discard_checkpoint()
                    wider = candidate
            if wider is None:
                return conclude(run, result_class)
        run = wider


def _first_run(request: Request, prepare: Prepare) -> Run:
    """Float64 costs little on a CPU, and on an accelerator may cost many times as much."""
    if saved := request.saved_settings:
        return _prepared(request, Precision(saved.get("precision", "own")), prepare)
    if not _could_be_wider(request):
        return _prepared(request, Precision.OWN, prepare)
    if _devices.is_on_cpu():
        return _in_double(request, prepare) or _prepared(
            request, Precision.OWN, prepare
        )
    try:
        return _prepared(request, Precision.OWN, prepare)
    except ValueError:  # such as integers that need 64 bits
        if (run := _in_double(request, prepare)) is None:
            raise
        return run


def _wider_run(run: Run, prepare: Prepare) -> Run | None:
    """The run to make in this one's place, if rounding may have spoiled it."""
    request = run.request
    if run.has_earlier_draws or request.precision == Precision.DOUBLE_DRAWS:
        return None
    if request.precision == Precision.DOUBLE:
        if not run.on_first_process(lambda: run.draws.lose_digits(run.snapshot.recent)):
            return None
        return _prepared(request, Precision.DOUBLE_DRAWS, prepare)
    if _devices.is_on_cpu() or not _could_be_wider(request):
        return None
    kinds = run.on_first_process(lambda: [*map(kind_of, run.check().warnings)])
    return _in_double(request, prepare) if {*kinds} & {*_SIGNS_OF_ROUNDING} else None


def _in_double(request: Request, prepare: Prepare) -> Run | None:
    try:
        # JAX only warns where it puts a float64 value into a float32 array.
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "scatter inputs", FutureWarning)
            return _prepared(request, Precision.DOUBLE, prepare)
    except (IndexError, MemoryError):  # which are the same in any precision
        raise
    except Exception:  # any true fault comes up again in the caller's own
        return None


def _prepared(request: Request, precision: Precision, prepare: Prepare) -> Run:
    request = replace(request, precision=precision)
    with request.scope():
        run = prepare(request)
        if (traced := run.target.traced) and request.is_widened and not request.is_x64:
            check_same_in_64_bit_mode(traced[0].computation.jaxpr)  # type: ignore[union-attr]
        return run


def _could_be_wider(request: Request) -> bool:
    if request.model._adapter.runtime.is_outside_jax:
        return False
    return not request.is_x64 or any(
        getattr(leaf, "dtype", np.dtype(float)).itemsize < 8
        for leaf in jax.tree.leaves(request.written_start)
    )
