"""Find what makes the precision of a field dense, though its graph is sparse.

A constraint on a sum adds the same amount to the gradient of each of its elements. A model
whose parameters are the steps of a walk, or contrasts, is sparse only in another basis.
"""

import numpy as np

from ...engine.maps._rows import forward
from ...transforms._basis import Basis
from .._probes import Probes
from ._sparsity import MOVES, is_response

_BASES = Basis.of_helmert_contrasts, Basis.of_walk, Basis.of_second_order_walk
_SHORTEST = 16  # a shorter vector may as well be dense
_NUM_STARTS = 8  # from which sums are sought, beside the middle of each variable


def find_basis(
    probes: Probes, x: np.ndarray, scale: np.ndarray, among: np.ndarray
) -> Basis | None:
    """For each variable that is dense as it is written, take the basis that is sparsest."""
    gradient, parts = probes(x)[1], []

    def count_responses(change: tuple[Basis, ...], members: np.ndarray) -> int:
        move, offset = np.zeros(len(x)), len(members) // 8
        move[members[[offset, -offset]]] = 1, -1
        move, _, pullback = forward(change, move)
        move *= MOVES[0] / np.abs(move / scale).max()
        response = pullback(probes(x + move)[1] - gradient)[members]
        response -= np.median(response)
        return int(
            np.sum(np.abs(response) > probes.precision**0.5 * np.abs(response).max())
        )

    for members in _long_variables(probes, among):
        if (count := count_responses((), members)) > len(members) / 2:
            bases = [make(members, len(x)) for make in _BASES]
            counts = [count_responses((basis,), members) for basis in bases]
            if min(counts) < count / 2:
                parts.append(bases[np.argmin(counts)])
    return Basis.joined(*parts) if parts else None


def in_basis(basis: Basis, probes: Probes) -> Probes:
    """The constant Jacobian is left out."""

    def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, _, pullback = forward((basis,), rows)
        values, gradients = probes(x)
        return values, pullback(gradients)

    return Probes(evaluate, probes.variables, probes.precision)


def find_sums(
    probes: Probes, x: np.ndarray, scale: np.ndarray, among: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Give the elements of each sum, and the coordinates at their ends that are in doubt.

    A sum is a run of neighbours in the position, most of which respond alike to one of
    them.
    """
    variables, labels = _long_variables(probes, among), probes.variables.labels
    starts = [each[len(each) // 2] for each in variables]
    if not variables:
        return [], among[:0]
    starts += list(among[np.linspace(0, len(among), _NUM_STARTS + 2)[1:-1].astype(int)])
    gradient, index = probes(x)[1], np.arange(len(x))
    is_free, sums, doubtful = np.isin(index, np.concatenate(variables)), [], [among[:0]]
    for start in starts:
        if is_free[start : start + 2].sum() < 2:
            continue
        # Under a reflection, as in `ZeroSumNormal`, only a move that keeps the sum shows
        # it.
        moves = np.zeros((2, len(x)))
        moves[:, start : start + 2] = (
            MOVES[0] * scale[start] * np.array([[1, -1], [1, 0]])
        )
        is_open = is_free & (labels == labels[start])
        for response in probes(x + moves)[1] - gradient:
            gaps = np.flatnonzero(~(is_response(response * scale, probes) & is_open))
            first = gaps[gaps <= start].max(initial=-1) + 1
            run = index[first : gaps[gaps >= start].min(initial=len(x))]
            if len(run) < _SHORTEST:
                continue
            differences = (response[run] - np.median(response[run])) * scale[run]
            if is_response(differences, probes).mean() < 0.5:
                is_free[run] = False
                is_whole = len(run) == probes.variables.sizes[start]
                sums.append(run if is_whole else run[1:-1])
                doubtful.append(run[:0] if is_whole else run[[0, -1]])
                break
    return sums, np.concatenate(doubtful)


def _long_variables(probes: Probes, among: np.ndarray) -> list[np.ndarray]:
    labels = probes.variables.labels[among]
    return [
        among[labels == i] for i in np.flatnonzero(np.bincount(labels) >= _SHORTEST)
    ]
