"""The user's model as a run needs it: flat, named, with its starts, and compiled."""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np

from .._arrays import LogDensityFn, PyTree, is_concrete
from ..adaptation._probes import Probes, Variables
from ..engine._driver import Pointer
from ..mcmc._differentiation import forward_mode
from ..mcmc._position import FlatState, as_floating
from ..results._names import Naming
from ..tracing._computation import Density, Layout, trace_density
from ..tracing._indices import check_indices
from ..tracing._integers import check_integers
from ..tracing._jaxprs import equations
from . import _devices
from ._gradient import Gradient, NativeGradient, TracedGradient, can_be_vectorised
from ._placement import Placement, place_chains, place_on_accelerators
from ._precision import casts_down
from ._request import CANNOT_BE_TRACED, Request
from ._starts import read_starts

Traced = tuple[Density, list]
# A CPU reads so many values in the tenth of a millisecond that a call of a device takes.
_LEAST_WORK = 2 * 10**5


class Target:
    """A flat log density: its variables, its starts, and `evaluate(rows)`."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self.seed = request.model_seed
        model = request.model._adapter.for_run(request.model, self.seed)
        if request.needs_constants:
            model = model._adapter.with_constants(model)
        self.model = model
        adapter = self.model._adapter
        self.model_data = adapter.observations.data()
        self.starts = read_starts(self.model, request)
        self.layout = self.starts.layout
        coordinates, unchecked = adapter.coordinates, adapter.quantities.unchecked
        self.naming = Naming(
            self.layout, coordinates.is_one_based, coordinates.name_of, unchecked
        )
        self._chain_method = adapter.runtime.chain_method(request.chain_method)

    @cached_property
    def placement(self) -> Placement:
        request = self._request
        is_left_to_us = self._chain_method == "auto" and request.mesh is None
        traced = self.traced if is_left_to_us and self._is_on_accelerator else None
        if traced is not None and can_be_vectorised(*traced):
            return place_on_accelerators(
                request.num_chains, self.layout.size, request.fuse
            )
        return place_chains(
            self._chain_method, request.num_chains, request.mesh, request.fuse
        )

    def notes(self) -> list[str]:
        notes = self.evaluate.notes()
        if (
            self._is_on_accelerator
            and self._request.num_chains * self._work < _LEAST_WORK
        ):
            notes.append(
                "This model is so small that a CPU is likely to be faster than the "
                "accelerator. Try JAX_PLATFORMS=cpu."
            )
        return notes

    def trace(self, logdensity_fn: LogDensityFn) -> Traced:
        if self._request.forward_mode_differentiation:
            logdensity_fn = forward_mode(logdensity_fn)
        return trace_density(logdensity_fn, self.starts.traced_example)

    @cached_property
    def traced(self) -> Traced | None:
        """None if the engine calls the model's own C function."""
        function, adapter = self.model.logdensity_fn, self.model._adapter
        if self._pointer is not None:
            return None
        density, data = self.trace(function)
        if not is_concrete(data):
            raise TypeError(CANNOT_BE_TRACED)
        check_integers(self.model_data, data)
        if not adapter.runtime.checks_indices:
            check_indices(function, self.position(self.starts.positions[0]))
        return density, data

    @cached_property
    def own_layout(self) -> Layout:
        """With the types that a position has for the caller."""
        if not self._request.is_widened:
            return self.layout
        with jax.enable_x64(self._request.is_x64):
            return Layout.of(as_floating(self.starts.example))

    @cached_property
    def evaluate(self) -> Gradient:
        if self.traced is not None:
            # An accelerator takes probes in the chains' batches, with the chains' program.
            groups = self.placement.fixed_groups if self._is_on_accelerator else ()
            lanes = len(groups[0].chains) if groups and groups[0].is_vectorised else 0
            return TracedGradient(*self.traced, lanes)
        assert self._pointer is not None
        return NativeGradient(self._pointer, self.layout)

    @cached_property
    def narrowest(self) -> np.dtype:
        """The floating type that limits the precision of the density."""
        if self.traced is None:
            return self.layout.dtype
        density = self.traced[0]
        if self._request.is_widened and casts_down(density.computation.jaxpr):  # type: ignore[union-attr]
            return np.dtype(np.float32)
        return min(self.layout.dtype, density.logdensity_dtype)

    @cached_property
    def variables(self) -> Variables:
        adapter, layout = self.model._adapter, self.layout
        variables = Variables.of(layout.leaves)
        if (owners := adapter.coordinates.owners) is not None and len(
            owners
        ) == layout.size:
            labels = np.unique(owners, return_inverse=True)[1]
            variables = variables._replace(labels=labels)
        marks = list(
            map(
                np.ravel,
                jax.tree.leaves(adapter.coordinates.constrained(layout.shapes)),
            )
        )
        if sum(map(len, marks)) == layout.size:
            variables = variables._replace(is_constrained=np.concatenate(marks))
        return variables

    def position(self, row: np.ndarray) -> PyTree:
        leaves = self.layout.split(row)
        return jax.tree.map(
            lambda x, like: x.astype(like.dtype), leaves, self.layout.shapes
        )

    def is_clipped(self, row: np.ndarray) -> np.ndarray:
        """Mark the coordinates whose values the model's library holds back from a bound."""
        if (
            marks := self.model._adapter.coordinates.clipped(self.position(row))
        ) is None:
            return np.zeros(len(row), bool)
        return np.concatenate([np.ravel(x) for x in jax.tree.leaves(marks)])

    def probes(
        self, evaluate: Callable[[np.ndarray], FlatState] | None = None
    ) -> Probes:
        return Probes.of_states(
            evaluate or self.evaluate, self.variables, self.narrowest
        )

    @cached_property
    def _is_on_accelerator(self) -> bool:
        return not _devices.is_on_cpu() and self.traced is not None

    @property
    def _work(self) -> int:
        """The values that a gradient reads, with the body of a loop counted once."""
        jaxpr = self.traced[0].computation.jaxpr  # type: ignore[index,union-attr]
        operands = (x.aval for each in equations(jaxpr) for x in each.invars)
        return sum(getattr(operand, "size", 0) for operand in operands)

    @cached_property
    def _pointer(self) -> Pointer | None:
        is_vector = self.layout == Layout.of(np.empty(self.layout.size))
        return self.model._adapter.runtime.pointer(self.model) if is_vector else None
