"""The learned change of variables, in words and in the user's names."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..mcmc._reparameterization import Layer, from_table, layer_at, springs_at
from ._names import Naming, listed

# Smaller effects, in a child's deviations for each of a parent's, are left unsaid.
_LEAST_EFFECT = 0.02


def describe_change(table: np.ndarray | None, naming: Naming) -> Iterator[str]:
    if table is None:
        return
    change = from_table(np.asarray(table, np.float64))
    names = naming.coordinates(np.arange(len(table)))
    variables = [name.partition("[")[0] for name in names]
    for index in range(change.num_layers):
        yield from _describe_layer(layer_at(change, index), names, variables)
    tails = change.tails
    for group in _grouped(np.flatnonzero(tails.power > 0), variables).values():
        yield (
            f"Warm-up reshaped the tails of {_members(group, names, variables)}: "
            f"tail power {_span(tails.power[group])}, skew {_span(tails.skew[group])}."
        )


def _describe_layer(
    layer: Layer, names: list[str], variables: list[str]
) -> Iterator[str]:
    """Describe each child at the centre of its parents."""
    springs = springs_at(layer, np.zeros(layer.parents.shape))
    prior, _, data = springs.weights
    powers = -(prior * layer.slopes[0] + data * layer.slopes[1]) / 2
    shifts = np.einsum("sc,spc->pc", np.array(springs.weights), layer.means[:, :-1])
    shifts[0] = np.abs(shifts[0]) + np.abs(layer.bend) * layer.unit[layer.parents[0]]
    units = layer.unit[layer.parents]
    scales = np.abs(powers) * units[:2] > _LEAST_EFFECT / 20
    moves = np.abs(shifts) * units > _LEAST_EFFECT
    for group in _grouped(np.flatnonzero(layer.is_child), variables).values():
        parents, parts = layer.parents[:, group], []
        by_scale, strengths = (
            parents[:2][scales[:, group]],
            powers[:, group][scales[:, group]],
        )
        for members in _grouped(np.unique(by_scale), variables).values():
            span = _span(strengths[np.isin(by_scale, members)])
            parts.append(
                f"rescaled by {_members(members, names, variables)} (power {span})"
            )
        if (by_mean := np.unique(parents[moves[:, group]])).size:
            parts.append(f"shifted by {listed([names[i] for i in by_mean[:4]])}")
        if parts:
            yield f"Warm-up sampled {_members(group, names, variables)} {', '.join(parts)}."


def _grouped(indices: np.ndarray, variables: list[str]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for index in indices:
        groups[variables[index]].append(int(index))
    return groups


def _members(group: list[int], names: list[str], variables: list[str]) -> str:
    if len(group) <= 2:
        return " and ".join(names[index] for index in group)
    return f"{len(group)} elements of {variables[group[0]]}"


def _span(values: np.ndarray) -> str:
    low, high = (
        f"{value + 0:.2f}" for value in np.round([values.min(), values.max()], 2)
    )
    return low if low == high else f"{low} to {high}"
