"""Time one call of a sampler in a new process, which ends at a cap on CPU time."""

import importlib.util
import multiprocessing
import os
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Collection, Mapping
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

from ..metrics.draws import score
from ..targets.data import Unavailable

NUM_CHAINS, NUM_DRAWS = 4, 1000


class Outcome(NamedTuple):
    """Draws by name with the axes (chain, draw, ...), and every gradient evaluated."""

    draws: Mapping[str, np.ndarray]
    gradients: int
    details: Mapping[str, Any] = {}


class Call(NamedTuple):
    """Only `run` is timed. It maps a seed to an outcome, from the model's source."""

    run: Callable[[int], Outcome]
    parameters: Callable[[], Collection[str]]
    reference: Mapping[str, tuple[float, float]] = {}


def require(*modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise Unavailable(f"{module} is not installed. Run: pip install {module}")


def measure(prepare: Callable[[], Call], seed: int, cap: float) -> dict[str, Any]:
    """`prepare` makes the imports. The status is finished, capped or crashed."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(theirs, prepare, seed, cap))
    child.start()
    theirs.close()
    try:
        return ours.recv() | {"cap": cap}
    except EOFError:
        return {"status": "crashed", "reason": "The process died.", "cap": cap}
    finally:
        child.kill()
        child.join()


def _child(
    pipe: Connection, prepare: Callable[[], Call], seed: int, cap: float
) -> None:
    deadline, parent = np.inf, multiprocessing.parent_process()

    def watch() -> None:
        while time.process_time() < deadline and parent and parent.is_alive():
            time.sleep(0.5)
        try:
            pipe.send({"status": "capped"})
        finally:
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    warnings.simplefilter("ignore")
    try:
        call = prepare()
        began = time.process_time()
        deadline = began + cap
        outcome = call.run(seed)
        deadline, seconds = np.inf, time.process_time() - began
        row = {"status": "finished", "gradients": outcome.gradients, "seconds": seconds}
        scores = score(outcome.draws, call.parameters(), call.reference)
        pipe.send(row | scores | dict(outcome.details))
    except Exception as error:
        reason = "".join(traceback.format_exception_only(error)).strip()
        pipe.send({"status": "crashed", "reason": reason})
