"""Bring the arrays of an older checkpoint up to the current format."""

import numpy as np

Arrays = dict[str, np.ndarray]


def upgrade(arrays: Arrays, version: int, algorithm: str) -> Arrays:
    if version == 1 and algorithm == "autohmc":
        return _add_local_scales(arrays)
    return arrays


def _add_local_scales(arrays: Arrays) -> Arrays:
    """Format 2 adds local scales up to 1000 dimensions, and 512 buffer rows for them.

    They start as zeros, which leaves the saved kernel as it was.
    """
    zeros = np.zeros_like(arrays["run.states.position"])
    num_chains, size = zeros.shape
    if size > 1000:
        return arrays
    arrays, pairs = dict(arrays), np.stack([zeros, zeros], axis=1)
    for owner in ("run.tuned", "run.warmup.learner"):
        if f"{owner}.tuning.step_size" in arrays:
            local = f"{owner}.tuning.factor.local"
            arrays[f"{local}.parents"] = pairs.astype(np.int32)
            arrays[f"{local}.slopes"] = pairs
            arrays |= {
                f"{local}.{name}": zeros for name in ("intercept", "low", "high")
            }
    if "run.tuned.tuning.step_size" in arrays:
        table = np.zeros((num_chains, size, 7), zeros.dtype)
        arrays["run.tuned.parameters.local_scales"] = table
    buffer = "run.warmup.learner.buffer"
    if (steps := arrays.get(f"{buffer}.steps")) is not None:
        none, more = (0, 0), (0, 512 - steps.shape[1])
        arrays[f"{buffer}.steps"] = np.pad(steps, (none, more), constant_values=-1)
        rows = arrays[f"{buffer}.rows"]
        arrays[f"{buffer}.rows"] = np.pad(rows, (none, none, more, none))
    return arrays
