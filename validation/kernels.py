"""Kernels at fixed settings for the invariance check: sound ones, and broken ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.metrics import LowRankInverseMassMatrix, default_metric
from jax import Array

from blackjax_automala import (
    AutoMALAInfo,
    Preconditioner,
    autohmc,
    automala,
)
from blackjax_automala.mcmc import _parent_proposal
from blackjax_automala.mcmc._phase import Phase
from blackjax_automala.mcmc._position import flatten_model
from blackjax_automala.transforms._mixture import Mixture
from blackjax_automala.transforms._packing import unpack
from blackjax_automala.transforms._sequence import from_model

from .changes import KINDS, random_change, random_field, random_hierarchy
from .engine import EngineKernel, without_hastings_ratio, without_jacobian
from .samplers import SAMPLERS, load_factory

DIMENSION = 3
_DIAGONAL = np.array([4.0, 0.5, 1.5])
_DENSE = np.array([[4.0, 0.8, -0.5], [0.8, 0.5, 0.1], [-0.5, 0.1, 1.5]])
_LOW_RANK = LowRankInverseMassMatrix(
    np.sqrt(_DIAGONAL), np.array([[0.6], [0.0], [0.8]]), np.array([3.0])
)
_LOCAL = np.array([np.zeros(7), [0, 0, 0.4, 0, 0, -2, 1], [0, 0, -0.2, 0, 0.3, -1, 1]])
_BAD_CHANGES = {
    kind: random_change(np.random.default_rng(0), DIMENSION, 0.2, [kind])
    for kind in KINDS
} | {"hierarchy": random_hierarchy(np.random.default_rng(0), DIMENSION, 0.2)}
# It suits no target: two components, off centre, for two of the three coordinates.
_PROPOSED = np.array([0, 2])
_PROPOSAL = Mixture(
    mean=np.array([[-1.0, 0.5], [1.5, 0.0]]),
    scale=np.array([[2.0, 1.0], [1.0, 2.0]]),
    basis=np.array([[[0.6, -0.8], [0.8, 0.6]], np.eye(2)]),
    values=np.array([[2.0, 0.5], [1.0, 1.5]]),
    log_weights=np.log([0.3, 0.7]),
    tail_share=np.array(0.3),
)
_PACKED_PROPOSAL = _parent_proposal.pack(_PROPOSED, _PROPOSAL)
_mala = partial(automala, inverse_mass_matrix=_DIAGONAL)
_hmc = partial(autohmc, step_size=0.5, num_integration_steps=3)


OURS: dict[str, Callable[..., SamplingAlgorithm]] = {
    "automala": _mala,
    "automala, single": partial(_mala, preconditioner="single"),
    "automala, smooth": partial(_mala, preconditioner="smooth"),
    "automala, identity": partial(_mala, preconditioner="identity"),
    "automala, own beta law": partial(
        _mala, preconditioner=Preconditioner(2, 5, 0.3, 0.4)
    ),
    "automala, symmetric": partial(_mala, criterion="symmetric"),
    "automala, mixed with MALA": partial(_mala, mala_probability=0.3),
    "automala, search capped at 1": partial(_mala, max_doublings=1),
    "automala, dense": partial(automala, inverse_mass_matrix=_DENSE),
    "automala, low rank": partial(automala, inverse_mass_matrix=_LOW_RANK),
    "autohmc": partial(_hmc, inverse_mass_matrix=_DIAGONAL),
    "autohmc, small base step": partial(_hmc, step_size=0.02),
    "autohmc, dense": partial(
        _hmc, inverse_mass_matrix=_DENSE, identity_probability=0.3
    ),
    "autohmc, low rank": partial(
        _hmc, inverse_mass_matrix=_LOW_RANK, identity_probability=0.3
    ),
    "autohmc, local scales": partial(
        _hmc, inverse_mass_matrix=_DENSE, identity_probability=0.2, local_scales=_LOCAL
    ),
    "autohmc, exact on normals": partial(
        _hmc, inverse_mass_matrix=_DIAGONAL, step_size=1.2, frequency=1.0
    ),
    **{
        f"autohmc, bad {kind} map": partial(_hmc, reparameterization=array)
        for kind, array in _BAD_CHANGES.items()
    },
    "autohmc, parents' proposal": partial(
        _hmc,
        reparameterization=_BAD_CHANGES["effects"],
        parent_proposal=_PACKED_PROPOSAL,
    ),
    "autohmc, long trajectories": partial(_hmc, long_probability=0.1),
    "autohmc, symmetric": partial(_hmc, criterion="symmetric"),
    "autohmc, asymmetric": partial(_hmc, criterion="asymmetric"),
    "autohmc, search capped at 1": partial(_hmc, max_doublings=1),
}

CONTROLS: dict[str, Callable[..., SamplingAlgorithm]] = {
    "nuts": partial(
        blackjax.nuts, step_size=0.4, inverse_mass_matrix=_DIAGONAL, max_num_doublings=4
    ),
    "mala": partial(SAMPLERS["mala"].build, step_size=0.5),
    "gist": SAMPLERS["gist"].build,
}


def _with_one_test(
    accepts: Callable[[Array, AutoMALAInfo], Array], logdensity: Callable
) -> SamplingAlgorithm:
    """Take autoMALA's own proposal, and put it to `accepts` in place of its two tests."""
    kernel = automala.build_kernel(full_reverse_search=True)

    def step(key: Array, state: Any) -> tuple[Any, AutoMALAInfo]:
        key, test_key = jax.random.split(key)
        moved, info = kernel(key, state, logdensity, 1.0, _DIAGONAL, is_adjusted=False)
        choose = partial(jnp.where, accepts(test_key, info))
        return jax.tree.map(choose, moved, state), info

    return automala(logdensity)._replace(step=step)


def _metropolis_alone(key: Array, info: AutoMALAInfo) -> Array:
    return jnp.log(jax.random.uniform(key)) <= -info.energy_error


def _reversibility_alone(key: Array, info: AutoMALAInfo) -> Array:
    return info.step_size == info.reverse_step_size


def _wrong_momentum(logdensity: Callable) -> SamplingAlgorithm:
    """The same search, with the momentum's variances confused with their inverses."""
    metric = default_metric(jnp.asarray(_DIAGONAL))._replace(
        sample_momentum=default_metric(jnp.asarray(1 / _DIAGONAL)).sample_momentum
    )
    return blackjax.gist_step_size(logdensity, metric, 1.0, criterion="asymmetric")


def _without_jacobian(kind: str, logdensity: Callable) -> SamplingAlgorithm:
    """The same change of variables, for a density from which its Jacobian cancels."""
    change = unpack(_BAD_CHANGES[kind], DIMENSION)

    def less_volume(x: Array) -> Array:
        fixed = jax.lax.stop_gradient(x)
        return logdensity(x) - from_model(change, fixed, fixed)[2]

    return OURS[f"autohmc, bad {kind} map"](less_volume)


def _without_hastings_ratio(logdensity: Callable) -> SamplingAlgorithm:
    """The parents' move, for a density that cancels the ratio of the proposal's."""

    def tilted(x: Array) -> Array:
        return logdensity(x) + _PROPOSAL.evaluate(x[_PROPOSED])[0]

    def step(key: Array, state: Any) -> tuple[Any, None]:
        model = flatten_model(tilted, state.position)
        start, array = model.evaluate(state.position), jnp.asarray(_PACKED_PROPOSAL)
        moved, _ = _parent_proposal.step(key, model, start, array)
        return autohmc.init(moved.position, logdensity), None

    return autohmc(logdensity)._replace(step=step)


BROKEN: dict[str, Callable[..., SamplingAlgorithm]] = {
    "no reversibility check": partial(_with_one_test, _metropolis_alone),
    "no Metropolis test": partial(_with_one_test, _reversibility_alone),
    "momentum from the wrong metric": _wrong_momentum,
    "no Hastings ratio for the parents": _without_hastings_ratio,
    **{
        f"no Jacobian of {kind}": partial(_without_jacobian, kind)
        for kind in _BAD_CHANGES
    },
}


_in_engine = partial(EngineKernel, True, step_size=0.5, num_integration_steps=3.0)
_mala_in_engine = partial(EngineKernel, False, step_size=1.0)
# The hierarchy is the traced warm-up's alone.
_ENGINE_CHANGES = {kind: _BAD_CHANGES[kind] for kind in KINDS}
_FIELD = {
    "reparameterization": random_field(np.random.default_rng(0)),
    "parent_proposal": _parent_proposal.ParentProposal(
        np.array([0]),
        Mixture.single(np.ones(1), np.full(1, 2.0), np.eye(1), np.ones(1)),
        3,
    ),
}

ENGINE: dict[str, EngineKernel] = {
    "engine, automala": _mala_in_engine(metric=_DIAGONAL),
    "engine, autohmc, low rank": _in_engine(metric=_LOW_RANK, identity_probability=0.3),
    "engine, autohmc, small base step": _in_engine(metric=_DIAGONAL, step_size=0.02),
    "engine, autohmc, local scales": _in_engine(
        metric=_DENSE, identity_probability=0.2, local_scales=_LOCAL
    ),
    "engine, autohmc, exact on normals": _in_engine(
        metric=_DIAGONAL, step_size=1.2, frequency=1.0, long_probability=0.1
    ),
    **{
        f"engine, bad {kind} map": _in_engine(reparameterization=array)
        for kind, array in _ENGINE_CHANGES.items()
    },
    "engine, bad field": _in_engine(native=_FIELD, identity_probability=0.3),
    "engine, parents' proposal": _in_engine(
        reparameterization=_BAD_CHANGES["effects"], parent_proposal=_PACKED_PROPOSAL
    ),
}
BROKEN_ENGINE: dict[str, EngineKernel] = {
    "engine, no reversibility check": _mala_in_engine(
        metric=_DIAGONAL, phase=Phase(opening_steps=1)
    ),
    "engine, neither test": _mala_in_engine(
        metric=_DIAGONAL, phase=Phase(num_unadjusted=99)
    ),
    "engine, no Jacobian of a field": _in_engine(native=_FIELD, spoil=without_jacobian),
    "engine, no Hastings ratio for the parents": _in_engine(
        parent_proposal=_PACKED_PROPOSAL, spoil=without_hastings_ratio
    ),
    **{
        f"engine, no Jacobian of {kind}": _in_engine(
            reparameterization=array, spoil=without_jacobian
        )
        for kind, array in _ENGINE_CHANGES.items()
    },
}


def get_kernel(name: str) -> Callable[..., SamplingAlgorithm]:
    return load_factory(name) if ":" in name else (OURS | CONTROLS | BROKEN)[name]
