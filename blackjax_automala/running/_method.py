"""What sets one kind of run apart from another, and the plain kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import PyTree
from ..adaptation._warmup import Move
from ..mcmc._position import FlatState
from ..mcmc._step import Record
from ..results._result import SampleResult
from ..tracing._computation import Density, Layout, trace_density
from ._block import BlockKernel, LocalKernel
from ._padding import padded_length
from ._problem import Problem


class Method(NamedTuple):
    """The defaults are for chains that each hold one state."""

    scheme: Move
    kernel: BlockKernel
    data: list  # of the kernel
    density: tuple[Density, list]  # of the target alone, with its data
    # The shapes of what is stored with each draw, beside its statistics.
    extras: PyTree = ()
    # From a block's record, that of the target and the extras.
    split: Callable[[Any], tuple[Record, PyTree]] = lambda record: (record, ())
    # From each chain's start to its state, and with a tuning from there to its last draw.
    spread: Callable[[FlatState], PyTree] = lambda states: states
    latest: Callable[[PyTree, Any], FlatState] = lambda states, _: states.as_given
    # At the starts, values that tell what else the run depends on, such as a reference.
    signature: Callable[[FlatState], np.ndarray | None] = lambda _: None
    # From the fields of a SampleResult, the tuning and the extras.
    finish: Callable[[dict, Any, PyTree], Any] = lambda fields, *_: SampleResult(
        **fields
    )


def local_method(problem: Problem, scheme: Move) -> Method:
    model, size = problem.model, problem.layout.size
    length = padded_length(size)
    is_vector = problem.layout == Layout.of(np.zeros(size))
    padded = model._adapter.padded(model, length) if is_vector else None
    if padded is None:
        density, data = problem.trace(model.logdensity_fn)
    else:
        density, data = trace_density(padded, np.zeros(length))
    kernel = LocalKernel(scheme.kernel, density, None if padded is None else size)
    return Method(scheme, kernel, data, (density, data))
