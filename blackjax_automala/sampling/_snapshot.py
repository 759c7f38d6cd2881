"""All that is needed to continue a run, and its form as named arrays."""

from typing import NamedTuple

import jax
import numpy as np

from ..adaptation._rounds import Warmup
from ..mcmc._position import FlatState
from ._checkpoint import Checkpoint, portable
from ._engine import Tuned
from ._migration import Arrays
from ._stages import Shapes


class Snapshot(NamedTuple):
    """`warmup` is dropped when it ends, and `tuned` is None until it begins."""

    num_warmup_steps: int
    num_draws: int
    states: FlatState
    warmup: Warmup | None
    tuned: Tuned | None
    num_evaluated: np.ndarray  # gradients while sampling, those of idle lanes included


class Fingerprint(NamedTuple):
    """Values that tell one model, start and transform from another."""

    given: FlatState
    dispersed: FlatState
    kept: list[np.ndarray]


def to_arrays(snapshot: Snapshot, fingerprint: Fingerprint) -> Arrays:
    return _named("run", snapshot) | _named("fingerprint", fingerprint)


def from_arrays(
    checkpoint: Checkpoint, arrays: Arrays, fingerprint: Fingerprint, shapes: Shapes
) -> Snapshot:
    for name, value in _named("fingerprint", fingerprint).items():
        if not is_close(_take(checkpoint, arrays, name, value), value):
            cause = "model or data"
            if "kept" in name:
                cause = "transform"
            elif name.endswith("given.position"):
                cause = "initial_position"
            raise checkpoint.error(f"belongs to a run with another {cause}")

    num_chains = len(fingerprint.given.position)
    warmup, tuned = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((num_chains, *leaf.shape[1:]), leaf.dtype),
        shapes,
    )
    has_warmup = any(name.startswith("run.warmup.") for name in arrays)
    has_tuned = any(name.startswith("run.tuned.") for name in arrays)
    template = Snapshot(
        0,
        0,
        warmup.state,
        warmup if has_warmup else None,
        tuned if has_tuned else None,
        np.zeros(num_chains, np.int64),
    )
    snapshot = jax.tree.map_with_path(
        lambda path, like: _take(checkpoint, arrays, _name("run", path), like), template
    )
    return snapshot._replace(
        num_warmup_steps=int(snapshot.num_warmup_steps),
        num_draws=int(snapshot.num_draws),
    )


def is_close(saved: np.ndarray, value: np.ndarray) -> bool:
    """Allow for rounding, which differs between machines and JAX versions."""
    if value.dtype.kind != "f":
        return np.array_equal(saved, value)
    tolerance = np.finfo(value.dtype).eps ** (2 / 3)
    largest = np.max(np.abs(value), initial=0, where=np.isfinite(value))
    return np.allclose(saved, value, 0, tolerance * largest, equal_nan=True)


def _take(
    checkpoint: Checkpoint, arrays: Arrays, name: str, like: object
) -> np.ndarray:
    if name not in arrays or arrays[name].shape != np.shape(like):  # type: ignore[call-overload]
        raise checkpoint.error(f"is damaged: {name} is missing or misshapen")
    return arrays[name]


def _named(prefix: str, tree: object) -> Arrays:
    leaves = jax.tree.leaves_with_path(tree)
    return {_name(prefix, path): portable(np.asarray(leaf)) for path, leaf in leaves}


def _name(prefix: str, path: tuple) -> str:
    return f"{prefix}.{jax.tree_util.keystr(path, simple=True, separator='.')}"
