"""Time one call of a sampler in a new process, which ends at a cap on CPU time."""

import importlib.util
import multiprocessing
import os
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import cache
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
    context = _context()
    ours, theirs = context.Pipe(duplex=False)
    arguments = theirs, dict(os.environ), prepare, seed, cap
    child = context.Process(target=_child, args=arguments)
    child.start()
    theirs.close()
    try:
        return ours.recv() | {"cap": cap}
    except EOFError:
        return {"status": "crashed", "reason": "The process died.", "cap": cap}
    finally:
        child.kill()
        child.join()


@cache
def scratch_folder(*owner: str | int) -> tempfile.TemporaryDirectory:
    """Holds the disk caches of one owner, for as long as this process lives."""
    return tempfile.TemporaryDirectory()


def _context() -> Any:
    """Fork from a server that has only imported, which saves seconds for each run.

    The server must not start JAX's threads, so it leaves BlackJAX to its children.
    """
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    return context


def _child(
    pipe: Connection,
    environment: dict[str, str],
    prepare: Callable[[], Call],
    seed: int,
    cap: float,
) -> None:
    os.environ.clear()
    os.environ.update(environment)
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
