"""Adapters from NumPyro and PyMC, which are imported only when called for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax

from ..mcmc._arrays import LogDensityFn, PyTree
from ._export import import_extra

_DISCRETE = (
    "The model has discrete parameters {}, which have no gradient. Sum them out."
)


@dataclass(frozen=True, eq=False)
class Model:
    """A probabilistic program in the form that `sample` takes.

    Attributes
    ----------
    logdensity_fn
        The log density of the unconstrained parameters, Jacobians included.
    initial_position
        An unconstrained starting point.
    constrain
        Maps a position to the named, constrained parameters and deterministics.
    coords, dims
        Defaults for `SampleResult.to_arviz`.
    """

    logdensity_fn: LogDensityFn
    initial_position: PyTree
    constrain: Callable[[PyTree], PyTree]
    coords: Mapping[str, Any] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)


def from_numpyro(model: Callable, /, *args: Any, **kwargs: Any) -> Model:
    """Adapt a NumPyro model function, given the arguments to call it with."""
    numpyro = import_extra("numpyro", "numpyro")
    strategy = numpyro.infer.init_to_uniform(radius=0.5)
    key = jax.random.key(0)
    seeded = numpyro.handlers.substitute(
        numpyro.handlers.seed(model, key), substitute_fn=strategy
    )
    sites = numpyro.handlers.trace(seeded).get_trace(*args, **kwargs)
    latent = {
        name: site["fn"]
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    if discrete := [name for name, law in latent.items() if law.support.is_discrete]:
        raise ValueError(_DISCRETE.format(discrete))
    start, potential, constrain, _ = numpyro.infer.util.initialize_model(
        key, model, init_strategy=strategy, model_args=args, model_kwargs=kwargs
    )
    return Model(lambda position: -potential(position), start.z, constrain)


def from_pymc(model: Any = None) -> Model:
    """Adapt a PyMC model; by default that of the enclosing `with` block."""
    pymc = import_extra("pymc", "pymc")
    to_jax = import_extra("pymc.sampling.jax", "pymc").get_jaxified_graph
    model = pymc.modelcontext(model)
    if model.discrete_value_vars:
        raise ValueError(_DISCRETE.format([v.name for v in model.discrete_value_vars]))
    inputs = model.value_vars
    reported = {variable.name for variable in model.free_RVs + model.deterministics}
    outputs = [v for v in model.unobserved_value_vars if v.name in reported]
    logp, evaluate = to_jax(inputs, [model.logp()]), to_jax(inputs, outputs)

    def logdensity_fn(position: PyTree) -> jax.Array:
        return logp(*(position[variable.name] for variable in inputs))[0]

    def constrain(position: PyTree) -> PyTree:
        values = evaluate(*(position[variable.name] for variable in inputs))
        return {v.name: value for v, value in zip(outputs, values, strict=True)}

    coords = {
        name: labels for name, labels in model.coords.items() if labels is not None
    }
    dims = {
        name: [axis or f"{name}_dim_{index}" for index, axis in enumerate(axes)]
        for name, axes in model.named_vars_to_dims.items()
    }
    return Model(logdensity_fn, model.initial_point(0), constrain, coords, dims)
