"""`pm.sample`, nutpie and NumPyro's NUTS on those libraries' models, at their defaults."""

import importlib
import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from ..targets.equations import EQUATION_MODELS
from ..targets.gallery_models import require_data
from ..targets.library_models import FILLER, build_model, library_of
from .capped_runs import (
    NUM_CHAINS,
    NUM_DRAWS,
    Call,
    Outcome,
    measure,
    require,
    scratch_folder,
)
from .stan_peers import outcome_of

PEERS_OF = {
    "pymc": ("pymc", "nutpie"),
    "bambi": ("pymc", "nutpie"),
    "numpyro": ("numpyro",),
}


def library_peer(seed: int, target: str, sampler: str, cap: float) -> dict[str, Any]:
    require(library_of(target), sampler)
    require_data(target)
    if sampler == "numpyro":
        return measure(partial(_numpyro, target), seed, cap)
    return measure_after_others(partial(_pymc, sampler), target, seed, cap, sampler)


def measure_after_others(
    prepare: Callable[[str], Call],
    target: str,
    seed: int,
    cap: float,
    *owner: str | int,
) -> dict[str, Any]:
    """Time a model that is new to the disk caches that its owner's runs have filled.

    PyTensor keeps Numba's work on disk, so a second run of a model is much faster.
    Each sampler, and each key of ours, therefore has caches of its own.
    """
    folder = Path(scratch_folder(*owner).name)
    caches = {
        "AUTOMALA_CACHE": str(folder / "automala"),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={folder / 'pytensor'}",
    }
    with mock.patch.dict(os.environ, caches):
        if library_of(target) != "numpyro" and not (folder / "pytensor").exists():
            measure(partial(prepare, FILLER), 0, np.inf)
        return measure(partial(prepare, target), seed, cap)


def scored_variables(name: str) -> set[str]:
    """The parameters, and for Bambi the effects that it reports in place of offsets."""
    model = build_model(name)
    if library_of(name) == "numpyro":
        from numpyro import handlers

        sites = handlers.trace(handlers.seed(model, 0)).get_trace()
        return {
            name
            for name, site in sites.items()
            if site["type"] == "sample" and not site["is_observed"]
        }
    if library_of(name) == "bambi":
        model.build()
        model = model.backend.model
    return {variable.name.removesuffix("_offset") for variable in model.free_RVs}


def _pymc(sampler: str, name: str) -> Call:
    import pymc

    for module in (library_of(name), sampler, "numba"):
        importlib.import_module(module)
    logging.disable(logging.ERROR)

    def run(seed: int) -> Outcome:
        options: dict[str, Any] = {"draws": NUM_DRAWS, "chains": NUM_CHAINS, "cores": 1}
        options |= {
            "random_seed": seed,
            "progressbar": False,
            "discard_tuned_samples": False,
        }
        model = build_model(name)
        if library_of(name) == "bambi":
            return outcome_of(model.fit(inference_method=sampler, **options))
        return outcome_of(pymc.sample(model=model, nuts_sampler=sampler, **options))

    return Call(run, partial(scored_variables, name))


def _numpyro(name: str) -> Call:
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_median, init_to_uniform

    jax.config.update("jax_enable_x64", True)
    jax.config.update(
        "jax_num_cpu_devices", NUM_CHAINS
    )  # so that it compiles only once
    # From a uniform start, a solver's states can turn negative, and NumPyro then gives up.
    start = init_to_median if name in EQUATION_MODELS else init_to_uniform

    def run(seed: int) -> Outcome:
        mcmc = MCMC(
            NUTS(build_model(name), init_strategy=start),
            num_warmup=1000,
            num_samples=NUM_DRAWS,
            num_chains=NUM_CHAINS,
            progress_bar=False,
            # diffrax fails under the `pmap` of parallel chains.
            chain_method="sequential" if name in EQUATION_MODELS else "parallel",
        )
        # `run` would drop the steps of warm-up, and a call of `warmup` would compile again.
        mcmc._set_collection_params(0, 1000 + NUM_DRAWS, 1000 + NUM_DRAWS)
        mcmc.run(jax.random.key(seed), extra_fields=("num_steps",))
        samples = mcmc.get_samples(group_by_chain=True).items()
        draws = {name: np.asarray(rows)[:, -NUM_DRAWS:] for name, rows in samples}
        return Outcome(draws, int(mcmc.get_extra_fields()["num_steps"].sum()))

    return Call(run, partial(scored_variables, name))
