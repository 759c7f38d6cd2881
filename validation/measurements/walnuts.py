"""WALNUTS from the optional `walnutpie`, at its defaults, on the hard targets.

Its callback is compiled with Numba: 10^8 calls into JAX from C would take hours. Chains
run in a child process, because the library can abort.
"""

import ctypes
import importlib.util
import json
import subprocess
import sys
from typing import Any

import numpy as np

from ..targets import build_target
from ..targets.data import Unavailable
from ..targets.hierarchical import EFFECTS, ERRORS
from .chains import columns, uniform_start

_WARMUP = 1000
_PILOT_DRAWS = 2000


def walnuts(seed: int, target: list, chains: int, gradients: int) -> dict[str, Any]:
    if not all(map(importlib.util.find_spec, ("walnutpie", "numba"))):
        raise Unavailable("WALNUTS is optional. Pass --walnuts to nox to install it.")
    rows: list[dict] = []
    failures: list[str] = []
    while (first := len(rows) + len(failures)) < chains:
        arguments = json.dumps([seed, target, first, chains, gradients])
        child = subprocess.run(
            [sys.executable, "-m", __name__, arguments], capture_output=True, text=True
        )
        lines = child.stdout.splitlines()
        rows += [json.loads(line) for line in lines if line.startswith("{")]
        if len(rows) + len(failures) < chains:
            failures.append(f"exit status {child.returncode}")
    return (columns(rows) if rows else {}) | {"failures": failures}


def funnel(x: np.ndarray, gradient: np.ndarray, scale: float) -> float:
    precision = np.exp(-2 * x[0] / scale)
    squares = precision * np.sum(x[1:] ** 2)
    gradient[0] = -x[0] / 9 + (squares - (len(x) - 1)) / scale
    gradient[1:] = -precision * x[1:]
    return -(x[0] ** 2) / 18 - (len(x) - 1) * x[0] / scale - squares / 2


def banana(x: np.ndarray, gradient: np.ndarray, scale: float) -> float:
    residuals = x[1:] - x[0] ** 2
    gradient[1:] = -10 * residuals / scale**2
    gradient[0] = -x[0] / 10 - 2 * x[0] * np.sum(gradient[1:])
    return -(x[0] ** 2) / 20 - 5 * np.sum(residuals**2) / scale**2


def eight_schools(x: np.ndarray, gradient: np.ndarray, scale: float) -> float:
    variance, offsets, misfits = np.exp(2 * x[0]), x[2:] - x[1], EFFECTS - x[2:]
    squares = np.sum(offsets**2) / variance if variance > 0 else np.inf
    gradient[0] = squares - 7 - 2 * variance / (25 + variance)
    gradient[1] = np.sum(offsets / variance) - x[1] / 25
    gradient[2:] = misfits / ERRORS**2 - offsets / variance
    prior = -7 * x[0] - np.log1p(variance / 25) - x[1] ** 2 / 50
    return prior - squares / 2 - np.sum((misfits / ERRORS) ** 2) / 2


DENSITIES = {"funnel": funnel, "banana": banana, "eight_schools": eight_schools}


def _run_chains(seed: int, target: list, first: int, stop: int, gradients: int) -> None:
    import numba
    import walnutpie
    from numba import types

    density = numba.njit(DENSITIES[target[0]], error_model="numpy")
    scale = float(target[2]) if len(target) > 2 else 1.0
    pointer = types.CPointer(types.double)

    @numba.cfunc(types.intc(types.uintp, pointer, pointer, pointer, types.voidptr))
    def callback(size: int, x: Any, gradient: Any, value: Any, counter: Any) -> int:
        numba.carray(counter, 1, np.int64)[0] += 1
        value[0] = density(numba.carray(x, size), numba.carray(gradient, size), scale)
        return 0

    def run(chain: int, num_draws: int) -> tuple[np.ndarray, int]:
        counter = ctypes.c_int64(0)
        draws = walnutpie.walnuts_pyfunc(
            (callback.ctypes, ctypes.byref(counter)),
            inits=uniform_start(seed, chain, build_target(target).dimension),
            num_chains=1,
            seed=(seed + chain) % 2**31,
            min_warmup_iter=_WARMUP,
            max_warmup_iter=_WARMUP,
            min_sampling_iter=num_draws,
            max_sampling_iter=num_draws,
        )
        return np.asarray(draws[0])[:, 0], counter.value

    for chain in range(first, stop):
        # The same seed repeats the warm-up, so shorter runs give its cost and a draw's.
        warmup, pilot = run(chain, 2)[1], run(chain, _PILOT_DRAWS)[1]
        cost = max(1, (pilot - warmup) / _PILOT_DRAWS)
        values, total = run(chain, max(10, round(gradients / cost)))
        row = {"mean": values.mean(), "square": np.mean(values**2)}
        row |= {"gradients": total - warmup, "warmup_gradients": warmup}
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    _run_chains(*json.loads(sys.argv[1]))
