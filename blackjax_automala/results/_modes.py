"""Tell chains that stand in separate modes from chains that only mix slowly."""

from typing import NamedTuple

import numpy as np

from .._finding import Finding, Kind
from ._convergence import LOG_DENSITY, Convergence
from ._diagnostics import diagnose
from ._names import Naming, as_elements, listed

# Below this R-hat, the chains overlap too much to be in separate modes.
_LEAST_RHAT = 1.1
# Two chains are apart if their medians differ by this many of their own deviations, and
# by this many standard errors.
_LEAST_GAP, _LEAST_Z = 2.0, 10.0
# A chain with a lower ESS of its own may still be drifting.
_LEAST_OWN_ESS = 10.0
# Mirror images agree within this share of the distance between the modes.
_MIRROR_TOLERANCE = 0.15
_MAX_ELEMENTS = 64
# Two levels of the log density are this many deviations apart, and each holds this share
# of the draws, while fewer lie in the middle third between them.
_LEVEL_GAP, _LEVEL_SHARE = 6.0, 0.03
# The ESS is about the number of crossings. With fewer, no affordable run converges.
_FEW_CROSSINGS = 12


class _Split(NamedTuple):
    """An element in which the chains fall into groups."""

    name: str
    variable: str
    gap: float  # the widest between groups, in deviations within a chain
    centres: np.ndarray  # of each chain, as `groups`
    groups: np.ndarray


def separate_modes(
    leaves: dict[str, np.ndarray],
    logdensity: np.ndarray,
    naming: Naming,
    convergence: Convergence,
) -> Finding | None:
    """Each chain mixes well by itself, and yet they do not meet."""
    high = [e for e in convergence.elements if e.rhat > _LEAST_RHAT]
    if not high or len(logdensity) < 2:
        return None
    variables = {element.variable for element in high}
    candidates = {name: leaf for name, leaf in leaves.items() if name in variables}
    with np.errstate(all="ignore"):
        splits = [
            split
            for name, leaf in candidates.items()
            for split in _splits(name, leaf, naming)
        ]
        # A spike and its surroundings share their centre, but not their height.
        splits = splits or _splits(LOG_DENSITY, logdensity, naming)
    if not splits:
        return _rare_crossings(logdensity, convergence)
    splits.sort(key=lambda split: -split.gap)
    labels = np.array([split.groups for split in splits]).T
    _, firsts, group_of = np.unique(labels, True, True, axis=0)
    groups = [np.flatnonzero(group_of == group) for group in np.argsort(firsts)]
    centres = np.array([[split.centres[g].mean() for split in splits] for g in groups])

    # Two elements may be needed to tell three groups apart.
    shown = [0, *np.flatnonzero([len(set(s.groups)) > 1 for s in splits[1:2]]) + 1]
    places = [
        f"{_chains(group)} at "
        + " and ".join(f"{splits[i].name} = {row[i]:.3g}" for i in shown)
        for group, row in zip(groups[:4], centres, strict=False)
    ]
    cause = (
        f"R-hat is high for {listed([split.name for split in splits])}: the chains are in "
        f"separate modes, which a longer run would not join, with {'; '.join(places)}"
        f"{'; and others elsewhere' if len(groups) > 4 else ''}."
    )
    symmetry, remedy = _symmetry(splits, centres)
    return Finding(Kind.SEPARATE_MODES, f"{cause} {symmetry}", remedy)


def _rare_crossings(logdensity: np.ndarray, convergence: Convergence) -> Finding | None:
    """Chains may also jump, a few times in a run, between modes of different height."""
    low, high = np.quantile(logdensity, [_LEVEL_SHARE, 1 - _LEVEL_SHARE])
    is_high = logdensity > (low + high) / 2
    if is_high.all() or not is_high.any():
        return None
    levels = [
        np.quantile(logdensity[x], [0.16, 0.5, 0.84]) for x in (~is_high, is_high)
    ]
    lower, centres, upper = np.transpose(levels)
    gap = centres[1] - centres[0]
    places = (logdensity - centres[0]) / gap
    is_between = np.abs(places - 1 / 2) < 1 / 6
    if (
        gap < _LEVEL_GAP * np.mean(upper - lower) / 2
        or is_between.mean() > _LEVEL_SHARE
    ):
        return None
    rare = is_high if is_high.mean() < 0.5 else ~is_high
    crossings = [
        np.diff(1 * row[~out]) for row, out in zip(rare, is_between, strict=True)
    ]
    count = sum(map(np.count_nonzero, crossings))
    # A chain that only leaves the rarer level may have been slow to warm up.
    if count > _FEW_CROSSINGS or not any(np.any(each > 0) for each in crossings):
        return None
    return Finding(
        Kind.SEPARATE_MODES,
        f"R-hat is high for {convergence.most_split}: there are separate modes, with log "
        f"densities near {centres[0]:.0f} and {centres[1]:.0f}. The rarer was seen by "
        f"{_chains(np.flatnonzero(rare.any(axis=1)))}, and the chains crossed only "
        f"{'once' if count == 1 else f'{count} times'}, too seldom to weigh them.",
        "Use {tempering}, or a prior that rules one of them out.",
    )


def _splits(name: str, leaf: np.ndarray, naming: Naming) -> list[_Split]:
    values = np.asarray(as_elements(leaf).real, np.float64)
    low, centres, high = np.quantile(values, [0.16, 0.5, 0.84], axis=1)
    spreads = (high - low) / 2
    ratios = np.nan_to_num(np.ptp(centres, axis=0) / spreads.mean(axis=0))
    chosen = np.argsort(-ratios)[:_MAX_ELEMENTS]
    chosen = np.sort(chosen[ratios[chosen] > _LEAST_GAP / 2])
    # Each chain is diagnosed as an element of its own.
    alone = np.moveaxis(values[..., chosen], 0, 1).reshape(1, values.shape[1], -1)
    own_ess = np.nan_to_num(diagnose(alone).ess_bulk).reshape(len(values), -1)
    splits = []
    for index, ess in zip(chosen, own_ess.T, strict=True):
        if np.quantile(ess, 0.1, method="lower") < _LEAST_OWN_ESS:
            continue
        order = np.argsort(centres[:, index])
        centre, spread = centres[order, index], spreads[order, index]
        errors = spread / np.sqrt(ess[order])
        gaps = np.diff(centre) / ((spread[1:] + spread[:-1]) / 2)
        is_certain = np.diff(centre) > _LEAST_Z * np.hypot(errors[1:], errors[:-1])
        if (is_cut := is_certain & (gaps > _LEAST_GAP)).any():
            groups = np.append(0, np.cumsum(is_cut))[np.argsort(order)]
            element, gap = naming.element(name, leaf, index), gaps[is_cut].max()
            splits.append(_Split(element, name, gap, centres[:, index], groups))
    return splits


def _symmetry(splits: list[_Split], centres: np.ndarray) -> tuple[str, str]:
    """What the modes look like, and the remedy. `centres` has a row for each group."""
    tolerance = _MIRROR_TOLERANCE * np.ptp(centres, axis=0)
    is_flipped = np.ptp(np.abs(centres), axis=0) < tolerance
    variables = np.array([split.variable for split in splits])
    # The labels are the elements of one variable, or else scalars such as mu1 and mu2.
    sets = [np.flatnonzero(variables == variable) for variable in np.unique(variables)]
    scalars = [members[0] for members in sets if len(members) == 1]
    sets += [np.array([a, b]) for a in scalars for b in scalars if a < b]
    is_swapped = any(
        len(members) > 1
        and np.ptp(np.sort(centres[:, members]), axis=0).max()
        < tolerance[members].min()
        for members in sets
    )
    # Many values that change sign also resemble each other's by chance.
    if is_swapped and not (is_flipped.all() and len(splits) > 2):
        return (
            f"They look like swapped labels{' or signs' if is_flipped.all() else ''}.",
            "Put the components in order with a constraint, or report only what does not "
            "depend on the labels.",
        )
    if is_flipped.mean() > 0.5:
        return (
            "They look like swapped signs.",
            "Constrain one of these to be positive, or report only what does not depend "
            "on the sign.",
        )
    return (
        "The share of chains in a mode says nothing of its mass.",
        "Use {tempering}, which crosses between modes and weighs them.",
    )


def _chains(group: np.ndarray) -> str:
    return f"chain{'s' if len(group) > 1 else ''} {listed(list(map(str, group)))}"
