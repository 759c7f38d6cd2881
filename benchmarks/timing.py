"""Interleaved timing, and the row in which a benchmark reports."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Row(NamedTuple):
    """`ratio` is the peer's cost over ours, unless the benchmark says otherwise."""

    case: str
    ours: float
    peer: float
    ratio: float
    note: str = ""


def seconds(task: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(task())
    return time.perf_counter() - began


def cpu_seconds(task: Callable[[], Any]) -> tuple[Any, float]:
    """Also give the task's value."""
    began = time.process_time()
    value = jax.block_until_ready(task())
    return value, time.process_time() - began


def interleaved(
    tasks: list[Callable[[], float]], repeats: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run the tasks in turn. Gives each one's first figure, and the median of the rest."""
    figures = np.array([[task() for task in tasks] for _ in range(repeats + 1)])
    return figures[0], np.median(figures[1:], axis=0)


def with_geometric_mean(rows: list[Row]) -> list[Row]:
    mean = float(np.exp(np.mean(np.log([row.ratio for row in rows]))))
    return [*rows, Row("geometric mean", np.nan, np.nan, mean)]
