"""A stand-in for `pymc.sample`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ._extras import import_extra
from .models._pymc import from_pymc
from .sample import sample as _sample

__all__ = ["sample"]
# These steer NUTS, its start or its processes, and change nothing that is returned.
_NOT_NEEDED = {
    "target_accept",
    "max_treedepth",
    "step_scale",
    "nuts",
    "nuts_sampler",
    "nuts_sampler_kwargs",
    "init",
    "n_init",
    "jitter_max_retries",
    "mp_ctx",
    "blas_cores",
    "backend",
    "compile_kwargs",
    "progressbar_theme",
    "keep_warning_stat",
}
_ONLY_IF = {"return_inferencedata": True, "discard_tuned_samples": True}


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
    quiet: bool = False,
    var_names: Sequence[str] | None = None,
    initvals: Mapping | Sequence[Mapping | None] | None = None,
    compute_convergence_checks: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    model: Any = None,
    **others: Any,
) -> Any:
    """Sample a PyMC model with autoHMC, and return what `pymc.sample` returns.

    The arguments are those of `pymc.sample`. One that only NUTS has, such as
    `target_accept`, gets a notice and is ignored.

    Parameters
    ----------
    tune
        By default, warm-up takes as many steps as the posterior needs, up to 1000.
    chains
        By default 4.
    cores
        1 runs the chains in turn. Otherwise they share all the cores.
    idata_kwargs
        May hold `log_likelihood`, `log_prior`, `coords` and `dims`.

    Examples
    --------
    >>> with model:
    ...     trace = blackjax_automala.pymc.sample(random_seed=1)
    """
    pymc, extras = import_extra("pymc", "pymc"), dict(idata_kwargs or {})
    _check_others(others)
    if unknown := sorted(
        set(extras) - {"log_likelihood", "log_prior", "coords", "dims"}
    ):
        raise TypeError(
            f"idata_kwargs has {unknown}, which this sampler does not offer."
        )
    model, is_per_chain = pymc.modelcontext(model), isinstance(initvals, Sequence)
    if chains is None:
        chains = len(initvals) if isinstance(initvals, Sequence) else 4
    adapted = from_pymc(model)
    wanted = {
        kind: extras[kind]
        for kind in ("log_likelihood", "log_prior")
        if extras.get(kind)
    }
    needed = [variable.name for variable in model.free_RVs] if wanted else []
    with warnings.catch_warnings():
        if not compute_convergence_checks:
            warnings.filterwarnings(
                "ignore", "R-hat is high|The effective sample|.* too few"
            )
        result = _sample(
            _key(random_seed),
            adapted,
            num_samples=draws,
            num_chains=chains,
            num_warmup=None if tune is None else tune or 1,
            initial_values=_initial_values(initvals, model, chains),
            start_per_chain=is_per_chain,
            chain_method="sequential" if cores == 1 else "auto",
            progress=None if progressbar and not quiet else False,
            var_names=None
            if var_names is None
            else list(dict.fromkeys([*var_names, *needed])),
        )
    trace = result.to_arviz(extras.get("coords"), extras.get("dims"))
    for kind, names in wanted.items():
        compute = getattr(pymc.stats, f"compute_{kind}")
        compute(
            trace,
            model=model,
            var_names=None if names is True else names,
            progressbar=False,
        )
    if var_names is not None and needed:
        posterior = trace["posterior"]
        for name in set(posterior.data_vars) - set(var_names):
            del posterior[name]
    return trace


def _check_others(others: dict[str, Any]) -> None:
    given = {
        name: value for name, value in others.items() if value is not _ONLY_IF.get(name)
    }
    if refused := sorted(set(given) - _NOT_NEEDED):
        raise TypeError(
            f"This sampler does not offer {refused}. Leave it out, or use pm.sample."
        )
    if given:
        warnings.warn(
            f"{', '.join(given)} is not needed: autoHMC tunes itself, and ignores it.",
            stacklevel=3,
        )


def _key(seed: Any) -> jax.Array:
    """From whatever PyMC takes: nothing, an integer, one for each chain, or a generator."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31)
    is_unseeded = isinstance(seed, int) and seed == -1
    words = np.random.default_rng(None if is_unseeded else seed).integers(2**32, size=2)
    return jax.random.wrap_key_data(
        jax.numpy.uint32(words.astype(np.uint32)), impl="threefry2x32"
    )


def _initial_values(
    initvals: Any, model: Any, chains: int
) -> dict[str, np.ndarray] | None:
    """PyMC resolves variables as keys, transformed names and strategies like "prior"."""
    from pymc.initial_point import make_initial_point_fn

    if not isinstance(initvals, Mapping | Sequence) or not len(initvals):
        return None
    if isinstance(initvals, Sequence) and len(initvals) != chains:
        raise ValueError(f"initvals has {len(initvals)} entries, for {chains} chains.")
    names = {model.rvs_to_values[v].name: v.name for v in model.free_RVs}
    names |= {name: name for name in names.values()}

    def resolved(given: Mapping | None, chain: int) -> dict[str, np.ndarray]:
        keys = [getattr(key, "name", key) for key in given or {}]
        if unknown := [key for key in keys if key not in names]:
            raise ValueError(f"initvals names {unknown}, which are not free variables.")
        point = make_initial_point_fn(
            model=model, overrides=given, return_transformed=False
        )(chain)
        return (
            {names[key]: point[names[key]] for key in keys}
            if given is initvals
            else point
        )

    if isinstance(initvals, Mapping):
        return resolved(initvals, 0)
    each = [resolved(given, chain) for chain, given in enumerate(initvals)]
    return {name: np.stack([point[name] for point in each]) for name in each[0]}
