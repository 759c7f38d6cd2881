"""Read the arrays of earlier formats as a snapshot of today's."""

import re
from collections.abc import Callable

import numpy as np

from ..adaptation._warmup import WarmupInfo
from ..mcmc._kernel import Tuning
from ..mcmc._local_scales import NUM_COLUMNS
from ..mcmc._metric import Factor
from ..mcmc._position import FlatState
from ._checkpoint import Arrays
from ._snapshot import Snapshot, Tuned, from_arrays, read


def from_format_3(arrays: Arrays, template: Snapshot, begin: Callable) -> Snapshot:
    """A finished warm-up keeps its kernel, and so does autoMALA's at any stage.

    Any other begins anew where its chains stand, since it now learns other things.
    """
    arrays = {re.sub(r"^witness\.", "recent.", name): x for name, x in arrays.items()}
    ladder = "tuned.tuning" if "tuned.notes" in arrays else "warmup.learner.tuning"
    is_tempered = f"{ladder}.betas" in arrays
    if is_tempered:
        arrays["fingerprint.signature"] = arrays[f"{ladder}.fingerprint"][0]
        arrays |= _as_mixtures(arrays, ladder)
    if "tuned.notes" in arrays or "warmup.learner.sums.step_sizes" in arrays:
        return from_arrays(arrays, template)
    given = template.fingerprint.given
    if is_tempered:
        top = arrays[f"{ladder}.top"][0]
        latest = FlatState(
            *(x[:, top] for x in read(arrays, "states.states", given)[:3])
        )
    else:
        latest = read(arrays, "states", given).as_given
    states, warmup = begin(latest)
    fingerprint = read(arrays, "fingerprint", template.fingerprint)
    return template._replace(
        fingerprint=fingerprint, states=states, warmup=warmup, tuned=None
    )


def _as_mixtures(arrays: Arrays, ladder: str) -> Arrays:
    """A Gaussian reference is a mixture of one component, with no heavy tail."""
    found = {}
    for name in ("wide", "fitted"):
        for field in ("mean", "scale", "basis", "values"):
            found[f"{ladder}.{name}.{field}"] = arrays[f"{ladder}.{name}.{field}"][
                :, None
            ]
        dtype = arrays[f"{ladder}.{name}.mean"].dtype
        found[f"{ladder}.{name}.log_weights"] = np.zeros((1, 1), dtype)
        found[f"{ladder}.{name}.tail_share"] = np.zeros(1, dtype)
    found[f"{ladder}.log_mass_found"] = np.full(1, -np.inf, dtype)
    return found


def from_formats_1_and_2(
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
