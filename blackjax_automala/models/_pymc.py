"""PyMC models."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._extras import import_extra
from ..mcmc._arrays import PyTree
from ._model import (
    Adapter,
    Arrays,
    Data,
    Model,
    Prior,
    are_equal,
    outside_support,
    over_draws,
    refuse_discrete,
    shaped,
)


def from_pymc(model: Any = None) -> Model:
    """Adapt a PyMC model; by default that of the enclosing `with` block.

    The result follows later calls of `pymc.set_data`. PyTensor turns on JAX's 64-bit mode
    when it first converts a graph, unless its own `floatX` is float32.
    """
    pymc = import_extra("pymc", "pymc")
    model = pymc.modelcontext(model)
    if model.discrete_value_vars:
        raise refuse_discrete([v.name for v in model.discrete_value_vars], "")
    reported = {variable.name for variable in model.free_RVs + model.deterministics}
    outputs = {v.name: v for v in model.unobserved_value_vars if v.name in reported}
    logp = _Graph(model, model.value_vars, {"logp": model.logp()})
    constrain = _Graph(model, model.value_vars, outputs)
    dims = {
        name: [axis or f"{name}_dim_{index}" for index, axis in enumerate(axes)]
        for name, axes in model.named_vars_to_dims.items()
    }
    coords = {name: x for name, x in model.coords.items() if x is not None}
    adapter = _PyMC(pymc, model, constrain)
    start = model.initial_point(0)
    return Model(lambda x: logp(x)["logp"], start, constrain, coords, dims, adapter)


class _Graph:
    """Named PyTensor outputs as a JAX function of named inputs, with the current data."""

    def __init__(self, model: Any, inputs: list, outputs: dict[str, Any]) -> None:
        from pytensor.compile import SharedVariable
        from pytensor.graph import graph_inputs

        self._inputs, self._outputs, self._checks = inputs, outputs, model.check_bounds
        roots = graph_inputs(list(outputs.values()))
        self._shared = [root for root in roots if isinstance(root, SharedVariable)]
        self._convert()

    def __call__(self, values: PyTree) -> dict[str, Any]:
        if not are_equal(self._data, [v.get_value(borrow=True) for v in self._shared]):
            self._convert()
        results = self._function(*(values[variable.name] for variable in self._inputs))
        return dict(zip(self._outputs, results, strict=True))

    def _convert(self) -> None:
        """PyMC's own conversion drops the checks on parameters, and sets XLA_FLAGS."""
        import pytensor.tensor as pt
        from pytensor.compile import mode
        from pytensor.graph.fg import FunctionGraph
        from pytensor.graph.replace import clone_replace

        self._data = [variable.get_value() for variable in self._shared]
        if any(isinstance(value, np.random.Generator) for value in self._data):
            raise ValueError(
                "The model's log density or deterministics draw random numbers, as a "
                "Minibatch does. They must be functions of the parameters."
            )
        constants: dict = dict(
            zip(self._shared, map(pt.constant, self._data), strict=True)
        )
        outputs = clone_replace(list(self._outputs.values()), replace=constants)
        graph = FunctionGraph(self._inputs, outputs, clone=True)
        checks = "local_remove_check_parameter"
        if self._checks:
            checks = "local_check_parameter_to_ninf_switch"
        mode.JAX.including(checks).optimizer.rewrite(graph)
        with jax.ensure_compile_time_eval(), _keeping_checks(self._checks) as to_jax:
            self._function = to_jax(graph)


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


class _PyMC(Adapter):
    def __init__(self, pymc: Any, model: Any, constrain: _Graph) -> None:
        self._pymc, self._model, self._constrain = pymc, model, constrain
        self._names = {model.rvs_to_values[v].name: v.name for v in model.free_RVs}

    def unconstrain(self, model: Model, values: Arrays) -> tuple[PyTree, PyTree]:
        default = self._constrain(model.initial_position)
        values = shaped(values, {n: np.shape(default[n]) for n in self._names.values()})
        position = dict(model.initial_position)
        # The model's order puts a bound before the variable that it bounds.
        for key, name in self._names.items():
            if name not in values:
                continue
            given = {n: np.asarray(x) for n, x in self._constrain(position).items()}
            position[key] = np.asarray(self._forward(given | {name: values[name]})[key])
            back = self._constrain(position)[name]
            is_kept = np.allclose(back, values[name], 1e-5, 1e-8)
            if not (is_kept and np.all(np.isfinite(position[key]))):
                raise outside_support(name, values[name])
        for name, term in self._terms(position).items() if values else ():
            if name in values and not np.isfinite(term):
                raise outside_support(name, values[name])
        given = {
            k: np.full(np.shape(x), self._names[k] in values)
            for k, x in position.items()
        }
        return position, given

    def explain(self, position: PyTree) -> str:
        names = [
            name for name, x in self._terms(position).items() if not np.isfinite(x)
        ]
        return f" It is not finite for {names}." if names else ""

    def naming(self) -> tuple[bool, Callable[[str], str]]:
        return False, lambda name: self._names.get(name, name)

    def data(self) -> Data:
        from pymc.backends.arviz import find_constants, find_observations

        groups = find_observations(self._model), find_constants(self._model)
        return Data(*({n: np.array(x) for n, x in group.items()} for group in groups))

    def log_likelihood(self, draws: PyTree) -> Arrays:
        from pymc.model.transform.conditioning import remove_value_transforms

        model = remove_value_transforms(self._model)
        terms = model.logp(model.observed_RVs, sum=False) if model.observed_RVs else []
        outputs = {
            v.name: term for v, term in zip(model.observed_RVs, terms, strict=True)
        }
        return over_draws(
            _Graph(model, model.value_vars, outputs), draws, self._names.values()
        )

    def prior(self) -> Prior | None:
        from pymc.distributions.transforms import _default_transform
        from pymc.pytensorf import compile as compile_graph
        from pymc.pytensorf import find_rng_nodes

        model, pymc = self._model, self._pymc
        # Draws of an improper law fail, and a transform of the user's may cut the support.
        for variable in model.free_RVs:
            usual = _default_transform(variable.owner.op, variable)
            if type(model.rvs_to_transforms[variable]) not in (type(usual), type(None)):
                return None
        try:
            pymc.draw(model.free_RVs, random_seed=0)
        except NotImplementedError:
            return None
        outputs = self._forward_graph(model.free_RVs)
        sample = compile_graph([], list(outputs.values()), random_seed=0)
        sources = find_rng_nodes(list(outputs.values()))
        logp = _Graph(model, model.value_vars, {"logp": model.logp(model.free_RVs)})

        def draw(rng: np.random.Generator, count: int) -> PyTree:
            for source, stream in zip(sources, rng.spawn(len(sources)), strict=True):
                source.set_value(stream, borrow=True)
            rows = [[np.array(x) for x in sample()] for _ in range(count)]
            return dict(
                zip(outputs, map(np.stack, zip(*rows, strict=True)), strict=True)
            )

        return Prior(lambda position: logp(position)["logp"], None, draw)

    @cached_property
    def _forward(self) -> _Graph:
        from pytensor.graph.replace import clone_replace

        variables = self._model.free_RVs
        inputs = [variable.type(name=variable.name) for variable in variables]
        outputs = self._forward_graph(variables)
        swaps: dict = dict(zip(variables, inputs, strict=True))
        replaced = clone_replace([x + 0 for x in outputs.values()], replace=swaps)
        return _Graph(self._model, inputs, dict(zip(outputs, replaced, strict=True)))

    @cached_property
    def _terms(self) -> _Graph:
        model = self._model
        variables = model.basic_RVs + model.potentials
        terms = zip(variables, model.logp(variables, sum=False), strict=True)
        return _Graph(
            model, model.value_vars, {v.name: term.sum() for v, term in terms}
        )

    def _forward_graph(self, variables: list) -> dict[str, Any]:
        outputs = {}
        for variable in variables:
            transform = self._model.rvs_to_transforms[variable]
            value = variable
            if transform is not None:
                value = transform.forward(variable, *variable.owner.inputs)
            outputs[self._model.rvs_to_values[variable].name] = value
        return outputs
