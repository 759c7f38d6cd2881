"""Whether rounding blurs the log density, as cancellation can at any magnitude."""

from collections.abc import Callable, Iterator

import numpy as np

from ..mcmc._position import FlatState, usable_gradient
from ._recent_draws import RecentDraws

_MAX_ENERGY_RESOLUTION = 0.05
# Over a few times this share of a draw's move, a density is all but quadratic.
_NUDGE = 1 / 128


def discrepancy(before: FlatState, after: FlatState) -> np.ndarray:
    """How far the change in each row's log density is from what its gradients imply."""
    slope = (usable_gradient(before.gradient) + usable_gradient(after.gradient)) / 2
    implied = np.vecdot(slope, after.position - before.position)
    return np.abs(after.logdensity - before.logdensity - implied)


def rounding_problems(
    evaluate: Callable[[np.ndarray], FlatState],
    latest: FlatState,
    recent: RecentDraws,
    dtype: np.dtype,
) -> Iterator[str]:
    """Nudge each chain a few times. `dtype` is the narrowest in use."""
    magnitude = np.median(np.abs(latest.logdensity))
    with np.errstate(all="ignore"):
        # A chain may have come far, past many bends. Its gradients tell their width.
        slopes = np.fmax(
            np.abs(recent.gradients[:, :16]).mean(1), np.abs(latest.gradient)
        )
        moves = np.nan_to_num(recent.positions[:, 0] - latest.position)
        nudge = _NUDGE * np.copysign(np.fmin(np.abs(moves), 1 / slopes), moves)
        nudge += np.copysign(np.spacing(latest.position), nudge)
        nudged = [evaluate(latest.position + count * nudge) for count in range(1, 7)]
        errors = np.array([discrepancy(latest, each) for each in nudged])
    # A wrong gradient gives errors in proportion to the nudge, which do not bias.
    noise = np.nan_to_num(np.abs(np.diff(errors, 2, axis=0)), posinf=0) / 2
    resolution = max(float(np.spacing(dtype.type(magnitude))), np.median(noise))
    if resolution > _MAX_ENERGY_RESOLUTION:
        remedy = "Drop its constant terms, and rewrite any large terms that cancel"
        if dtype != np.float64:
            remedy = (
                "Use float64: jax.config.update('jax_enable_x64', True). Or drop its "
                "constant terms"
            )
        yield (
            f"The log density has magnitude {magnitude:.3g}, and {dtype} resolves its "
            f"differences only to {resolution:.2g}. This biases every parameter. {remedy}."
        )
