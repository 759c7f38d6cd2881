"""Runs the cells that are not yet saved, in worker processes."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Collection, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import jax

from . import cells
from .cells import Cell

Record = dict[str, Any]
# Workers are replaced after running this many cells themselves, which bounds the memory
# that XLA keeps.
_CELLS_PER_WORKER = 70
_LINES_IN_A_LOG = 8
# Lets XLA compile whole loops as one function, which speeds up every sampler on small
# targets before JAX 0.12. From then on it only slows compiling. Timed calls run without it.
_XLA_FLAGS = (
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=4000000"
)


def run_cells(
    wanted: list[Cell],
    origin: dict[str, Any],
    folder: Path,
    jobs: int,
    samplers: Collection[str] | None = None,
) -> dict[Cell, Record]:
    """If `samplers` are given, the others' cells are read if saved, and else skipped."""
    saved = {cell: cells.load(cell, origin, folder) for cell in wanted}
    records = {cell: record for cell, record in saved.items() if record is not None}
    missing = [cell for cell in saved if cell not in records]
    _say(f"{len(saved)} cells, {len(records)} saved earlier by this code and seed")
    if samplers is not None:
        for cell in missing:
            if cell.sampler not in samplers:
                reason = f"Some runs are not saved. Add {cell.sampler} to --only."
                skipped = cells.new_record(cell, origin, "skipped")
                records[cell] = skipped | {"reason": reason}
        missing = [cell for cell in missing if cell not in records]
    began = time.monotonic()
    for cell, record in _measure(missing, origin, folder, jobs):
        records[cell] = record
        status = "" if record["status"] == "done" else f": {record['status']}"
        elapsed = time.monotonic() - began
        line = f"[{len(records)}/{len(saved)}, {elapsed:.0f} s] {cell.label}{status}"
        if sys.stderr.isatty():
            _say(f"\r{line[:79]:79}", end="\n" * (len(records) == len(saved)))
        elif len(records) % -(-len(saved) // _LINES_IN_A_LOG) == 0:
            _say(line)
    return records


def _measure(
    missing: list[Cell], origin: dict[str, Any], folder: Path, jobs: int
) -> Iterator[tuple[Cell, Record]]:
    if jobs == 0:
        yield from ((cell, cells.measure(cell, origin, folder)) for cell in missing)
        return
    context = multiprocessing.get_context("spawn")
    if jax.__version_info__ < (0, 12):
        os.environ.setdefault("XLA_FLAGS", _XLA_FLAGS)
    for threads in ("OPENBLAS_NUM_THREADS", "PJRT_NPROC"):  # BLAS's and XLA's
        os.environ.setdefault(threads, "1")  # the workers fill the cores
    os.environ.setdefault("PYTHONWARNINGS", "ignore")
    for batch in _batches(missing, jobs * _CELLS_PER_WORKER):
        pool = ProcessPoolExecutor(jobs, context, initializer=_end_with_parent)
        try:
            futures = {
                pool.submit(cells.measure, cell, origin, folder): cell for cell in batch
            }
            for future in as_completed(futures):
                try:
                    yield futures[future], future.result()
                except BrokenProcessPool:
                    record = cells.new_record(futures[future], origin, "failed")
                    yield (
                        futures[future],
                        record | {"reason": "A worker died. Run again."},
                    )
        finally:
            pool.shutdown(cancel_futures=True)


def _batches(wanted: list[Cell], size: int) -> list[list[Cell]]:
    """Each batch ends with a worker idle, so only cells that a worker runs count."""
    batches: dict[int, list[Cell]] = {}
    count = 0
    for cell in wanted:
        batches.setdefault(count // size, []).append(cell)
        count += not cell.has_own_process
    return list(batches.values())


def _end_with_parent() -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _say(text: str, end: str = "\n") -> None:
    print(text, end=end, file=sys.stderr, flush=True)
