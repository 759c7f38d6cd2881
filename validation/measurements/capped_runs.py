"""Score a sampler on a corpus posterior, in a process that ends at a cap on CPU time."""

import importlib.util
import multiprocessing
import os
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import arviz
import numpy as np

from ..targets.corpus import program_and_data, reference_means
from ..targets.data import Unavailable
from .stan_peers import PEERS, Run

Prepare = Callable[[str, dict[str, Any]], Run]
_MAX_REPORTED_MEANS = 200


def peer_on_corpus(
    seed: int, target: str, sampler: str, repeats: int, cap: float
) -> dict[str, Any]:
    require(sampler.partition("_")[0] if sampler != "stan" else "stanli")
    return measure(PEERS[sampler], seed, target, repeats, cap)


def require(module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise Unavailable(f"{module} is not installed. Run: pip install {module}")


def measure(
    prepare: Prepare, seed: int, posterior: str, repeats: int, cap: float
) -> dict[str, Any]:
    """Give one row a seed. No seed follows one that reached `cap` CPU seconds."""
    require("stanli")
    program, reference = program_and_data(posterior), reference_means(posterior)
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    seeds = list(range(seed, seed + repeats))
    child = context.Process(
        target=_child, args=(theirs, prepare, program, reference, seeds, cap)
    )
    child.start()
    theirs.close()
    runs: list[dict[str, Any]] = []
    try:
        while len(runs) < repeats and (message := ours.recv()) is not None:
            if isinstance(message, str):
                raise RuntimeError(message)
            runs.append(message)
    finally:
        child.kill()
        child.join()
    return {"runs": runs, "is_capped": len(runs) < repeats, "cap": cap}


def _child(
    pipe: Connection,
    prepare: Prepare,
    program: tuple[str, dict[str, Any]],
    reference: dict[str, tuple[float, float]],
    seeds: list[int],
    cap: float,
) -> None:
    import stanli

    deadline, parent = np.inf, multiprocessing.parent_process()

    def watch() -> None:
        while time.process_time() < deadline and parent and parent.is_alive():
            time.sleep(0.5)
        try:
            pipe.send(None)
        finally:
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    try:
        declared = stanli.bridgestan_model(stan_code=program[0], data=program[1])
        parameters = {name.partition(".")[0] for name in declared.param_names()}
        run = prepare(*program)
        for seed in seeds:
            began = time.process_time()
            deadline = began + cap
            draws, gradients = run(seed)
            deadline, seconds = np.inf, time.process_time() - began
            row = {"gradients": gradients, "cpu_seconds": seconds}
            pipe.send(row | score(draws, parameters, reference))
    except Exception as error:
        pipe.send("".join(traceback.format_exception_only(error)).strip())


def score(
    draws: dict[str, np.ndarray],
    parameters: set[str],
    reference: dict[str, tuple[float, float]],
) -> dict[str, Any]:
    """ESS and R-hat cover `parameters`. The error is in standard errors."""
    named = {name.partition("[")[0] for name in reference}
    rows, errors = [], []
    means: dict[str, tuple[float, float]] = {}
    for name in sorted((parameters | named) & set(draws)):
        for index in np.ndindex(draws[name].shape[2:]):
            label = f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name
            values = np.ascontiguousarray(draws[name][(..., *index)])
            if name in parameters:
                ess = arviz.ess(values, method="bulk")
                rows.append((float(ess), float(arviz.rhat(values)), label))
            if label in reference or (not index and len(means) < _MAX_REPORTED_MEANS):
                means[label] = values.mean(), np.asarray(arviz.mcse(values)).item()
            if label in reference:
                (mean, error), (truth, own) = means[label], reference[label]
                errors.append(abs(mean - truth) / np.hypot(error, own))
    least = min(rows)
    return {
        "ess": least[0],
        "slowest": least[2],
        "rhat": float(np.max([row[1] for row in rows])),
        "error": max(errors, default=None),
        "means": means,
    }
