"""All that is needed to continue a run, and its form as named arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import PyTree
from ..adaptation._warmup import Warmup, WarmupInfo
from ..mcmc._local_scales import LocalScales
from ..mcmc._position import FlatState
from ._checkpoint import Arrays, portable


class Fingerprint(NamedTuple):
    """Values that tell one model, start and transform from another."""

    given: FlatState
    dispersed: FlatState
    kept: list[np.ndarray]
    signature: Any = None


class Tuned(NamedTuple):
    """What a warm-up has reached."""

    tuning: Any
    parameters: dict[str, Any]
    info: WarmupInfo
    notes: np.ndarray
    lacks_gradient: np.ndarray


class Snapshot(NamedTuple):
    """`tuned` takes the place of `warmup` when that ends."""

    fingerprint: Fingerprint
    states: PyTree
    warmup: Warmup | None
    tuned: Tuned | None
    num_draws: int
    num_idle: np.ndarray  # gradients that idle lanes evaluated while sampling
    recent: Any

    @property
    def tuning(self) -> Any:
        return self.warmup.learner.tuning if self.warmup else self.tuned.tuning  # type: ignore[union-attr]


def to_arrays(snapshot: Snapshot) -> Arrays:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): portable(
            np.asarray(leaf)
        )
        for path, leaf in jax.tree.leaves_with_path(snapshot)
    }


def from_arrays(arrays: Arrays, template: Snapshot) -> Snapshot:
    snapshot = Snapshot(*(read(arrays, *field) for field in template._asdict().items()))
    if (snapshot.warmup is None) == (snapshot.tuned is None):
        raise ValueError("it holds neither a warm-up nor its result")
    return snapshot._replace(num_draws=int(snapshot.num_draws))


def read(arrays: Arrays, name: str, like: Any) -> Any:
    """Rebuild the part called `name` in the form of `like`; None if it was not saved."""
    if name in arrays:
        return arrays[name]
    below = (key[len(name) + 1 :] for key in arrays if key.startswith(f"{name}."))
    if not (fields := {key.partition(".")[0] for key in below}):
        return None
    if isinstance(like, list):
        return [arrays[f"{name}.{index}"] for index in range(len(like))]
    if isinstance(like, dict):
        return {
            key: read(arrays, f"{name}.{key}", like.get(key)) for key in sorted(fields)
        }
    kind = type(like) if isinstance(like, tuple) else _kind_of(name)
    names = kind._fields  # type: ignore[union-attr]
    return kind(
        *(read(arrays, f"{name}.{key}", getattr(like, key, None)) for key in names)
    )


def is_close(saved: np.ndarray, value: np.ndarray) -> bool:
    """Allow for rounding, which differs between machines and JAX versions."""
    if saved.shape != value.shape or value.dtype.kind != "f":
        return np.array_equal(saved, value)
    tolerance = np.finfo(value.dtype).eps ** (2 / 3)
    largest = np.max(np.abs(value), initial=0, where=np.isfinite(value))
    return np.allclose(saved, value, 0, tolerance * largest, equal_nan=True)


def _kind_of(name: str) -> Any:
    """The record that a field may hold if a fresh run has none there."""
    if name.endswith("inverse_mass_matrix"):
        from blackjax.mcmc.metrics import LowRankInverseMassMatrix

        return LowRankInverseMassMatrix
    return {"original": FlatState, "local": LocalScales}[name.rpartition(".")[2]]
