"""`sample` at its defaults, on the terms of `capped_runs`, with its time split by stage."""

import importlib
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import blackjax_automala
from blackjax_automala import Model, SampleResult, from_stan, sample
from blackjax_automala.running import _compiling, _conclusion, _run, _store
from blackjax_automala.running._evaluation import Evaluator
from blackjax_automala.running._padding import padded_length

from ..targets.library_models import LIBRARY_MODELS, library_of
from ..targets.programs import Program, read_program
from .capped_runs import Call, Outcome, measure, require
from .library_peers import scored_variables
from .stan_peers import declared_parameters

STAGES = "compiling", "gradient", "rest of the loop", "learning", "checks and output"
_NORMAL = "data { int n; } parameters { vector[n] x; } model { x ~ std_normal(); }"


def ours_on_program(seed: int, target: str, cap: float) -> dict[str, Any]:
    """The disk cache holds what other programs have left, a plain normal among them."""
    require("stanli")
    program = read_program(target)
    size = len(from_stan(program.code, program.data).initial_position)
    with mock.patch.dict(os.environ, {"AUTOMALA_CACHE": _scratch().name}):
        _fill_cache(padded_length(size))
        return measure(partial(_on_program, program), seed, cap)


def ours_on_library(seed: int, target: str, cap: float) -> dict[str, Any]:
    """Nothing of ours is cached."""
    require(library_of(target))
    with mock.patch.dict(os.environ, {"AUTOMALA_CACHE": "off"}):
        return measure(partial(_on_library, target), seed, cap)


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


@cache
def _fill_cache(size: int) -> None:
    measure(partial(_filler, size), 0, np.inf)


def _filler(size: int) -> Call:
    def run(seed: int) -> Outcome:
        model = from_stan(_NORMAL, {"n": size})
        x = sample(jax.random.key(seed), model, num_samples=10, num_warmup=10).draws[
            "x"
        ]
        return Outcome({"x": x[..., 0]}, 0)

    return Call(run, lambda: ["x"])


def _on_program(program: Program) -> Call:
    call = _call(
        lambda: from_stan(program.code, program.data),
        "stanli",
        "bridgestan",
        "llvmlite.binding",
    )
    return call._replace(
        parameters=partial(declared_parameters, program), reference=program.reference
    )


def _on_library(name: str) -> Call:
    jax.config.update("jax_enable_x64", True)
    adapt = getattr(blackjax_automala, f"from_{library_of(name)}")
    call = _call(lambda: adapt(LIBRARY_MODELS[name]()), library_of(name))
    return call._replace(parameters=partial(scored_variables, name))


def _call(build: Callable[[], Model], *modules: str) -> Call:
    for module in (*modules, "blackjax"):
        importlib.import_module(module)
    seconds: dict[str, float] = defaultdict(float)
    # The program may run in another thread while the host stores its last block.
    _clock(_store.Store, "write", seconds, "checks and output", time.thread_time)
    _clock(_conclusion, "_fields", seconds, "checks and output")
    _clock(_compiling, "_compiled", seconds, "compiling")
    _clock(_run.Run, "_learn", seconds, "learning", time.thread_time)
    _clock(Evaluator, "in_float64", seconds, "probes", time.thread_time)

    def run(seed: int) -> Outcome:
        began = time.process_time()
        model = build()
        seconds["compiling"] += time.process_time() - began
        # One core, as the peers have. The draws are those of the default.
        result = sample(
            jax.random.key(seed), model, chain_method="sequential", progress=False
        )
        count = (
            result.warmup_info.num_gradient_evals.sum()
            + result.sample_stats["n_steps"].sum()
        )
        details = _Details(
            model, result, int(count), time.process_time() - began, seconds
        )
        return Outcome(result.draws, int(count), details)

    return Call(run, list)


class _Details(dict):
    """Times the bare gradient only when it is read, which is after the call has ended."""

    def __init__(self, *given: Any) -> None:
        self._given = given

    def __iter__(self) -> Any:
        return iter(self.keys())

    def keys(self) -> Any:
        model, result, count, total, seconds = self._given
        split = {name: float(seconds[name]) for name in STAGES}
        split["learning"] -= seconds["probes"]
        split["gradient"] = count * _seconds_a_gradient(model, result, total / count)
        split["rest of the loop"] = total - sum(split.values())
        self.update(split=split, warnings=list(result.warnings))
        return super().keys()


def _seconds_a_gradient(model: Model, result: SampleResult, at_most: float) -> float:
    assert result._recent is not None
    gradient, count = jax.grad(model.logdensity_fn), 1 + int(0.2 / at_most)

    def step(_: int, x: Any) -> Any:
        return jax.tree.map(lambda a, b: a + 1e-200 * b, x, gradient(x))

    with jax.enable_x64(True):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, count, step, x))
        position = jax.tree.map(lambda rows: rows[0, -1], result._recent.positions)
        jax.block_until_ready(loop(position))
        began = time.process_time()
        jax.block_until_ready(loop(position))
        return (time.process_time() - began) / count


def _clock(
    owner: Any,
    name: str,
    seconds: dict[str, float],
    stage: str,
    now: Callable = time.process_time,
) -> None:
    function = getattr(owner, name)

    def timed(*arguments: Any) -> Any:
        began = now()
        try:
            return function(*arguments)
        finally:
            seconds[stage] += now() - began

    setattr(owner, name, timed)
