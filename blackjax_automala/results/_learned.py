"""The learned change of variables, in words and in the user's names."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..transforms._conditional import Conditional
from ..transforms._sequence import Change
from ..transforms._shrinkage import Shrinkage
from ..transforms._tails import Tails
from ._names import Naming, listed

# A parent that changes a log scale by less than this, over its range, is left unsaid.
_LEAST_EFFECT = 0.02


def describe_change(change: Change, naming: Naming) -> Iterator[str]:
    names = naming.coordinates(np.arange(naming.layout.size)) if change else []
    for part in change[::-1]:
        if isinstance(part, Tails):
            for group in _by_variable(np.flatnonzero(part.power > 0), names):
                yield (
                    f"Warm-up reshaped the tails of {_members(group, names)}: tail power "
                    f"{_span(part.power[group])}, skew {_span(part.skew[group])}."
                )
        elif isinstance(part, Conditional):
            yield from _describe_conditional(part, names)
        elif isinstance(part, Shrinkage):
            for group in _by_variable(np.flatnonzero(part.floor > 0), names):
                parents = [
                    _members(sorted(set(row[group])), names)
                    for row, slopes in zip(part.parents, part.slopes, strict=True)
                    if slopes[group].any()
                ]
                scales = " and by ".join(parents)
                yield f"Warm-up sampled {_members(group, names)} rescaled by {scales}."
        else:
            groups = _by_variable(np.flatnonzero(part.is_child), names)  # type: ignore[attr-defined]
            yield f"Warm-up rescaled {listed([_members(x, names) for x in groups])}."


def _describe_conditional(part: Conditional, names: list[str]) -> Iterator[str]:
    """Describe each variable at the centre of its parents."""
    parents, powers = part.used_parents, part.powers()
    ranges = 1 / np.abs(part.weights[: len(parents)]).mean(
        axis=1, where=part.biases != 0
    )
    others = []
    for group in _by_variable(np.flatnonzero(part.depths), names):
        effects = np.abs(powers[:, group]).mean(axis=1) * ranges
        clauses = [
            f"{names[parents[index]]} (power {_span(powers[index, group])})"
            for index in np.argsort(-effects)
            if effects[index] > max(_LEAST_EFFECT, effects.max() / 3)
        ]
        if clauses and (len(group) > 2 or len(names) <= 3):
            yield f"Warm-up sampled {_members(group, names)} rescaled by {listed(clauses)}."
        else:
            others.append(_members(group, names))
    if others:
        given = listed([names[index] for index in parents])
        yield f"Warm-up let the centre and scale of {listed(others)} follow {given}."


def _by_variable(indices: np.ndarray, names: list[str]) -> list[list[int]]:
    groups = defaultdict(list)
    for index in indices:
        groups[names[index].partition("[")[0]].append(int(index))
    return list(groups.values())


def _members(group: list[int], names: list[str]) -> str:
    if len(group) <= 2:
        return " and ".join(names[index] for index in group)
    return f"{len(group)} elements of {names[group[0]].partition('[')[0]}"


def _span(values: Any) -> str:
    low, high = (
        f"{value + 0:.2f}" for value in np.round([values.min(), values.max()], 2)
    )
    return low if low == high else f"{low} to {high}"
