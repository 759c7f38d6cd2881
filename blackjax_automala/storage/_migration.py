"""Rename the arrays of earlier formats to the stable arrays of today's."""

import re

import numpy as np

from ._trees import Arrays

# The last axis of the last column, and the columns before it if the run is tempered.
_STATISTICS = (
    "logdensity",
    "step_size",
    "energy",
    "acceptance_rate",
    "num_gradient_evals",
    "num_accepted",
    "num_irreversible",
    "num_exhausted",
)
_LADDER = "log_ratios", "replicas", "round_trips"


def migrate_segment(segment: Arrays, is_tempered: bool) -> Arrays:
    """Before format 5, columns were numbered."""
    *leaves, table = (segment[f"column{index}"] for index in range(len(segment)))
    ladder = [f"ladder.{name}" for name in _LADDER] if is_tempered else []
    names = [f"draws.{index}" for index in range(len(leaves) - len(ladder))] + ladder
    names += [f"statistics.{name}" for name in _STATISTICS]
    return dict(zip(names, [*leaves, *np.moveaxis(table, 2, 0)], strict=True))


def migrate_state(arrays: Arrays, version: int, columns: Arrays) -> Arrays:
    """The learners' state is dropped, as that of any other release is."""
    if version < 3:
        arrays = _from_formats_1_and_2(arrays, columns)
    if version < 4:
        arrays = _renamed(arrays, r"^witness\.", "recent.")
    is_tuned = "tuned.notes" in arrays
    ladder = "tuned.tuning" if is_tuned else "warmup.learner.tuning"
    is_tempered = f"{ladder}.betas" in arrays
    if version < 4 and is_tempered:
        arrays["fingerprint.signature"] = arrays[f"{ladder}.fingerprint"][0]
        arrays |= _as_mixtures(arrays, ladder)

    for field in ("position", "logdensity", "gradient"):
        if is_tempered:
            rows = arrays[f"states.states.{field}"][:, arrays[f"{ladder}.top"][0]]
        else:
            rows = arrays.get(f"states.original.{field}", arrays[f"states.{field}"])
        arrays[f"latest.{field}"] = rows
    if is_tempered and is_tuned:
        arrays = _renamed(arrays, r"^states\.", "tuned.exported.rungs.")
        arrays = _renamed(arrays, r"^tuned\.tuning\.", "tuned.exported.ladder.")
        arrays = _renamed(arrays, r"\.stretch$", ".sqrt_eigenvalue_minus_one")
    return arrays | {
        "tuned.unbounded": np.zeros(0, int),
        "growth": np.array(1),
        "planned_growth": np.array(0),
    }


def _from_formats_1_and_2(arrays: Arrays, columns: Arrays) -> Arrays:
    """These count all gradients of sampling, the useful and the idle together."""
    arrays = _renamed(arrays, r"^run\.", "")
    num_chains, size = arrays["states.position"].shape
    arrays["num_idle"] = np.zeros(num_chains, np.int64)
    if "warmup.step" in arrays:
        return {name: x for name, x in arrays.items() if not name.startswith("tuned.")}
    num_useful = columns["statistics.num_gradient_evals"].sum(dtype=float)
    arrays["num_idle"][0] = max(arrays["num_evaluated"].sum() - num_useful, 0)
    arrays["tuned.notes"] = np.array([], str)
    arrays["tuned.lacks_gradient"] = np.zeros(size, bool)
    return arrays


def _as_mixtures(arrays: Arrays, ladder: str) -> Arrays:
    """A Gaussian reference is a mixture of one component, with no heavy tail."""
    found, dtype = {}, arrays[f"{ladder}.wide.mean"].dtype
    for reference in (f"{ladder}.wide", f"{ladder}.fitted"):
        for field in ("mean", "scale", "basis", "values"):
            found[f"{reference}.{field}"] = arrays[f"{reference}.{field}"][:, None]
        found[f"{reference}.log_weights"] = np.zeros((1, 1), dtype)
        found[f"{reference}.tail_share"] = np.zeros(1, dtype)
    found[f"{ladder}.log_mass_found"] = np.full(1, -np.inf, dtype)
    return found


def _renamed(arrays: Arrays, pattern: str, replacement: str) -> Arrays:
    return {re.sub(pattern, replacement, name): x for name, x in arrays.items()}
