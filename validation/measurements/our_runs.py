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
from blackjax_automala import Model, SampleResult, from_stan, sample
from blackjax_automala.running._padding import padded_length

from ..targets.gallery_models import require_data
from ..targets.library_models import build_model, library_of
from ..targets.programs import Program, read_program
from .capped_runs import Call, Outcome, measure, require, scratch_folder
from .library_peers import measure_after_others, scored_variables
from .stan_peers import declared_parameters

STAGES = "loading the model", "its gradient", "the rest"
_NORMAL = "data { int n; } parameters { vector[n] x; } model { x ~ std_normal(); }"
_SECONDS_TO_TIME_A_GRADIENT = 0.2


def ours_on_program(seed: int, target: str, cap: float, key: int) -> dict[str, Any]:
    """The disk cache holds what other programs have left, a plain normal among them.

    `key` only tells the cells of one program apart, so that their seeds differ. The
    model's gradient is timed for the first.
    """
    require("stanli")
    program = read_program(target)
    return measure_with_cache(
        partial(_on_program, program, key == 0), target, seed, cap
    )


def measure_with_cache(
    prepare: Callable[[], Call], target: str, seed: int, cap: float
) -> dict[str, Any]:
    with mock.patch.dict(os.environ, {"AUTOMALA_CACHE": scratch_folder("stan").name}):
        _fill_cache(_padded_size(target))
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
def _padded_size(target: str) -> int:
    program = read_program(target)
    return padded_length(len(from_stan(program.code, program.data).initial_position))


@cache
def _fill_cache(size: int) -> None:
    measure(partial(_filler, size), 0, np.inf)


def _filler(size: int) -> Call:
    def run(seed: int) -> Outcome:
        model = from_stan(_NORMAL, {"n": size})
        result = sample(jax.random.key(seed), model, num_samples=10, num_warmup=10)
        return Outcome({"x": result.draws["x"][..., 0]}, 0)

    return Call(run, lambda: ["x"])


def _on_program(program: Program, splits_time: bool) -> Call:
    for module in ("stanli", "bridgestan", "llvmlite.binding"):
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
    assert result._recent is not None
    gradient = jax.grad(model.logdensity_fn)
    count = 1 + int(_SECONDS_TO_TIME_A_GRADIENT / at_most)

    def step(_: int, x: Any) -> Any:
        return jax.tree.map(lambda a, b: a + 1e-200 * b, x, gradient(x))

    with jax.enable_x64(True):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, count, step, x))
        position = jax.tree.map(lambda rows: rows[0, -1], result._recent.positions)
        jax.block_until_ready(loop(position))
        began = time.process_time()
        jax.block_until_ready(loop(position))
        return (time.process_time() - began) / count
