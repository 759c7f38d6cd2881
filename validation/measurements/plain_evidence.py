"""`sample(evidence=True)` on models with exact answers, and on Stan programs."""

import time
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

from blackjax_automala import SampleResult, from_stan, sample, sample_tempered
from blackjax_automala._finding import Kind, kind_of
from blackjax_automala.evidence import _estimate
from blackjax_automala.evidence._output import EvidenceOutput
from blackjax_automala.evidence._prior import Normaliser

from ..targets.exact_evidence import EXACT
from ..targets.programs import Program, read_program
from .capped_runs import Call, Outcome, require
from .chains import columns
from .our_runs import count_gradients, measure_with_cache

# Many programs have flat priors, so the estimators are compared on the integral as written.
_AS_WRITTEN = mock.patch.object(Normaliser, "log_mass", _estimate.Evidence(0.0, 0.0))


def exact_evidence(seed: int, target: str, repeats: int) -> dict[str, Any]:
    model = EXACT[target]()
    truth, start = model.log_evidence(), np.zeros(model.dimension)
    keys = jax.random.split(jax.random.key(seed), repeats)
    rows = [_run(key, lambda: (model.logdensity, start))[1] for key in keys]
    return columns([row | {"miss": row["estimate"] - truth} for row in rows])


def program_evidence(seed: int, target: str, cap: float, key: int) -> dict[str, Any]:
    """`key` only tells the cells of one program apart, so that their seeds differ."""
    require("stanli")
    return measure_with_cache(partial(_on_program, read_program(target)), seed, cap)


def tempered_evidence(seed: int, target: str) -> dict[str, Any]:
    require("stanli")
    program = read_program(target)
    model = from_stan(program.code, program.data)
    with _AS_WRITTEN:
        result = sample_tempered(jax.random.key(seed), model, progress=False)
    return {"estimate": result.log_evidence, "error": result.log_evidence_error}


def _on_program(program: Program) -> Call:
    def run(seed: int) -> Outcome:
        result, row = _run(
            jax.random.key(seed), lambda: (from_stan(program.code, program.data),)
        )
        return Outcome({"lp": result.sample_stats["lp"]}, count_gradients(result), row)

    return Call(run, lambda: ["lp"])


def _run(key: jax.Array, build: Any) -> tuple[SampleResult, dict[str, Any]]:
    finish, spent = EvidenceOutput.finish, []

    def timed(*arguments: Any) -> Any:
        began = time.process_time()
        report = finish(*arguments)
        spent.append(time.process_time() - began)
        return report

    began = time.process_time()
    with (
        _AS_WRITTEN,
        mock.patch.object(EvidenceOutput, "finish", timed),
        mock.patch.object(_estimate, "bridge", wraps=_estimate.bridge) as bridge,
    ):
        result = sample(
            key, *build(), evidence=True, chain_method="sequential", progress=False
        )
    seconds = time.process_time() - began
    others = [text for text in result.warnings if kind_of(text) != Kind.EVIDENCE]
    return result, {
        "estimate": result.log_evidence,
        "error": result.log_evidence_error,
        "densities": sum(len(call.args[0]) for call in bridge.call_args_list),
        "has_other_warnings": bool(others),
        "extra_time": sum(spent) / (seconds - sum(spent)),
    }
