"""PyMC models."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._arrays import PyTree
from .._extras import import_extra
from ._model import (
    Adapter,
    Arrays,
    Data,
    Model,
    Prior,
    are_equal,
    blame_data,
    outside_support,
    over_draws,
    refuse_discrete,
    shaped,
)
from ._pymc_graph import Graph

_NUM_TRIAL_DRAWS = 1000


def from_pymc(model: Any = None) -> Model:
    """Adapt a PyMC model; by default that of the enclosing `with` block.

    The result follows later calls of `pymc.set_data`. PyTensor turns on JAX's 64-bit mode
    when it first converts a graph, unless its own `floatX` is float32.
    """
    pymc = import_extra("pymc", "pymc")
    adapter = PyMC(pymc, pymc.modelcontext(model))
    if adapter.has_bambis_centring():
        adapter.warnings = (
            "Bambi built this model on centred predictors, so its intercept is not "
            "Bambi's, and model.predict would be wrong. Use from_bambi.",
        )
    return adapter.as_model()


class PyMC(Adapter):
    def __init__(self, pymc: Any, model: Any) -> None:
        if model.discrete_value_vars:
            raise refuse_discrete([v.name for v in model.discrete_value_vars], "")
        self._pymc, self._model = pymc, model
        self._names = {model.rvs_to_values[v].name: v.name for v in model.free_RVs}
        self._logp = Graph(model, model.value_vars, {"logp": model.logp()}, True)
        circular = pymc.distributions.transforms.circular
        if angles := [
            v.name for v, t in model.rvs_to_transforms.items() if t is circular
        ]:
            self.missing_constants = (
                f"PyMC samples the circular {angles} on the whole line, where the density "
                "has no finite integral"
            )

    def as_model(self) -> Model:
        self._report = Graph(self._model, self._model.value_vars, self._reported())
        self._seen = self._snapshot()
        start, coords = self._checked_start(), self._coords()

        def logdensity_fn(position: PyTree) -> Any:
            return self._logp(position)["logp"]

        return Model(logdensity_fn, start, self._report, coords, self._dims(), self)

    def for_run(self, model: Model, seed: int | None) -> Model:
        """`set_data` may have changed labels, sizes and indices."""
        if are_equal(self._seen, self._snapshot()):
            return model
        start = self._checked_start()
        if are_equal(
            *(
                {n: np.shape(x) for n, x in p.items()}
                for p in (start, model.initial_position)
            )
        ):
            start = model.initial_position
        coords = {**model.coords, **self._coords()}
        return replace(model, initial_position=start, coords=coords)

    def has_bambis_centring(self) -> bool:
        from pytensor.graph import graph_inputs

        if "__obs__" not in self._model.coords:
            return False
        count = len(self._model.coords["__obs__"])
        roots = graph_inputs(self._model.observed_RVs)
        arrays = [np.asarray(getattr(root, "data", ())) for root in roots]
        return any("Intercept" in name for name in self._names) and any(
            x.ndim == 2
            and len(x) == count
            and np.allclose(x.mean(0), 0, atol=1e-9 * np.ptp(x))
            for x in arrays
        )

    def _snapshot(self) -> tuple:
        data: list = [getattr(v, "get_value", tuple)() for v in self._model.data_vars]
        return data, {name: repr(labels) for name, labels in self._coords().items()}

    def _checked_start(self) -> PyTree:
        from pytensor.gradient import NullTypeGradError

        start = self._start = self._model.initial_point(0)
        try:
            self._logp.check_indices(start)
        except (NotImplementedError, NullTypeGradError) as error:
            raise ValueError(
                f"Neither JAX nor PyTensor has the gradient of {self._without_gradient()}. "
                "Write it with other operations, or give its Op a gradient."
            ) from error
        self._report.check_indices(start)
        self.notes = ()
        if self._logp.obstacle:
            self.notes = (
                "PyTensor ran the model outside JAX, which is slower. JAX said: "
                f"{self._logp.obstacle}",
            )
        return start

    def _without_gradient(self) -> list[str]:
        import pytensor

        names, inputs = [], self._model.value_vars
        for name, term in self._pointwise.items():
            try:
                pytensor.grad(term.sum(), inputs, disconnected_inputs="ignore")
            except (NotImplementedError, TypeError):
                names.append(name)
        return names

    def _reported(self) -> dict[str, Any]:
        model = self._model
        names = {variable.name for variable in model.free_RVs + model.deterministics}
        return {v.name: v for v in model.unobserved_value_vars if v.name in names}

    def _coords(self) -> dict[str, Any]:
        return {name: x for name, x in self._model.coords.items() if x is not None}

    def _dims(self) -> dict[str, list[str]]:
        return {
            name: [axis or f"{name}_dim_{index}" for index, axis in enumerate(axes)]
            for name, axes in self._model.named_vars_to_dims.items()
        }

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = jax.eval_shape(self._constrain, self._start)
        return {name: shapes[name].shape for name in self._names.values()}

    def constrained(self, position: PyTree) -> PyTree:
        model = self._model
        linear = self._pymc.distributions.transforms.ZeroSumTransform, type(None)
        kinds = {n: model.rvs_to_transforms[model[x]] for n, x in self._names.items()}
        return {
            name: np.full(x.shape, not isinstance(kinds.get(name), linear))
            for name, x in position.items()
        }

    def evidence_warnings(self) -> list[str]:
        return [
            f"The transform of {name} cuts its prior, which PyMC does not normalise again. "
            "So log_evidence is too low by the log of the share that is left."
            for name in self._cut_priors()
        ]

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
            if name in values and not np.isfinite(term).all():
                raise outside_support(name, values[name])
        given = {
            k: np.full(np.shape(x), self._names[k] in values)
            for k, x in position.items()
        }
        return position, given

    def explain(self, position: PyTree) -> str:
        terms, observed = self._terms(position), self.data().observed
        names = [name for name, x in terms.items() if not np.isfinite(x).all()]
        if names and set(names) <= set(observed):
            values, is_wrong = observed[names[0]], ~np.isfinite(terms[names[0]])
            if np.isnan(values).any() or not (
                is_wrong.all() and np.isnan(terms[names[0]]).all()
            ):
                return blame_data(names[0], values, is_wrong)
        return f" It is not finite for {names}." if names else ""

    def naming(self) -> tuple[bool, Callable[[str], str]]:
        return False, lambda name: self._names.get(name, name)

    def data(self) -> Data:
        from pymc.backends.arviz import find_constants, find_observations

        groups = find_observations(self._model), find_constants(self._model)
        return Data(*({n: np.array(x) for n, x in group.items()} for group in groups))

    def log_likelihood(self, draws: PyTree) -> Arrays:
        from pymc.model.transform.conditioning import remove_value_transforms

        # PyMC refuses to copy a model that has an initval, which no likelihood depends on.
        starts = self._model.rvs_to_initial_values
        self._model.rvs_to_initial_values = dict.fromkeys(starts)
        try:
            model = remove_value_transforms(self._model)
        finally:
            self._model.rvs_to_initial_values = starts
        terms = model.logp(model.observed_RVs, sum=False) if model.observed_RVs else []
        outputs = {
            v.name: term for v, term in zip(model.observed_RVs, terms, strict=True)
        }
        graph = Graph(model, model.value_vars, outputs)
        return over_draws(graph, draws, self._names.values())

    def prior(self) -> Prior | None:
        from pymc.pytensorf import compile as compile_graph
        from pymc.pytensorf import find_rng_nodes
        from pytensor.graph.replace import clone_replace

        model = self._model
        if self.missing_constants or self._cut_priors():
            return None
        outputs = self._forward_graph(model.free_RVs)
        # A parent that is observed keeps its value, and is not drawn.
        known = {
            v: v.type.filter_variable(model.rvs_to_values[v].astype(v.dtype))
            for v in model.observed_RVs
        }
        drawn = clone_replace(list(outputs.values()), replace=known)
        try:
            sample = compile_graph([], drawn, random_seed=0)
            sample()
        except NotImplementedError:  # an improper law
            return None
        sources = find_rng_nodes(drawn)
        logp = Graph(
            model, model.value_vars, {"logp": model.logp(model.free_RVs)}, True
        )

        def draw(rng: np.random.Generator, count: int) -> PyTree:
            for source, stream in zip(sources, rng.spawn(len(sources)), strict=True):
                source.set_value(stream, borrow=True)
            rows = [[np.array(x) for x in sample()] for _ in range(count)]
            return dict(
                zip(outputs, map(np.stack, zip(*rows, strict=True)), strict=True)
            )

        return Prior(lambda position: logp(position)["logp"], None, draw)

    def _cut_priors(self) -> list[str]:
        """The variables whose transform does not reach all the draws of their prior."""
        from pymc.distributions.transforms import _default_transform

        names = []
        for variable in self._model.free_RVs:
            transform, given = (
                self._model.rvs_to_transforms[variable],
                variable.owner.inputs,
            )
            if transform in (None, _default_transform(variable.owner.op, variable)):
                continue
            try:
                back = transform.backward(transform.forward(variable, *given), *given)
                before, after = self._pymc.draw([variable, back], _NUM_TRIAL_DRAWS, 0)
            except NotImplementedError:
                continue
            if not np.allclose(before, after):
                names.append(variable.name)
        return names

    @cached_property
    def _constrain(self) -> Graph:
        return Graph(self._model, self._model.value_vars, PyMC._reported(self))

    @cached_property
    def _forward(self) -> Graph:
        from pytensor.graph.replace import clone_replace

        variables = self._model.free_RVs
        inputs = [variable.type(name=variable.name) for variable in variables]
        outputs = self._forward_graph(variables)
        swaps: dict = dict(zip(variables, inputs, strict=True))
        replaced = clone_replace([x + 0 for x in outputs.values()], replace=swaps)
        return Graph(self._model, inputs, dict(zip(outputs, replaced, strict=True)))

    @cached_property
    def _pointwise(self) -> dict[str, Any]:
        variables = self._model.basic_RVs + self._model.potentials
        terms = self._model.logp(variables, sum=False)
        return {v.name: term for v, term in zip(variables, terms, strict=True)}

    @cached_property
    def _terms(self) -> Graph:
        return Graph(self._model, self._model.value_vars, self._pointwise)

    def _forward_graph(self, variables: list) -> dict[str, Any]:
        outputs = {}
        for variable in variables:
            transform = self._model.rvs_to_transforms[variable]
            value = variable
            if transform is not None:
                value = transform.forward(variable, *variable.owner.inputs)
            outputs[self._model.rvs_to_values[variable].name] = value
        return outputs
