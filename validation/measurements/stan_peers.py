"""Stan's NUTS and nutpie on a Stan program, at their defaults."""

import inspect
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

# Maps a seed to the draws by name, with axes (chain, draw, ...), and all gradients.
Run = Callable[[int], tuple[dict[str, np.ndarray], int]]
NUM_CHAINS, NUM_DRAWS = 4, 1000


def stan(code: str, data: dict[str, Any]) -> Run:
    import stanli

    model = stanli.Model(stan_code=code, data=data)
    column = stanli.SAMPLER_COLUMNS.index("n_leapfrog__")

    def run(seed: int) -> tuple[dict[str, np.ndarray], int]:
        # Stan reports the gradients of warm-up only with its draws.
        fit = model.sample(
            chains=NUM_CHAINS,
            samples=NUM_DRAWS,
            seed=seed,
            save_warmup=True,
            refresh=0,
            parallel_chains=1,
        )
        draws = {name: fit.draws(name)[:, -NUM_DRAWS:] for name in fit.variables}
        return draws, int(fit.sampler_stats[..., column].sum())

    return run


def _nutpie(adaptation: str, code: str, data: dict[str, Any]) -> Run:
    import nutpie
    import stanli
    from nutpie.compile_stan import CompiledStanModel

    bridged = stanli.bridgestan_model(stan_code=code, data=data)
    library = nutpie._lib.StanLibrary(bridged.lib_path)
    model = CompiledStanModel(
        code=code, library=library, dims=None, _coords=None, model=None, data=None
    ).with_data(**json.loads(bridged.data))

    options: dict[str, Any] = {"progress_bar": False}
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        options["adaptation"] = adaptation
    else:  # the last release for Python 3.11
        options["low_rank_modified_mass_matrix"] = adaptation == "low_rank"

    def run(seed: int) -> tuple[dict[str, np.ndarray], int]:
        trace = nutpie.sample(
            model, draws=NUM_DRAWS, chains=NUM_CHAINS, seed=seed, cores=1, **options
        )
        groups = trace["sample_stats"], trace["warmup_sample_stats"]
        draws = {name: x.values for name, x in trace["posterior"].data_vars.items()}
        return draws, sum(int(group["n_steps"].sum()) for group in groups)

    return run


PEERS: dict[str, Callable[[str, dict[str, Any]], Run]] = {
    "stan": stan,
    "nutpie": partial(_nutpie, "diag"),
    "nutpie_low_rank": partial(_nutpie, "low_rank"),
}
