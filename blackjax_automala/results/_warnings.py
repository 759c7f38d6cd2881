"""Reasons not to trust a run, each with the parameter concerned and a remedy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..mcmc._arrays import PyTree
from ._diagnostics import MIN_DRAWS, diagnose, screen
from ._names import Naming, as_elements, listed, named_leaves

_ESS_PER_CHAIN = 100
_ENOUGH_ESS = 400
_FALSE_ALARM_RATE = 0.01
_MIN_REVERSIBILITY = 0.3
_MAX_ENERGY_RESOLUTION = 0.05
# A larger run is thinned and screened, and only its suspects get the rank-based
# diagnostics. Thinning to this length hardly changes an ESS low enough to warn of.
_MAX_VALUES_IN_FULL = 200_000
_THINNED_LENGTH = 500
_SUSPECT_VALUES = 2**16
_NUM_SUSPECTS = (2, 16)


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
    for name, leaf in named_leaves(tree).items():
        if leaf.shape[1] < MIN_DRAWS:
            return Extremes(0, name, np.inf, name)
        values = as_elements(leaf).real
        width = 1 + _MAX_VALUES_IN_FULL // (leaf.shape[0] * leaf.shape[1])
        for first in range(0, values.shape[2], width):
            rhats, bulks, tails = diagnose(values[..., first : first + width])
            has_short_tail |= bool(
                np.any(tails < min(_ENOUGH_ESS, _ESS_PER_CHAIN * len(leaf)))
            )
            if not np.isnan(bulks).all():
                low, high = np.nanargmin(bulks), np.nanargmax(rhats)
                ess = min(ess, (bulks[low], naming.element(name, leaf, first + low)))
                rhat = max(
                    rhat, (rhats[high], naming.element(name, leaf, first + high))
                )
    return Extremes(*ess, *rhat, has_short_tail)


def find_problems(
    tree: PyTree, naming: Naming, statistics: dict[str, np.ndarray], dtype: np.dtype
) -> list[str]:
    """`dtype` is the narrower of the position's and the log density's."""
    num_chains, length = statistics["logdensity"].shape
    draws, problems, suspect = named_leaves(tree), [], "the model"
    if length < MIN_DRAWS:
        problems.append(f"{length} draws are too few to check. Raise num_samples.")
    elif elements := list(_examine(draws, naming)):
        suspect = min(elements, key=lambda element: element.ess).name
        num_elements = sum(leaf[0, 0].size for leaf in draws.values())
        problems += _mixing_problems(elements, num_chains, num_elements)
    problems += _frozen_chains(draws, statistics)
    problems += _search_problems(statistics, suspect)

    magnitude = np.median(np.abs(statistics["logdensity"][:, :: 1 + length // 1000]))
    resolution = float(np.spacing(dtype.type(magnitude)))
    if resolution > _MAX_ENERGY_RESOLUTION:
        remedy = "Drop its constant terms"
        if dtype != np.float64:
            remedy += ", or use float64: jax.config.update('jax_enable_x64', True)"
        problems.append(
            f"The log density has magnitude {magnitude:.3g}, where {dtype} resolves "
            f"energy differences only to {resolution:.2g}. This biases every "
            f"parameter. {remedy}."
        )
    return problems


def _needed_ess(num_chains: int) -> int:
    return min(_ENOUGH_ESS, _ESS_PER_CHAIN * num_chains)


def _examine(draws: dict[str, np.ndarray], naming: Naming) -> Iterator[_Element]:
    is_small = sum(leaf.size for leaf in draws.values()) <= _MAX_VALUES_IN_FULL
    for name, leaf in draws.items():
        if not leaf.size or leaf.dtype.kind == "c":
            continue
        values = as_elements(leaf)
        chosen = np.arange(values.shape[2])
        if not is_small:
            length = max(_THINNED_LENGTH, 10 * _ENOUGH_ESS // len(leaf))
            values = values[:, :: max(1, values.shape[1] // length)]
            rough = screen(values)
            count = np.clip(_SUSPECT_VALUES // values[..., 0].size, *_NUM_SUSPECTS)
            chosen = np.argsort(rough)[:count]
            chosen = chosen[rough[chosen] < 4 * _ESS_PER_CHAIN * len(leaf)]
        if not chosen.size:
            continue
        rhats, bulks, tails = diagnose(values[:, :, chosen])
        for index, rhat, ess in zip(chosen, rhats, np.fmin(bulks, tails), strict=True):
            if not np.isnan(ess):
                yield _Element(naming.element(name, leaf, index), rhat, ess)


def _mixing_problems(
    elements: list[_Element], num_chains: int, num_elements: int
) -> Iterator[str]:
    # R-hat is 1.01 on average at 100 effective draws a chain. The limit is what such a
    # run would rarely exceed by chance in any of its elements.
    degrees = 2 * num_chains - 1
    limit = 1 + 0.01 * chdtri(degrees, _FALSE_ALARM_RATE / num_elements) / degrees
    by_rhat = sorted(elements, key=lambda element: -element.rhat)
    if high := [f"{e.name} ({e.rhat:.3f})" for e in by_rhat if e.rhat > limit]:
        yield (
            f"R-hat is high for {listed(high)}: the chains disagree. Raise num_warmup "
            "and num_samples. If it persists, look for separated modes, which "
            "sample_tempered can cross."
        )
    needed = _needed_ess(num_chains)
    by_ess = sorted(elements, key=lambda element: element.ess)
    if low := [f"{e.name} ({e.ess:.0f})" for e in by_ess if e.ess < needed]:
        yield (
            f"The effective sample size (ESS) is below {needed} for {listed(low)}. Raise "
            f"num_samples or thinning about {np.ceil(2 * needed / by_ess[0].ess):.0f} "
            "times, or reparameterise."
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
