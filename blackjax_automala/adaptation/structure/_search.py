"""Fit each kind of transform, and keep the sequence that scores best on held-out draws."""

import contextlib
from typing import NamedTuple

import numpy as np

from ...transforms._conditional import Conditional
from ...transforms._sequence import Change
from ...transforms._tails import Tails
from .. import _metric
from .._history import Draws, pulled
from .._probes import OverBudget, Probes
from .._score import MARGIN, is_better, price, score
from ._conditional import Found, Fresh, find_conditional
from ._parents import choose_parents
from ._shrinkage import find_shrinkage
from ._tails import find_tails, with_far_rows

_MAX_ROWS, _MAX_VALUES, _LEAST_ROWS = 300, 2 * 10**5, 96
_MAX_ATTEMPTS = 4
_SOLVED = 0.7  # a score that leaves too little to try a rougher map


class Outcome(NamedTuple):
    change: Change  # the old one itself, unless another is better
    gain: float = 0.0  # in the score
    fresh: Fresh | None = (
        None  # if the new one is on trial, until new draws can judge it
    )


def improve(change: Change, draws: Draws, probes: Probes, attempt: int) -> Outcome:
    size = draws.positions.shape[1]
    draws = draws.at_most(np.clip(_MAX_VALUES // size, _LEAST_ROWS, _MAX_ROWS))
    with contextlib.suppress(OverBudget):
        draws = with_far_rows(change, draws, probes)
    plain = _misfit(draws)
    current = _misfit(pulled(change, draws)) if change else plain
    old = score(current)
    kept = tuple(part for part in change if not isinstance(part, Tails))
    candidates: list[Change] = [kept, ()] if kept else [()]
    # If no one axis is off, what is left is spread over all, and new probes would leave it.
    is_open = not kept or is_better(0, np.log(current.max()))
    with contextlib.suppress(OverBudget, np.linalg.LinAlgError):
        if is_open and (found := _new_conditional(old, draws, plain, probes, attempt)):
            if found.fresh is not None:
                return Outcome((found.part,), np.inf, found.fresh)
            candidates.append((found.part,))
    mapped = [pulled(candidate, draws) for candidate in candidates]
    misfits = [
        _misfit(rows) if each else plain
        for each, rows in zip(candidates, mapped, strict=True)
    ]
    is_unsolved = min(map(score, misfits)) > _SOLVED and (
        attempt < _MAX_ATTEMPTS or kept
    )
    has_conditional = any(isinstance(part, Conditional) for part in kept)
    if (
        is_unsolved
        and not has_conditional
        and (part := find_shrinkage(draws, probes.variables))
    ):
        candidates.append((part,))
        mapped.append(pulled((part,), draws))
        misfits.append(_misfit(mapped[-1]))
    scores = [
        score(x) + _price(each, size)
        for each, x in zip(candidates, misfits, strict=True)
    ]
    index = int(np.argmin(scores))
    best, new = candidates[index], score(misfits[index])
    if (tails := find_tails(mapped[index], misfits[index])) is not None:
        with_tails = score(_misfit(pulled((tails,), mapped[index])))
        if with_tails < new:
            best, new = (tails, *best), with_tails
    # Other tails cost no time, and so need no margin.
    is_retuned = index == 0 and bool(change) and new < old
    extra = _price(best, size) - _price(change, size)
    is_worthwhile = is_better(new + extra, old) and (
        bool(change) or is_better(MARGIN, old)
    )
    return Outcome(best, old - new) if is_retuned or is_worthwhile else Outcome(change)


def _price(change: Change, size: int) -> float:
    parts = [part for part in change if isinstance(part, Conditional)]
    return price(
        sum(int(np.count_nonzero(part.outputs[0, 2 * size :])) for part in parts), size
    )


def _new_conditional(
    old: float,
    draws: Draws,
    misfit: np.ndarray,
    probes: Probes,
    attempt: int,
) -> Found | None:
    """Probes do not depend on how well the chains mix, so they are seldom repeated."""
    if (
        attempt >= _MAX_ATTEMPTS
        or draws.positions.shape[1] < 2
        or old < 2 * MARGIN * (1 + attempt)
    ):
        return None
    rng = np.random.default_rng(attempt)
    parents = choose_parents(probes, draws, misfit, rng)
    if not parents.size:
        return None
    return find_conditional(probes, draws, parents, old, rng)


def _misfit(draws: Draws) -> np.ndarray:
    if not (np.isfinite(draws.positions).all() and np.isfinite(draws.gradients).all()):
        return np.full(draws.positions.shape[1], np.inf)
    return _metric.fit(draws, np.ones(draws.positions.shape[1])).misfit
