"""Read the arrays of formats 1 and 2 as a snapshot of today's."""

from collections.abc import Callable

import numpy as np

from ..adaptation._warmup import WarmupInfo
from ..mcmc._local_scales import NUM_COLUMNS
from ..mcmc._metric import Factor
from ..mcmc._recipe import Tuning
from ._checkpoint import Arrays
from ._snapshot import Snapshot, Tuned, read


def upgrade(
    arrays: Arrays, fresh: Snapshot, begin: Callable, num_useful: int
) -> Snapshot:
    """A finished warm-up keeps its kernel. Any other begins anew where its chains stand.

    These formats count all gradients of sampling, of which `num_useful` served a chain.
    """
    states = read(arrays, "run.states", fresh.fingerprint.given)
    fresh = fresh._replace(fingerprint=read(arrays, "fingerprint", fresh.fingerprint))
    if "run.warmup.step" in arrays:
        states, warmup = begin(states)
        return fresh._replace(states=states, warmup=warmup)

    like = Tuning(None, Factor(None, None))  # type: ignore[arg-type]
    tuning = read(arrays, "run.tuned.tuning", like)
    parameters = read(arrays, "run.tuned.parameters", {})
    num_chains, size = states.position.shape
    if "num_integration_steps" in parameters and size <= 1000:
        none = np.zeros((num_chains, size, NUM_COLUMNS), states.position.dtype)
        parameters.setdefault("local_scales", none)  # which format 1 lacks
    tuned = Tuned(
        tuning._replace(frequency=np.zeros_like(tuning.step_size)),
        parameters,
        read(arrays, "run.tuned.info", WarmupInfo(*[None] * 6)),
        np.array([], str),
        np.zeros(size, bool),
    )
    num_idle = np.zeros(num_chains, np.int64)
    num_idle[0] = max(arrays["run.num_evaluated"].sum() - num_useful, 0)
    return fresh._replace(
        states=states,
        warmup=None,
        tuned=tuned,
        num_draws=int(arrays["run.num_draws"]),
        num_idle=num_idle,
    )
