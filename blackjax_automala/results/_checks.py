"""All the checks of a run, and whether a longer one could pass them."""

from collections.abc import Callable, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from .._arrays import PyTree
from .._finding import Finding, Kind
from ..adaptation._improper import unbounded_coordinates
from ..adaptation._probes import Probes, Variables
from ..mcmc._position import FlatState
from ..transforms._bijector import Change
from . import _rounding, _warnings
from ._convergence import Convergence, measure
from ._diagnostics import MIN_DRAWS
from ._edges import pressed_edges
from ._modes import separate_modes
from ._names import Naming, listed
from ._recent_draws import RecentDraws

# No length of run cures these. They also explain slow mixing, so its advice is left out.
INCURABLE = frozenset(
    {Kind.IMPROPER, Kind.SEPARATE_MODES, Kind.ROUNDING, Kind.AT_BOUND}
)
_NUM_DRAWS_FOR_RAYS = 32


class Sampled(NamedTuple):
    """The density and the chains' last draws, on the unconstrained scale."""

    recent: RecentDraws
    latest: FlatState
    evaluate: Callable[[np.ndarray], FlatState]
    dtype: np.dtype  # the narrowest in use
    variables: Variables
    change: Change
    lacked_gradient: np.ndarray  # the coordinates whose gradient failed in warm-up
    is_clipped: Callable[[np.ndarray], np.ndarray] | None = None  # coordinates of a row

    def probes(self) -> Probes:
        return Probes.of_states(self.evaluate, self.variables, self.dtype)


class Verdict(NamedTuple):
    findings: tuple[Finding, ...]
    # How many times as long the run should be: 1 if it has converged, and infinite if it
    # has not and no length would cure it.
    growth: float
    convergence: Convergence


def check_run(
    draws: PyTree,
    statistics: dict[str, np.ndarray],
    naming: Naming,
    sampled: Sampled,
    *,
    is_partial: bool = False,
    is_tempered: bool = False,
    unbounded: Sequence[int] | np.ndarray = (),
) -> Verdict:
    """`unbounded` holds any coordinates that warm-up has found to be improper.

    If the draws hold only part of the parameters, the log density is checked too.
    """
    logdensity, leaves = statistics["logdensity"], naming.checked(draws)
    length = logdensity.shape[1]
    convergence = measure(draws, naming, logdensity if is_partial else None)
    findings = list(_warnings.not_finite(leaves, naming))
    x, gradients = sampled.recent.filled()
    if not len(unbounded):
        last = slice(-_NUM_DRAWS_FOR_RAYS, None)
        unbounded = unbounded_coordinates(
            x[:, last], gradients[:, last], sampled.probes()
        )
    if improper := _improper(unbounded, naming):
        return Verdict((improper, *findings), np.inf, convergence)

    findings += sampled.recent.problems(
        naming, sampled.change, sampled.lacked_gradient, draws, sampled.probes()
    )
    if x.size:
        cuts = _rounding.cut_at_bounds(x, sampled.probes(), sampled.is_clipped, naming)
        findings += islice(chain(cuts, pressed_edges(x, sampled.probes(), naming)), 1)
        blurs = chain(
            _rounding.lost_terms(x, sampled.probes(), sampled.dtype, naming),
            _rounding.cancellation(
                sampled.evaluate, sampled.latest, x, gradients, sampled.dtype, naming
            ),
        )
        findings += islice(blurs, 1)
    if length < MIN_DRAWS:
        cause = f"{length} draws are too few to check."
        findings.append(Finding(Kind.TOO_FEW_DRAWS, cause, "Raise {num_samples}."))
    elif not (is_tempered or _is_incurable(findings)) and (
        modes := separate_modes(leaves, logdensity, naming, convergence)
    ):
        findings.append(modes)

    growth = convergence.growth
    if _is_incurable(findings):
        growth = np.inf if growth > 1 else growth
    elif length >= MIN_DRAWS:
        size = sum(leaf[0, 0].size for leaf in leaves.values())
        findings += _warnings.slow_mixing(
            convergence, logdensity.shape, size, is_tempered
        )
    findings += _warnings.frozen_chains(leaves, statistics)
    findings += _warnings.failed_searches(statistics, convergence.slowest)
    return Verdict(tuple(findings), growth, convergence)


def checked_coordinates(
    indices: Sequence[int] | np.ndarray, naming: Naming
) -> list[str]:
    """Name the coordinates, without those of variables that need not converge."""
    names = naming.coordinates(indices)
    return [name for name in names if name.partition("[")[0] not in naming.unchecked]


def _is_incurable(findings: list[Finding]) -> bool:
    return any(finding.kind in INCURABLE for finding in findings)


def _improper(unbounded: Sequence[int] | np.ndarray, naming: Naming) -> Finding | None:
    if not len(unbounded) or not (names := checked_coordinates(unbounded, naming)):
        return None
    if len(names) == 1:
        how, remedy = "it goes", "Give it a proper prior, or remove it if it is unused."
    else:
        how, remedy = "they go together", "Give them proper priors."
    finding = Finding(
        Kind.IMPROPER,
        f"The posterior of {listed(names)} seems improper: the density does not fall as "
        f"{how} to infinity or to a bound. The draws mean nothing, and a longer run would "
        "not help.",
        remedy,
    )
    finding.names = names
    return finding
