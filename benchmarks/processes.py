"""A measurement in a new process, whose disk cache is a folder that the caller owns."""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import jax


def in_new_process(task: Callable, cache: str = "off", num_devices: int = 1) -> Any:
    settings = {"AUTOMALA_CACHE": cache, "JAX_NUM_CPU_DEVICES": str(num_devices)}
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, settings), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_run, task).result()


def _run(task: Callable) -> Any:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    return task()
