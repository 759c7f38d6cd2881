"""Whether a checkpoint belongs to a run."""

from typing import Any

from ..adaptation._move import Move
from ..results._names import describe
from ..storage._snapshot import Snapshot
from . import _fingerprint
from ._draws import KeptDraws
from ._request import Request
from ._target import Target


def settings_of(
    request: Request, target: Target, draws: KeptDraws, num_warmup: int
) -> dict[str, Any]:
    """What must be the same, besides the move's own settings."""
    return {
        "rng_key": request.key_data,
        "algorithm": request.algorithm,
        "num_chains": int(request.num_chains),
        "num_warmup": num_warmup,
        "thinning": int(request.thinning or 1),
        "start_per_chain": bool(request.start_per_chain),
        "vectorized": target.placement.is_vectorised,
        "jax_enable_x64": request.is_x64
        or target.model._adapter.runtime.is_outside_jax,
        "position": describe(target.own_layout.shapes),
        "precision": request.precision.value,
        "kept": describe(draws.shapes),
        "tempered": False,
        "model_seed": target.seed,
        "with_constants": request.needs_constants,
    }


def what_differs(
    saved: Snapshot,
    own: Snapshot,
    request: Request,
    target: Target,
    move: Move,
    draws: KeptDraws,
) -> str | None:
    """The part of the model or its data that has changed since the save, if any."""
    cause = _fingerprint.what_differs(saved, own.fingerprint, target, move, draws)
    if (request.thinning or 1) * saved.growth == 1:
        return cause or _fingerprint.has_other_last_draws(saved, draws)
    return cause
