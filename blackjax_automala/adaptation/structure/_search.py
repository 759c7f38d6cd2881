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
from .._score import MARGIN, is_better, score
from ._conditional import Found, Fresh, find_conditional
from ._parents import choose_parents
from ._shrinkage import find_shrinkage
from ._tails import find_tails

_MAX_ROWS, _MAX_VALUES, _LEAST_ROWS = 300, 2 * 10**5, 96


class Outcome(NamedTuple):
    change: Change  # the old one itself, unless another is better
    gain: float = 0.0  # in the score
    fresh: Fresh | None = None  # if the new one is on trial, until new draws can judge it


def improve(
    change: Change, draws: Draws, probes: Probes, attempt: int
) -> Outcome:
    size = draws.positions.shape[1]
    draws = draws.at_most(np.clip(_MAX_VALUES // size, _LEAST_ROWS, _MAX_ROWS))
    plain = _misfit(draws)
    old = score(_misfit(pulled(change, draws)) if change else plain)
    kept = tuple(part for part in change if not isinstance(part, Tails))
    candidates: list[Change] = [kept, ()] if kept else [()]
    if (shrinkage := find_shrinkage(draws)) is not None:
        candidates.append((shrinkage,))
    with contextlib.suppress(OverBudget):
        if found := _new_conditional(kept, old, draws, plain, probes, attempt):
            if found.fresh is not None:
                return Outcome((found.part,), np.inf, found.fresh)
            candidates.append((found.part,))

    mapped = [pulled(candidate, draws) for candidate in candidates]
    misfits = [_misfit(rows) if each else plain for each, rows in zip(candidates, mapped, strict=True)]
    # Each part costs time in every gradient, so it has to earn a margin of its own.
    scores = [score(x) + MARGIN * len(each) for each, x in zip(candidates, misfits, strict=True)]
    if DEBUG: print("  search", f"{old:.2f}", [([type(p).__name__ for p in c], round(score(m),2), m.max().round(1), m.argmax()) for c,m in zip(candidates,misfits)])
    index = int(np.argmin(scores))
    best, new = candidates[index], score(misfits[index])
    if (tails := find_tails(mapped[index], misfits[index])) is not None:
        with_tails = score(_misfit(pulled((tails,), mapped[index])))
        if DEBUG: print("  tails", np.flatnonzero(tails.power)[:12], with_tails)
        if with_tails < new:
            best, new = (tails, *best), with_tails
    price = MARGIN * (bool(best) - bool(change))
    return Outcome(best, old - new) if is_better(new + price, old) else Outcome(change)


def _new_conditional(
    kept: Change, old: float, draws: Draws, misfit: np.ndarray, probes: Probes, attempt: int
) -> Found | None:
    """Probes do not depend on how well the chains mix, so they are seldom worth repeating."""
    if attempt > 3 or draws.positions.shape[1] < 2 or old < 2 * MARGIN * (1 + attempt):
        return None
    rng = np.random.default_rng(attempt)
    parents = choose_parents(probes, draws, misfit, rng)
    if not parents.size:
        return None
    return find_conditional(probes, draws, parents, rng)


def _misfit(draws: Draws) -> np.ndarray:
    if not (np.isfinite(draws.positions).all() and np.isfinite(draws.gradients).all()):
        return np.full(draws.positions.shape[1], np.inf)
    return _metric.fit(draws, np.ones(draws.positions.shape[1])).misfit
import os; DEBUG=os.environ.get("DEBUG")
