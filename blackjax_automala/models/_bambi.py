"""Bambi models."""

from typing import Any

import numpy as np

from .._arrays import PyTree
from .._extras import import_extra
from ._model import Arrays, Model, over_draws
from ._pymc import PyMC
from ._pymc_graph import Graph


def from_bambi(model: Any) -> Model:
    """Adapt a Bambi model, and build it if it has not been built.

    The draws have the names and the intercept of `model.fit()`, so that
    `result.to_arviz()` works in `model.predict` and `bambi.interpret`.
    """
    if not hasattr(model, "formula") or not hasattr(model, "backend"):
        raise TypeError(f"from_bambi takes a bambi.Model, not {type(model).__name__}.")
    if model.backend is None:
        model.build()
    return _Bambi(import_extra("pymc", "pymc"), model).as_model()


class _Bambi(PyMC):
    """Bambi samples the intercept of centred predictors, and reports the usual one."""

    def __init__(self, pymc: Any, model: Any) -> None:
        super().__init__(pymc, model.backend.model)
        self._centrings = dict(_centrings(model.backend))
        likelihood = model.family.likelihood.params
        self._hidden = {
            v.name for v in self._model.deterministics if v.name in likelihood
        }
        self._hidden |= {
            v.name for v in self._model.free_RVs if v.name.endswith("_offset")
        }

    def _reported(self) -> dict[str, Any]:
        outputs = super()._reported()
        for name, centring in self._centrings.items():
            outputs[name] = outputs[name] - _shift(*centring, outputs, outputs[name])
        return {
            name: value.transpose(self._order(name)) if value.ndim > 1 else value
            for name, value in outputs.items()
            if name not in self._hidden
        }

    def _dims(self) -> dict[str, list[str]]:
        dims = super()._dims()
        return {name: [x[i] for i in self._order(name)] for name, x in dims.items()}

    def _order(self, name: str) -> list[int]:
        """Bambi orders axes as the model's coordinates, but puts the groups last."""
        axes, known = self._model.named_vars_to_dims.get(name), list(self._model.coords)
        if not axes or not all(axes):
            return list(range(self._model[name].ndim))
        ranks = [(axis.endswith("__factor_dim"), known.index(axis)) for axis in axes]
        return sorted(range(len(axes)), key=ranks.__getitem__)

    def log_likelihood(self, draws: PyTree) -> Arrays:
        from pytensor.graph import graph_inputs
        from pytensor.graph.replace import clone_replace

        model, reported = self._model, self._reported()
        inputs = {name: value.type(name=name) for name, value in reported.items()}
        values = {
            n: x.transpose(np.argsort(self._order(n)).tolist()) if x.ndim > 1 else x
            for n, x in inputs.items()
        }
        for name, centring in self._centrings.items():
            values[name] = values[name] + _shift(*centring, values, values[name])
        terms = [self._pymc.logp(v, model.rvs_to_values[v]) for v in model.observed_RVs]
        swaps: dict = {model[name]: value for name, value in values.items()}
        terms = clone_replace(terms, replace=swaps)
        used = [x for x in inputs.values() if x in set(graph_inputs(terms))]
        names = [variable.name for variable in model.observed_RVs]
        graph = Graph(model, used, dict(zip(names, terms, strict=True)))
        return over_draws(graph, draws, [x.name for x in used])


def _centrings(backend: Any) -> list[tuple[str, tuple[np.ndarray, list[str]]]]:
    """For each intercept, the means of its predictors and their coefficients' names."""
    found = []
    for component in backend.distributional_components.values():
        design, terms = component.design_matrix_without_intercept, component.component
        if design is not None:
            names = [term.alias or term.name for term in terms.common_terms.values()]
            intercept = terms.intercept_term.alias or terms.intercept_term.name
            found.append((intercept, (np.asarray(design, float).mean(axis=0), names)))
    return found


def _shift(means: np.ndarray, names: list[str], values: dict, intercept: Any) -> Any:
    import pytensor.tensor as pt

    rows = [values[name].reshape((-1, intercept.size)) for name in names]
    return pt.dot(means, pt.concatenate(rows)).reshape(intercept.shape)
