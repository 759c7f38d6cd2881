"""Bridge the posterior's draws to a proposal that was fitted to others, and check it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._finding import Finding, Kind
from ..results._diagnostics import variance_of_mean
from ..transforms._bijector import Change
from ..transforms._field import field_in
from ._bridge import Bridge, bridge, variance_over_chains
from ._other_modes import Evaluate, find_other_mode
from ._proposal import Proposal, fit_proposal, held_out

_LEAST_DRAWS, _LEAST_DRAWS_A_CHAIN = 200, 16
# A third of the draws is tried first, since an error of 5% in a Bayes factor changes no
# conclusion. That takes a third of the time, and most posteriors need no more.
_THINNING, _LEAST_THINNED, _SUFFICIENT_ERROR = 3, 1000, 0.05
# Beyond this R-hat the chains sample different things, and their shares mean nothing.
_DISAGREEING_RHAT = 1.1
# A proposal whose log weights have this deviation overlaps well, and needs no rival.
_NARROW_LOG_WEIGHTS = 1.5
# With fewer effective terms on a side, the standard error is itself unreliable.
_LEAST_EFFECTIVE_TERMS = 50
# Proposals that outweigh every draw of the chains stand for less of the posterior than
# this, unless the chains have missed a region.
_MISSED_MASS = 0.25
_ROUNDING_ERRORS = 8  # in a log density, each of its magnitude times the precision


class KeptStates(NamedTuple):
    """With the leading axes (chain, draw), in the model's coordinates."""

    positions: np.ndarray
    gradients: np.ndarray
    logdensities: np.ndarray


class Evidence(NamedTuple):
    estimate: float
    error: float
    warnings: tuple[Finding, ...] = ()

    @classmethod
    def withheld(cls, reason: str, remedy: str = "") -> "Evidence":
        cause = f"log_evidence is withheld: {reason}."
        return cls(np.nan, np.nan, (Finding(Kind.EVIDENCE, cause, remedy),))


def estimate(
    chains: KeptStates,
    change: Change,
    evaluate: Evaluate,
    rng: np.random.Generator,
    name: Callable[[int], str] = "coordinate {}".format,
) -> Evidence:
    """The first half of each chain fits the proposal, and the second half is bridged.

    `evaluate` is given as many rows as are bridged, and those of the search for modes.
    """
    num_chains, length = chains.logdensities.shape
    if length < _LEAST_DRAWS_A_CHAIN or num_chains * length < _LEAST_DRAWS:
        return Evidence.withheld(
            f"it needs {_LEAST_DRAWS} draws, and {_LEAST_DRAWS_A_CHAIN} in each chain",
            "Raise {num_samples}.",
        )
    with np.errstate(all="ignore"):
        if not (rhat := _largest_rhat(chains)) <= _DISAGREEING_RHAT:
            return Evidence.withheld(
                f"the chains disagree, with an R-hat of {rhat:.3g}",
                "If the posterior has several modes, {tempering} weighs them.",
            )
        attempts = [chains]
        if length // _THINNING >= max(
            _LEAST_DRAWS_A_CHAIN, _LEAST_THINNED / num_chains
        ):
            attempts.insert(0, KeptStates(*(x[:, ::_THINNING] for x in chains)))
        for each in attempts:
            evidence, is_unexplained = _bridge_halves(each, change, evaluate, rng)
            if evidence.error < _SUFFICIENT_ERROR:
                break
        if evidence.warnings:
            return evidence
        # No gradient in a field's coordinates moves its parents.
        changes: list[Change] = (
            [(), change] if change and not field_in(change) else [()]
        )
        rows = _rows(attempts[0].positions)
        mode = find_other_mode(
            rows, changes, evaluate, is_unexplained, evidence.estimate, rng
        )
    if mode is None:
        return evidence
    distances = np.abs(mode - rows.mean(axis=0)) / rows.std(axis=0)
    return Evidence.withheld(
        "a search from wide starts found another mode, which the draws miss too. It "
        f"differs most in {name(int(np.argmax(distances)))}",
        "Use {tempering}, which weighs the modes.",
    )


def _bridge_halves(
    chains: KeptStates,
    change: Change,
    evaluate: Evaluate,
    rng: np.random.Generator,
) -> tuple[Evidence, Callable[[np.ndarray], np.ndarray]]:
    """Also give a test of whether rows outweigh every draw, against the proposal."""
    num_chains, length = chains.logdensities.shape
    first, second = (
        KeptStates(*(_rows(x[:, half]) for x in chains))
        for half in (slice(length // 2), slice(length // 2, None))
    )
    proposal = _best_proposal(first, change, evaluate, rng)
    of_chains = second.logdensities - proposal.logdensity(second.positions)
    proposed, own = proposal.draw(rng, len(of_chains))
    of_proposals = evaluate(proposed)[0] - own
    # Where the arithmetic of a far proposal fails, the posterior has no mass.
    of_proposals[~np.isfinite(of_proposals)] = -np.inf
    found = bridge(of_proposals, np.where(np.isnan(of_chains), np.inf, of_chains))

    def is_unexplained(rows: np.ndarray) -> np.ndarray:
        return ~(evaluate(rows)[0] - proposal.logdensity(rows) <= np.nanmax(of_chains))

    if problem := _problem(found, of_proposals, of_chains, num_chains):
        return problem, is_unexplained
    variance = variance_over_chains(found.upper_influence.reshape(1, num_chains, -1))[0]
    variance += found.lower_influence.var() / len(of_proposals)
    magnitude = np.abs(second.logdensities).mean() + proposed.shape[1]
    rounding = _ROUNDING_ERRORS * np.finfo(chains.logdensities.dtype).eps * magnitude
    return Evidence(
        found.log_ratio, float(np.sqrt(variance + rounding**2))
    ), is_unexplained


def _rows(values: np.ndarray) -> np.ndarray:
    return values.astype(float).reshape(-1, *values.shape[2:])


def _largest_rhat(chains: KeptStates) -> float:
    """Without ranks, which would hide one stray chain among many. NaN if one is frozen."""
    half, largest = chains.logdensities.shape[1] // 2, []
    for values in (chains.positions, chains.logdensities[..., None]):
        halves = values[:, :half], values[:, -half:]
        means = np.concatenate([x.mean(axis=1, dtype=float) for x in halves])
        within = np.concatenate([x.var(axis=1, dtype=float) for x in halves]).mean(
            axis=0
        )
        largest.append(np.max(means.var(axis=0, ddof=1) / within))
    # The log density alone may be constant, as that of a uniform law is.
    return float(np.sqrt(1 + np.maximum(largest[0], np.nan_to_num(largest[1]))))


def _best_proposal(
    rows: KeptStates, change: Change, evaluate: Evaluate, rng: np.random.Generator
) -> Proposal:
    """A map that helps the chains can still be a poor density, so try without it too."""
    proposal, own = fit_proposal(change, rows.positions, rows.gradients, rng, evaluate)
    log_weights = rows.logdensities[held_out(len(rows.logdensities))] - own
    if change and not log_weights.std() < _NARROW_LOG_WEIGHTS:
        plain, other = fit_proposal((), rows.positions, rows.gradients, rng)
        if not own.mean() > other.mean():
            return plain
    return proposal


def _problem(
    found: Bridge, of_proposals: np.ndarray, of_chains: np.ndarray, num_chains: int
) -> Evidence | None:
    if not np.isfinite(found.log_ratio):
        return Evidence.withheld(
            "no proposal fell where the posterior has a density", "Use {tempering}."
        )
    influence = found.upper_influence.reshape(1, num_chains, -1)
    ess = influence.var() / variance_of_mean(influence)[0]
    count = np.fmin(found.effective_count, ess)
    outweighing = of_proposals[of_proposals > of_chains.max()]
    missed = np.exp(outweighing - found.log_ratio).sum() / len(of_proposals)
    if count < _LEAST_EFFECTIVE_TERMS:
        return Evidence.withheld(
            f"it would rest on about {count:.0f} effective draws, because the fitted "
            "proposal overlaps the posterior poorly or the chains mix slowly",
            "Raise {num_samples}, or use {tempering}.",
        )
    if missed > _MISSED_MASS:
        return Evidence.withheld(
            "its weights have a heavy tail: some proposals found much posterior mass where "
            "the chains did not go",
            "Use {tempering}.",
        )
    return None
