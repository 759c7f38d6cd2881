"""The user's model as a run needs it: flat, traced, named and with its starts."""

from typing import NamedTuple

import jax
import numpy as np

from .._arrays import LogDensityFn
from ..adaptation._probes import Variables
from ..mcmc._differentiation import forward_mode
from ..models._model import Model
from ..results._names import Naming
from ..tracing._computation import Density, Layout, trace_density
from . import _noise
from ._request import Request
from ._saving import model_seed
from ._starts import Starts, read_starts


class Problem(NamedTuple):
    model: Model
    starts: Starts
    naming: Naming
    variables: Variables
    words: list[int]  # of the key
    seed: int | None  # of any randomness in the model itself
    is_forward_mode: bool

    @property
    def layout(self) -> Layout:
        return self.naming.layout

    def trace(self, logdensity_fn: LogDensityFn) -> tuple[Density, list]:
        if self.is_forward_mode:
            logdensity_fn = forward_mode(logdensity_fn)
        return trace_density(logdensity_fn, self.starts.example)


def read_problem(request: Request, with_constants: bool = False) -> Problem:
    words = _noise.key_words(request.rng_key)
    seed = model_seed(request.checkpoint, words)
    model = request.model._adapter.for_run(request.model, seed)
    if with_constants:
        model = model._adapter.with_constants(model)
    starts, adapter = read_starts(model, request), model._adapter
    layout = starts.layout
    variables = Variables.of(layout.leaves)
    if (owners := adapter.owners()) is not None and len(owners) == layout.size:
        variables = variables._replace(labels=np.unique(owners, return_inverse=True)[1])
    marks = [np.ravel(x) for x in jax.tree.leaves(adapter.constrained(layout.shapes))]
    if sum(map(len, marks)) == layout.size:
        variables = variables._replace(is_constrained=np.concatenate(marks))
    naming = Naming(layout, *adapter.naming(), adapter.unchecked)
    is_forward_mode = bool(request.forward_mode_differentiation)
    return Problem(model, starts, naming, variables, words, seed, is_forward_mode)
