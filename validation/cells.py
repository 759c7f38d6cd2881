"""Cells: units of work that are seeded, saved atomically, and never reused when stale."""

import hashlib
import importlib
import importlib.metadata
import importlib.util
import inspect
import json
import os
import platform
import time
import traceback
import warnings
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import blackjax_automala
from blackjax_automala._files import write_atomically

from .measurements import (
    calibration,
    chains,
    defaults,
    evidence,
    kernel,
    ladder,
    library_peers,
    normal_bridge,
    our_runs,
    plain_evidence,
    stan_peers,
    walnuts,
)
from .samplers import load_factory
from .targets.data import Unavailable

FORMAT_VERSION = 1
OURS = "ours"
_MEASUREMENTS: dict[str, Any] = {
    "by_length": chains.by_length,
    "by_budget": chains.by_budget,
    "invariance": kernel.invariance,
    "rounds": kernel.rounds,
    "around_tuned_step": kernel.around_tuned_step,
    "step_size_map": kernel.step_size_map,
    "path": kernel.path,
    "walnuts": walnuts.walnuts,
    "stan_peer": stan_peers.stan_peer,
    "library_peer": library_peers.library_peer,
    "ours_on_program": our_runs.ours_on_program,
    "ours_on_library": our_runs.ours_on_library,
    "at_defaults": defaults.at_defaults,
    "tempered": evidence.tempered,
    "smc": evidence.smc,
    "nested": evidence.nested,
    "exact_evidence": plain_evidence.exact_evidence,
    "program_evidence": plain_evidence.program_evidence,
    "tempered_evidence": plain_evidence.tempered_evidence,
    "normal_bridge": normal_bridge.normal_bridge,
    "calibration": calibration.calibration,
    "ladder_invariance": ladder.ladder_invariance,
    "swap_invariance": evidence.swap_invariance,
}
_COUNT_COMPILING = ("at_defaults", "tempered", "smc", "nested")
_MEASURING_CODE = (
    "targets",
    "metrics",
    "measurements",
    "samplers.py",
    "kernels.py",
    "changes.py",
)
_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpy", "scipy", "arviz", "stanli")
_RULER = (
    "measurements/capped_runs.py",
    "measurements/stan_peers.py",
    "metrics/draws.py",
)
_EVIDENCE = ("measurements/evidence.py", "targets/multimodal.py")
# The code and the libraries on which each kind of peer's run depends.
_PEER_SOURCES = {
    "smc": (_EVIDENCE, ("jax", "blackjax")),
    "nested": (_EVIDENCE, ("numpy", "dynesty")),
    "stan_peer": (_RULER, ("stanli", "nutpie", "arviz")),
    "normal_bridge": (("measurements/normal_bridge.py",), ("stanli",)),
    "library_peer": (
        (
            *_RULER,
            "measurements/library_peers.py",
            "targets/library_models.py",
            "targets/gallery_models.py",
            "targets/equations.py",
        ),
        ("pymc", "bambi", "numpyro", "nutpie", "jax", "arviz"),
    ),
}


class Cell(NamedTuple):
    measurement: str
    settings: str  # canonical JSON, so that equal cells of two experiments run once

    @property
    def sampler(self) -> str:
        """A peer's name, and `ours` for every cell that runs our code."""
        if self.measurement not in _PEER_SOURCES:
            return OURS
        return json.loads(self.settings).get("sampler", self.measurement)

    @property
    def has_own_process(self) -> bool:
        """A timed call on a real model has, which ends at its cap."""
        return "cap" in json.loads(self.settings)

    @property
    def label(self) -> str:
        settings = json.loads(self.settings)
        parts = [settings.get(name) for name in ("target", "sampler", "kernel")]
        return " ".join([self.measurement, *(str(part) for part in parts if part)])


def cell(measurement: str, **settings: Any) -> Cell:
    return Cell(measurement, json.dumps(settings, sort_keys=True))


def provenance(seed: int, user_sampler: str | None) -> dict[str, Any]:
    """All that a result depends on besides its cell."""
    here = Path(__file__).parent
    roots = [Path(blackjax_automala.__file__).parent, Path(__file__)]
    roots += [here / name for name in _MEASURING_CODE]
    if user_sampler is not None:
        load_factory(user_sampler)
        module = importlib.import_module(user_sampler.partition(":")[0])
        roots.append(Path(inspect.getfile(module)))
    code = hashlib.sha256()
    for root in roots:
        for path in sorted(root.rglob("*.py")) if root.is_dir() else [root]:
            code.update(path.read_bytes())
    versions = _versions(_LIBRARIES)
    versions["python"] = platform.python_version()
    versions["blackjax_automala"] = blackjax_automala.__version__
    return {"seed": seed, "code": code.hexdigest(), "versions": versions}


def origin_of(cell: Cell, origin: dict[str, Any]) -> dict[str, Any]:
    """A peer's long run outlives changes to our own sampler."""
    if cell.measurement not in _PEER_SOURCES:
        return origin
    return {
        "seed": origin["seed"],
        **_peer_provenance(*_PEER_SOURCES[cell.measurement]),
    }


@cache
def _peer_provenance(
    files: tuple[str, ...], libraries: tuple[str, ...]
) -> dict[str, Any]:
    code = hashlib.sha256()
    for name in files:
        code.update((Path(__file__).parent / name).read_bytes())
    return {"code": code.hexdigest(), "versions": _versions(libraries)}


def _versions(libraries: tuple[str, ...]) -> dict[str, str]:
    installed = filter(importlib.util.find_spec, libraries)
    return {name: importlib.metadata.version(name) for name in installed}


def path_of(cell: Cell, origin: dict[str, Any], folder: Path) -> Path:
    return folder / f"{_digest([cell, origin])[:20]}.json"


def load(cell: Cell, origin: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    """Give the saved record. A damaged one counts as missing and is measured again."""
    origin = origin_of(cell, origin)
    try:
        record = json.loads(path_of(cell, origin, folder).read_text())
        is_current = record["format_version"] == FORMAT_VERSION
        is_intact = record["checksum"] == _digest(record["result"])
        is_same = record["origin"] == origin and record["status"] == "done"
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return record if is_current and is_intact and is_same else None


def measure(cell: Cell, origin: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Run a cell. Only a finished one is saved, so the others are tried again."""
    jax.config.update("jax_enable_x64", True)
    origin = origin_of(cell, origin)
    seed = int(_digest([cell, origin["seed"]])[:7], 16)
    record = new_record(cell, origin, "done") | {"seed": seed}
    if cell.measurement in _COUNT_COMPILING:
        jax.clear_caches()
    began = time.perf_counter()
    try:
        # What a sampler warns of is a finding, and the results show it.
        with warnings.catch_warnings(action="ignore"), mock.patch.dict(os.environ):
            if cell.has_own_process:
                os.environ.pop("XLA_FLAGS", None)  # a timed run has the user's compiler
            result = _MEASUREMENTS[cell.measurement](seed, **json.loads(cell.settings))
    except Unavailable as error:
        return record | {"status": "skipped", "reason": str(error)}
    except Exception as error:
        reason = "".join(traceback.format_exception_only(error)).strip()
        return record | {"status": "failed", "reason": reason}
    result = json.loads(json.dumps(result, default=lambda a: np.asarray(a).tolist()))
    record |= {"result": result, "checksum": _digest(result)}
    record["seconds"] = time.perf_counter() - began
    save_text(path_of(cell, origin, folder), json.dumps(record))
    return record


def new_record(cell: Cell, origin: dict[str, Any], status: str) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "measurement": cell.measurement,
        "settings": json.loads(cell.settings),
        "origin": origin,
        "status": status,
    }


def save_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically({path: lambda file: file.write(text.encode())})


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
