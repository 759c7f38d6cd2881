"""PyTensor graphs as JAX functions."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import PyTree
from ._indices import check_indices
from ._model import are_equal


class Graph:
    """Named PyTensor outputs as a JAX function of named inputs, with the current data.

    If JAX lacks an operation or a derivative, PyTensor itself runs the graph on the host.
    """

    def __init__(
        self,
        model: Any,
        inputs: list,
        outputs: dict[str, Any],
        is_density: bool = False,
    ) -> None:
        from pytensor.compile import SharedVariable
        from pytensor.graph import graph_inputs

        self._inputs, self._outputs, self._checks = inputs, outputs, model.check_bounds
        self._is_density = is_density
        roots = graph_inputs(list(outputs.values()))
        self._shared = [root for root in roots if isinstance(root, SharedVariable)]
        self._data: list | None = None
        self.obstacle = ""  # why the graph runs on the host, if it does

    def __call__(self, values: PyTree) -> dict[str, Any]:
        given = [jnp.asarray(values[variable.name]) for variable in self._inputs]
        if not are_equal(self._data, [v.get_value(borrow=True) for v in self._shared]):
            self._convert([np.zeros(x.shape, x.dtype) for x in map(jax.typeof, given)])
        return dict(zip(self._outputs, self._function(*given), strict=True))

    def check_indices(self, values: PyTree) -> None:
        self(values)
        if not self.obstacle:
            check_indices(self, values)

    def _convert(self, examples: list[np.ndarray]) -> None:
        import pytensor.tensor as pt
        from pytensor.graph.replace import clone_replace

        data = [variable.get_value() for variable in self._shared]
        if any(isinstance(value, np.random.Generator) for value in data):
            raise ValueError(
                "The model's log density or deterministics draw random numbers, as a "
                "Minibatch does. They must be functions of the parameters."
            )
        constants: dict = dict(zip(self._shared, map(pt.constant, data), strict=True))
        outputs = clone_replace(list(self._outputs.values()), replace=constants)
        try:
            function = self._function = self._in_jax(outputs)
            if self._is_density:
                jax.eval_shape(jax.grad(lambda x: function(*x)[0]), examples)
            self.obstacle = ""
        except (NotImplementedError, ValueError, TypeError) as error:
            self.obstacle = str(error).partition("\n")[0]
            with jax.ensure_compile_time_eval():
                self._function = self._on_host(outputs, examples)
        self._data = data

    def _in_jax(self, outputs: list) -> Callable:
        """PyMC's own conversion drops the checks on parameters, and sets XLA_FLAGS."""
        from pytensor.compile import mode
        from pytensor.graph.fg import FunctionGraph

        graph = FunctionGraph(self._inputs, outputs, clone=True)
        mode.JAX.including(self._check_rewrite).optimizer.rewrite(graph)
        with jax.ensure_compile_time_eval(), _keeping_checks(self._checks) as to_jax:
            return to_jax(graph)

    @property
    def _check_rewrite(self) -> str:
        if self._checks:
            return "local_check_parameter_to_ninf_switch"
        return "local_remove_check_parameter"

    def _on_host(self, outputs: list, examples: list[np.ndarray]) -> Callable:
        import pytensor
        from pymc.pytensorf import rewrite_pregrad
        from pytensor.compile.mode import get_default_mode

        if self._is_density:
            value = rewrite_pregrad(outputs[0])
            slopes = pytensor.grad(value, self._inputs, disconnected_inputs="ignore")
            outputs = [value, *slopes]  # type: ignore[misc]
        mode, lock = get_default_mode().including(self._check_rewrite), threading.Lock()
        compiled = pytensor.function(
            self._inputs, outputs, mode, on_unused_input="ignore"
        )

        def run(*given: Any) -> list[np.ndarray]:
            with lock, np.errstate(all="ignore"):
                return [np.array(x) for x in compiled(*map(np.array, given))]

        with warnings.catch_warnings(action="ignore"):
            shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in run(*examples)]

        def call(*given: Any) -> list:
            return jax.pure_callback(run, shapes, *given, vmap_method="sequential")

        if not self._is_density:
            return call
        density = jax.custom_jvp(lambda *given: call(*given)[:1])

        @density.defjvp
        def tangent(given: tuple, changes: tuple) -> tuple[list, list]:
            value, *slopes = call(*given)
            pairs = zip(slopes, changes, strict=True)
            change = sum(jnp.sum(a * b) for a, b in pairs)
            return [value], [jnp.asarray(change, value.dtype)]

        return density


@contextmanager
def _keeping_checks(has_parameter_checks: bool) -> Iterator[Callable]:
    """Where PyMC would raise, in a scan for example, give NaN, which rejects the point."""
    from pymc.logprob.utils import CheckParameterValue
    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.raise_op import Assert, CheckAndRaise

    def convert(op: Any, **_: Any) -> Callable:
        def checked(value: Any, *conditions: Any) -> Any:
            is_off = isinstance(op, CheckParameterValue) and not has_parameter_checks
            if is_off or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
                return value
            holds = jnp.all(jnp.array([jnp.all(each) for each in conditions]))
            return jnp.where(holds, value, jnp.nan)

        return checked

    kinds = CheckAndRaise, Assert, CheckParameterValue
    before = [jax_funcify.dispatch(kind) for kind in kinds]
    try:
        for kind in kinds:
            jax_funcify.register(kind, convert)
        yield jax_funcify
    finally:
        for kind, function in zip(kinds, before, strict=True):
            jax_funcify.register(kind, function)
