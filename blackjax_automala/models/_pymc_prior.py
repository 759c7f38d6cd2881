"""A PyMC model's prior: as the reference of tempering, and as it bears on the evidence."""

from typing import Any

import numpy as np

from .._arrays import PyTree
from ._model import Arrays, Prior, flat_prior_warning, unknown_constant_warning
from ._pymc_graph import Graph, generators_in
from ._pymc_internals import has_default_transform, internal

_NUM_TRIAL_DRAWS = 1000


def prior_of(pymc: Any, model: Any, variables: list, start: Arrays) -> Prior | None:
    from pytensor.graph.replace import clone_replace

    if _cut_priors(pymc, model):
        return None
    outputs = unconstrained(model, variables)
    # A parent that is observed keeps its value, and is not drawn.
    known = {
        v: v.type.filter_variable(model.rvs_to_values[v].astype(v.dtype))
        for v in model.observed_RVs
    }
    drawn = clone_replace(list(outputs.values()), replace=known)
    try:
        sample = internal("compile")([], drawn, random_seed=0)
        sample()
    except NotImplementedError:  # an improper law
        return None
    sources, inputs = generators_in(drawn), [model.rvs_to_values[v] for v in variables]
    logp = Graph(model, inputs, {"logp": model.logp(variables)}, start, is_density=True)

    def draw(rng: np.random.Generator, count: int) -> PyTree:
        for source, stream in zip(sources, rng.spawn(len(sources)), strict=True):
            source.set_value(stream, borrow=True)
        rows = [[np.array(x) for x in sample()] for _ in range(count)]
        return dict(zip(outputs, map(np.stack, zip(*rows, strict=True)), strict=True))

    return Prior(lambda position: logp(position)["logp"], None, draw)


def evidence_warnings(pymc: Any, model: Any) -> list[str]:
    texts = [
        f"The transform of {name} cuts its prior, which PyMC does not normalise again. "
        "So log_evidence is too low by the log of the share that is left."
        for name in _cut_priors(pymc, model)
    ]
    if flat := [v.name for v in model.free_RVs if _is_improper(pymc, model, v)]:
        texts.append(flat_prior_warning(flat))
    custom = [v.name for v in model.free_RVs if isinstance(v.owner.op, pymc.ICAR)]
    if terms := [potential.name for potential in model.potentials] + custom:
        texts.append(unknown_constant_warning(terms))
    return texts


def unconstrained(model: Any, variables: list) -> dict[str, Any]:
    """Each value variable as a function of the random variables."""
    outputs = {}
    for variable in variables:
        transform, value = model.rvs_to_transforms[variable], variable
        if transform is not None:
            value = transform.forward(variable, *variable.owner.inputs)
        outputs[model.rvs_to_values[variable].name] = value
    return outputs


def _is_improper(pymc: Any, model: Any, variable: Any) -> bool:
    """Also where a flat law is a part of it, as the first step of a random walk may be."""
    from pytensor.graph import ancestors

    others = [v for v in model.basic_RVs if v is not variable]
    return any(
        part.owner and isinstance(part.owner.op, pymc.Flat | pymc.HalfFlat)
        for part in ancestors([variable], blockers=others)
        if part not in others
    )


def _cut_priors(pymc: Any, model: Any) -> list[str]:
    """The variables whose transform does not reach all the draws of their prior."""
    names = []
    for variable in model.free_RVs:
        transform, given = model.rvs_to_transforms[variable], variable.owner.inputs
        if transform is None or has_default_transform(variable, transform):
            continue
        try:
            back = transform.backward(transform.forward(variable, *given), *given)
            with np.errstate(all="ignore"):
                before, after = pymc.draw(
                    [variable, back], _NUM_TRIAL_DRAWS, 0, mode="FAST_COMPILE"
                )
        except NotImplementedError:
            continue
        if not np.allclose(before, after):
            names.append(variable.name)
    return names
