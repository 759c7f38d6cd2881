"""When a gradient that was compiled apart gives way to a sampler with the model inside.

The two round differently. So the choice rests on counts that a longer run would share, and
never on the clock, the cache or `num_samples`.
"""

import math

import numpy as np

from ..storage._snapshot import Snapshot
from ._request import DEFAULT_NUM_SAMPLES, Request
from ._target import Target


def first_fused(request: Request, target: Target, snapshot: Snapshot) -> float:
    """The first transition of sampling that is fused. In warm-up, 0 means from now on."""
    factor = getattr(snapshot.tuning, "factor", None)
    if target.padded is None or (factor and factor.local is not None):
        return 0  # local scales, which old checkpoints hold, cannot be padded
    if target.gradient is None or request.fuse is not None:
        return math.inf
    worth = target.gradient.calls_worth_fusing
    if snapshot.warmup is not None:
        spent = snapshot.warmup.tallies.num_gradient_evals.sum()
        return 0 if spent > worth else math.inf
    assert snapshot.tuned is not None
    steps = snapshot.tuned.info.num_steps
    gradients = snapshot.tuned.info.num_gradient_evals
    last_round = np.flatnonzero(steps[0])[-1]
    per_transition = max(1, gradients[:, last_round].sum() / steps[0, last_round])
    # Once the calls have lost as much as fusing costs, at most twice that is ever lost.
    break_even = math.ceil(worth / per_transition)
    is_foreseen = break_even < DEFAULT_NUM_SAMPLES * (request.thinning or 1)
    return 0 if is_foreseen or gradients.sum() > worth else break_even
