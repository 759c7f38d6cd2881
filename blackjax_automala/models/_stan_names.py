"""From BridgeStan's flat names to variables, their shapes and their elements."""

import re
from typing import Any

import numpy as np


def columns_of(names: list[str]) -> dict[str, np.ndarray]:
    """Give each variable's columns, in its declared shape.

    A name such as `a.2:1.3` is `a[2].1[3]`. A complex number has a last axis of 2.
    """
    entries: dict[str, dict[tuple, int]] = {}
    for column, name in enumerate(names):
        parts = re.findall(r"\.(\w+)", name)
        index = tuple(int({"real": 1, "imag": 2}.get(x, x)) - 1 for x in parts)
        entries.setdefault(variable_of(name), {})[index] = column
    found = {}
    for name, places in entries.items():
        found[name] = np.zeros(
            [1 + max(axis) for axis in zip(*places, strict=True)], int
        )
        for index, column in places.items():
            found[name][index] = column
    return found


def variable_of(name: str) -> str:
    return ".".join([re.split("[.:]", name)[0], *re.findall(r":(\d+)", name)])


def coordinate_names(
    bridged: Any, owners: np.ndarray, parameters: dict[str, np.ndarray]
) -> list[str]:
    """Name each unconstrained coordinate after the element that it stands for.

    BridgeStan's own names are in another order than the coordinates of an array.
    """
    names = [""] * len(owners)
    for name, columns in parameters.items():
        own = np.flatnonzero(owners == name)
        places = np.arange(len(own))
        if columns.ndim > 1:
            places = _sources(bridged, own, columns.ravel())
        if np.array_equal(np.sort(places), np.arange(len(own))):
            for place, index in zip(places, np.ndindex(columns.shape), strict=False):
                label = ",".join(str(i + 1) for i in index)
                names[own[place]] = f"{name}[{label}]" if label else name
        else:
            for number, coordinate in enumerate(own, 1):
                names[coordinate] = f"{name}[coordinate {number}]"
    return names


def _sources(bridged: Any, own: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Which of the coordinates `own` moves each column, one binary digit a call."""
    base, sources = np.full(bridged.param_unc_num(), 0.3), np.zeros(len(columns), int)
    try:
        before = bridged.param_constrain(base)[columns]
        for digit in range(len(own).bit_length()):
            moved = base.copy()
            moved[own] += 0.1 * (np.arange(len(own)) >> digit & 1)
            sources += (bridged.param_constrain(moved)[columns] != before) << digit
    except RuntimeError:
        return np.array([-1])
    return sources
