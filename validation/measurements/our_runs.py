"""`sample` at its defaults, on the terms of `capped_runs`, with its time split by stage."""

import importlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import blackjax_automala
from blackjax_automala import Model, SampleResult, _cache, from_stan, sample
from blackjax_automala.engine._all import compile_all
from blackjax_automala.engine._driver import call_pointer

from ..targets.gallery_models import require_data
from ..targets.library_models import build_model, library_of
from ..targets.programs import Program, read_program
from .capped_runs import Call, Outcome, measure, require, scratch_folder
from .library_peers import measure_after_others, scored_variables
from .stan_peers import declared_parameters

STAGES = "loading the model", "its gradient", "the rest"
_SECONDS_TO_TIME_A_GRADIENT, _MOST_VALUES = 0.2, 2**18


def ours_on_program(seed: int, target: str, cap: float, key: int) -> dict[str, Any]:
    """The disk cache holds the engine, which other programs would have left there.

    `key` only tells the cells of one program apart, so that their seeds differ. The
    model's gradient is timed for the first.
    """
    require("stanli")
    program = read_program(target)
    return measure_with_cache(partial(_on_program, program, key == 0), seed, cap)


def measure_with_cache(
    prepare: Callable[[], Call], seed: int, cap: float
) -> dict[str, Any]:
    """A Stan program leaves nothing of its own in the cache, so the user's serves."""
    folder = str(_cache.folder() or scratch_folder("stan").name)
    with mock.patch.dict(os.environ, {"AUTOMALA_CACHE": folder}):
        _fill_cache(folder)
        return measure(prepare, seed, cap)


def ours_on_library(seed: int, target: str, cap: float, key: int) -> dict[str, Any]:
    require(library_of(target))
    require_data(target)
    return measure_after_others(_on_library, target, seed, cap, "ours", key)


def count_gradients(result: SampleResult) -> int:
    """Those of warm-up and its probes included."""
    in_warmup = result.warmup_info.num_gradient_evals.sum()
    return int(in_warmup + result.sample_stats["n_steps"].sum())


def gradient_share(run: Mapping[str, Any]) -> float:
    """Of a call's CPU time, for a run whose time is split."""
    return run["split"]["its gradient"] / sum(run["split"].values())


@cache
def _fill_cache(folder: str) -> None:
    measure(_filler, 0, np.inf)


def _filler() -> Call:
    def run(seed: int) -> Outcome:
        compile_all()
        return Outcome({"x": np.random.default_rng(seed).normal(size=(4, 100))}, 0)

    return Call(run, lambda: ["x"])


def _on_program(program: Program, splits_time: bool) -> Call:
    for module in ("stanli", "bridgestan"):
        importlib.import_module(module)
    run = partial(_run, partial(from_stan, program.code, program.data), splits_time)
    return Call(run, partial(declared_parameters, program), program.reference)


def _on_library(name: str) -> Call:
    jax.config.update("jax_enable_x64", True)
    importlib.import_module(library_of(name))
    adapt = getattr(blackjax_automala, f"from_{library_of(name)}")
    run = partial(_run, lambda: adapt(build_model(name)), False)
    return Call(run, partial(scored_variables, name))


def _run(build: Callable[[], Model], splits_time: bool, seed: int) -> Outcome:
    began = time.process_time()
    model = build()
    loading = time.process_time() - began
    # One core, as the peers have. The draws are those of the default.
    result = sample(
        jax.random.key(seed), model, chain_method="sequential", progress=False
    )
    total = time.process_time() - began
    details: Mapping[str, Any] = {"warnings": list(map(str, result.warnings))}
    if splits_time:
        details = _WithSplit(details, partial(_split, model, result, loading, total))
    return Outcome(result.draws, count_gradients(result), details)


class _WithSplit(Mapping):
    """Times the bare gradient only when it is read, which is after the call has ended."""

    def __init__(self, details: Mapping[str, Any], split: Callable[[], dict]) -> None:
        self._details = details
        self._split = split

    @cached_property
    def _entries(self) -> dict[str, Any]:
        return {**self._details, "split": self._split()}

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def _split(
    model: Model, result: SampleResult, loading: float, total: float
) -> dict[str, float]:
    count = count_gradients(result)
    gradients = count * _seconds_a_gradient(model, result, at_most=total / count)
    seconds = loading, gradients, total - loading - gradients
    return dict(zip(STAGES, seconds, strict=True))


def _seconds_a_gradient(model: Model, result: SampleResult, at_most: float) -> float:
    """Stan's own C function, called from native code at the run's last draws."""
    assert result._recent is not None
    draws = np.concatenate(result._recent.positions)
    pointer = model._adapter.runtime.pointer(model)
    assert pointer is not None
    count = min(
        1 + int(_SECONDS_TO_TIME_A_GRADIENT / at_most), _MOST_VALUES // draws.shape[1]
    )
    rows, began = np.resize(draws, (count, draws.shape[1])), time.process_time()
    call_pointer(pointer, rows, np.zeros(1, np.int64))
    return (time.process_time() - began) / count
