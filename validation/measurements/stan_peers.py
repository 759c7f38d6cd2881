"""Stan's NUTS and nutpie on a Stan program, at their defaults."""

import inspect
import json
from functools import partial
from typing import Any

from ..targets.programs import Program, read_program
from .capped_runs import NUM_CHAINS, NUM_DRAWS, Call, Outcome, measure, require


def stan_peer(seed: int, target: str, sampler: str, cap: float) -> dict[str, Any]:
    require("stanli", *(["nutpie"] if sampler != "stan" else []))
    return measure(partial(PEERS[sampler], read_program(target)), seed, cap)


def declared_parameters(program: Program) -> set[str]:
    import stanli

    bridged = stanli.bridgestan_model(stan_code=program.code, data=program.data)
    return {name.partition(".")[0] for name in bridged.param_names()}


def _stan(program: Program) -> Call:
    import stanli

    def run(seed: int) -> Outcome:
        # Stan reports the gradients of warm-up only with its draws.
        fit = stanli.Model(stan_code=program.code, data=program.data).sample(
            chains=NUM_CHAINS,
            samples=NUM_DRAWS,
            seed=seed,
            save_warmup=True,
            refresh=0,
            parallel_chains=1,
        )
        draws = {name: fit.draws(name)[:, -NUM_DRAWS:] for name in fit.variables}
        column = stanli.SAMPLER_COLUMNS.index("n_leapfrog__")
        return Outcome(draws, int(fit.sampler_stats[..., column].sum()))

    return Call(run, partial(declared_parameters, program), program.reference)


def _nutpie(adaptation: str, program: Program) -> Call:
    import bridgestan  # noqa: F401
    import nutpie
    import stanli
    from nutpie.compile_stan import CompiledStanModel

    options: dict[str, Any] = {"progress_bar": False}
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        options["adaptation"] = adaptation
    else:  # the last release for Python 3.11
        options["low_rank_modified_mass_matrix"] = adaptation == "low_rank"

    def run(seed: int) -> Outcome:
        bridged = stanli.bridgestan_model(stan_code=program.code, data=program.data)
        model = CompiledStanModel(
            code=program.code,
            library=nutpie._lib.StanLibrary(bridged.lib_path),
            dims=None,
            _coords=None,
            model=None,
            data=None,
        ).with_data(**json.loads(bridged.data))
        trace = nutpie.sample(
            model, draws=NUM_DRAWS, chains=NUM_CHAINS, seed=seed, cores=1, **options
        )
        return outcome_of(trace)

    return Call(run, partial(declared_parameters, program), program.reference)


def outcome_of(trace: Any) -> Outcome:
    """From an ArviZ trace that has kept its warm-up."""
    groups = trace["sample_stats"], trace["warmup_sample_stats"]
    draws = {name: x.values for name, x in trace["posterior"].data_vars.items()}
    return Outcome(draws, sum(int(group["n_steps"].sum()) for group in groups))


PEERS: dict[str, Any] = {
    "stan": _stan,
    "nutpie": partial(_nutpie, "diag"),
    "nutpie_low_rank": partial(_nutpie, "low_rank"),
}
