"""Time and peak memory of `sample` at ten times the dimension, groups, draws or chains."""

import resource
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from blackjax_automala import from_stan, sample
from blackjax_automala.engine._all import compile_all
from validation.measurements.capped_runs import require
from validation.measurements.our_runs import count_gradients
from validation.targets.fields import intrinsic_counts
from validation.targets.programs import read_program

from .processes import in_new_process
from .timing import Row, cpu_seconds, seconds


def _normal(dimension: int) -> tuple:
    return lambda x: -(x @ x) / 2, np.zeros(dimension)


def _slopes(num_groups: int) -> tuple:
    """Centred intercepts and slopes, from five observations a group."""
    rng, times = np.random.default_rng(0), np.arange(5.0)
    design = np.stack([np.ones(5), times])
    y = rng.normal(size=(num_groups, 2)) @ design + rng.normal(size=(num_groups, 5))

    def logdensity(x: dict) -> jax.Array:
        scores = (x["effects"] - x["means"]) * jnp.exp(-x["scales"])
        parts = scores, x["effects"] @ design - y, x["means"], x["scales"]
        return -sum(jnp.sum(z**2) for z in parts) / 2 - num_groups * x["scales"].sum()

    effects = np.zeros((num_groups, 2))
    return logdensity, {"effects": effects, "means": effects[0], "scales": effects[0]}


# The model, and its (size, draws, chains) before and after.
_CASES = {
    "dimension 10,000 to 100,000": (_normal, (10_000, 200, 2), (100_000, 200, 2)),
    "groups 1,000 to 10,000": (_slopes, (1000, 1000, 4), (10_000, 1000, 4)),
    "draws 10,000 to 100,000": (_normal, (100, 10_000, 4), (100, 100_000, 4)),
    "chains 8 to 80": (_normal, (100, 2000, 8), (100, 2000, 80)),
}


def _measure(build: Callable, size: int, draws: int, chains: int) -> tuple[float, ...]:
    """Give seconds, microseconds a gradient and peak MiB."""
    density, start = build(size)
    model = jax.random.key(0), density, start
    sample(*model, num_samples=1, num_chains=1, num_warmup=1, progress=False)
    results = []
    elapsed = seconds(
        lambda: results.append(sample(*model, draws, chains, progress=False))
    )
    return elapsed, 1e6 * elapsed / count_gradients(results[0]), _peak_mebibytes()


def _measure_subjects(copies: int) -> tuple[float, ...]:
    """Each copy of the data has subjects of its own, and the same items."""
    program = read_program("brms/maximal_times")
    count, num_subjects = program.data["N"], program.data["N_2"]
    data = {
        name: np.concatenate([x] * copies) if np.shape(x)[:1] == (count,) else x
        for name, x in program.data.items()
    }
    data["J_2"] += np.repeat(num_subjects * np.arange(copies), count)
    data |= {"N": copies * count, "N_2": copies * num_subjects}
    return _measure_program(program.code, data)


def _measure_regions(count: int) -> tuple[float, ...]:
    return _measure_program(*intrinsic_counts(count))


def _measure_program(code: str, data: dict) -> tuple[float, ...]:
    """The engine is compiled before the clock starts."""
    compile_all()
    model = from_stan(code, data)
    result, elapsed = cpu_seconds(
        partial(
            sample, jax.random.key(0), model, chain_method="sequential", progress=False
        )
    )
    return elapsed, 1e6 * elapsed / count_gradients(result), _peak_mebibytes()


def _peak_mebibytes() -> float:
    try:
        # On Linux, getrusage also counts the parent's peak.
        with open("/proc/self/status") as status:
            return int(status.read().split("VmHWM:")[1].split()[0]) / 2**10
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def growth() -> list[Row]:
    """The larger run as ours, the smaller as peer; a ratio of 10 is linear."""
    rows = []
    for case, (build, *sizes) in _CASES.items():
        small, large = (in_new_process(partial(_measure, build, *x)) for x in sizes)
        rows += _rows(case, small, large)
    return rows


def more_subjects() -> list[Row]:
    """`maximal_times` with ten times the subjects as ours, and as it is as peer."""
    require("stanli")
    read_program("brms/maximal_times")  # says here if it is missing
    small, large = (in_new_process(partial(_measure_subjects, n)) for n in (1, 10))
    return _rows("subjects 48 to 480", small, large)


def more_regions() -> list[Row]:
    """A disease map of 4,000 regions as ours, and one of 400 as peer."""
    require("stanli")
    small, large = (in_new_process(partial(_measure_regions, n)) for n in (400, 4000))
    return _rows("regions 400 to 4,000", small, large)


def _rows(case: str, small: tuple, large: tuple) -> list[Row]:
    units = "seconds", "microseconds a gradient", "peak MiB"
    return [
        Row(f"{case}: {unit}", after, before, after / before)
        for unit, before, after in zip(units, small, large, strict=True)
    ]
