"""Reasons not to trust a run, each with the parameter concerned and a remedy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._arrays import PyTree
from .._finding import Finding, Kind
from ._diagnostics import MIN_DRAWS, diagnose
from ._names import Naming, as_elements, listed

_ESS_PER_CHAIN = 100
_ENOUGH_ESS = 400
_FALSE_ALARM_RATE = 0.01
_MIN_REVERSIBILITY = 0.3


class Extremes(NamedTuple):
    """The least bulk ESS and the highest R-hat, and the elements that have them."""

    ess: float
    slowest: str
    rhat: float
    most_split: str
    has_short_tail: bool = False  # some tail ESS is low enough for a warning


class _Element(NamedTuple):
    name: str
    rhat: float
    ess: float


def extremes(tree: PyTree, naming: Naming) -> Extremes:
    """Examine every element in full. One that never varies has nothing to estimate."""
    ess, rhat = (np.inf, ""), (0.0, "")
    has_short_tail = False
    for name, leaf in naming.checked(tree).items():
        if leaf.shape[1] < MIN_DRAWS:
            return Extremes(0, name, np.inf, name)
        rhats, bulks, tails = diagnose(as_elements(leaf).real)
        has_short_tail |= bool(np.any(tails < _needed_ess(len(leaf))))
        if not np.isnan(bulks).all():
            low, high = np.nanargmin(bulks), np.nanargmax(rhats)
            ess = min(ess, (bulks[low], naming.element(name, leaf, low)))
            rhat = max(rhat, (rhats[high], naming.element(name, leaf, high)))
    return Extremes(*ess, *rhat, has_short_tail)


def find_problems(
    tree: PyTree,
    naming: Naming,
    statistics: dict[str, np.ndarray],
    is_partial: bool = False,
) -> list[str]:
    """If the draws hold only part of the parameters, the log density is checked too."""
    num_chains, length = statistics["logdensity"].shape
    draws, suspect = naming.checked(tree), "the model"
    problems = list(_not_finite(draws, naming))
    examined = (
        draws | {"the log density": statistics["logdensity"]} if is_partial else draws
    )
    if length < MIN_DRAWS:
        cause = f"{length} draws are too few to check."
        problems.append(Finding(Kind.TOO_FEW_DRAWS, cause, "Raise {num_samples}."))
    elif elements := list(_examine(examined, naming)):
        suspect = min(elements, key=lambda element: element.ess).name
        num_elements = sum(leaf[0, 0].size for leaf in draws.values())
        problems += _mixing_problems(elements, num_chains, num_elements)
    problems += _frozen_chains(draws, statistics)
    problems += _search_problems(statistics, suspect)
    return problems


def _needed_ess(num_chains: int) -> int:
    return min(_ENOUGH_ESS, _ESS_PER_CHAIN * num_chains)


def _examine(draws: dict[str, np.ndarray], naming: Naming) -> Iterator[_Element]:
    """Check every element, and give the worst few of each variable."""
    for name, leaf in draws.items():
        values = as_elements(leaf)
        for part in (values.real, values.imag) if leaf.dtype.kind == "c" else (values,):
            rhats, bulks, tails = diagnose(part)
            sizes = np.minimum(bulks, tails)
            for index in np.union1d(np.argsort(sizes)[:4], np.argsort(-rhats)[:4]):
                if not np.isnan(sizes[index]):
                    element = naming.element(name, leaf, index)
                    yield _Element(element, rhats[index], sizes[index])


def _not_finite(draws: dict[str, np.ndarray], naming: Naming) -> Iterator[str]:
    found = []
    for name, leaf in draws.items():
        shares = np.isnan(as_elements(leaf)).mean(axis=(0, 1))
        for index in np.flatnonzero(shares)[:4]:
            found.append(f"{naming.element(name, leaf, index)} ({shares[index]:.2%})")
    if found:
        yield (
            f"Some draws are NaN for {listed(found)}, which therefore have no R-hat or "
            "ESS. Check what computes them from the parameters."
        )


def _mixing_problems(
    elements: list[_Element], num_chains: int, num_elements: int
) -> Iterator[str]:
    # R-hat is 1.01 on average at 100 effective draws a chain. The limit is what such a
    # run would rarely exceed by chance in any of its elements.
    degrees = 2 * num_chains - 1
    limit = 1 + 0.01 * chdtri(degrees, _FALSE_ALARM_RATE / num_elements) / degrees
    by_rhat = sorted(elements, key=lambda element: -element.rhat)
    if high := [f"{e.name} ({e.rhat:.3f})" for e in by_rhat if e.rhat > limit]:
        yield Finding(
            Kind.HIGH_RHAT,
            f"R-hat is high for {listed(high)}: the chains disagree.",
            "Raise {num_warmup} "
            "and {num_samples}. If it persists, look for separated modes, which "
            "{tempering} can cross.",
        )
    needed = _needed_ess(num_chains)
    by_ess = sorted(elements, key=lambda element: element.ess)
    if low := [f"{e.name} ({e.ess:.0f})" for e in by_ess if e.ess < needed]:
        yield Finding(
            Kind.LOW_ESS,
            f"The effective sample size (ESS) is below {needed} for {listed(low)}.",
            "Raise {num_samples} or {thinning} "
            f"about {np.ceil(2 * needed / by_ess[0].ess):.0f} "
            "times, or reparameterise.",
        )


def _frozen_chains(
    draws: dict[str, np.ndarray], statistics: dict[str, np.ndarray]
) -> Iterator[str]:
    has_moved = statistics["num_accepted"] > 0
    num_chains, length = has_moved.shape
    stall = max(MIN_DRAWS * 4, length // 4)
    frozen = [
        str(chain)
        for chain in range(num_chains)
        if np.diff(np.flatnonzero(np.r_[True, has_moved[chain], True])).max()
        > min(stall, max(length, MIN_DRAWS))
    ]
    if frozen:
        yield (
            f"Chain {listed(frozen)} is frozen: {listed(list(draws))} did not move for "
            "much of the run. Check the log density and its gradient where it stands, "
            "start elsewhere, or raise num_warmup."
        )


def _search_problems(statistics: dict[str, np.ndarray], suspect: str) -> Iterator[str]:
    refused = statistics["num_irreversible"].sum(axis=1, dtype=np.float64)
    checked = refused + statistics["num_accepted"].sum(axis=1, dtype=np.float64)
    rates = np.where(checked >= 20, 1 - refused / np.maximum(checked, 1), 1)
    if rates.min() < _MIN_REVERSIBILITY:
        yield (
            f"The reversibility rate is {rates.min():.2f} in chain {rates.argmin()}: the "
            "step size that fits changes within one move. Raise num_warmup, or smooth "
            f"or reparameterise {suspect}, which mixes slowest."
        )
    if count := int(statistics["num_exhausted"].sum(dtype=np.float64)):
        yield (
            f"The step-size search was exhausted in {count} transitions: the density is "
            f"flat or has a jump. Give every parameter a proper prior, and check {suspect}."
        )
