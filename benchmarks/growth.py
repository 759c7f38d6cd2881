"""Time and peak memory of `sample` at ten times the dimension, draws or chains."""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from blackjax_automala import sample

from .timing import Row, seconds

# (dimension, draws, chains), before and after.
_CASES = {
    "dimension 10,000 to 100,000": ((10_000, 200, 2), (100_000, 200, 2)),
    "draws 10,000 to 100,000": ((100, 10_000, 4), (100, 100_000, 4)),
    "chains 8 to 80": ((100, 2000, 8), (100, 2000, 80)),
}


def _measure(dimension: int, draws: int, chains: int) -> tuple[float, float, float]:
    """Give seconds, microseconds a gradient and peak MiB, in a process of its own."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    model = jax.random.key(0), lambda x: -(x @ x) / 2, np.zeros(dimension)
    sample(*model, 1, 1, num_warmup=1, progress=False)
    results = []
    elapsed = seconds(
        lambda: results.append(sample(*model, draws, chains, progress=False))
    )
    count = results[0].sample_stats["n_steps"].sum()
    count += results[0].warmup_info.num_gradient_evals.sum()
    return elapsed, 1e6 * elapsed / count, _peak_mebibytes()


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
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for case, sizes in _CASES.items():
            small, large = (pool.submit(_measure, *size).result() for size in sizes)
            units = ("seconds", "microseconds a gradient", "peak MiB")
            for unit, before, after in zip(units, small, large, strict=True):
                rows.append(Row(f"{case}: {unit}", after, before, after / before))
    return rows
