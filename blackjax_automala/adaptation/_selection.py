"""Forward selection of regressors, for every coordinate at once.

The elements of one variable are adjacent and mostly alike. So a regressor needs less
evidence from a coordinate if others have chosen it, and none if most of those nearby have.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

NONE = -1
_WINDOW, _LARGEST_VOTE = 17, 3.0
_LEAST_SIBLINGS = 3
_EXACT = 1e-14


class Selection:
    """A least-squares fit that grows. Arrays have the axes (coordinate, row)."""

    def __init__(
        self, responses: np.ndarray, fixed: Sequence[np.ndarray], num_more: int
    ) -> None:
        size, count = responses.shape
        self.left = np.nan_to_num(responses, posinf=0, neginf=0)
        self._floor = _EXACT * _squares(self.left)
        self._basis = np.zeros((size, len(fixed) + num_more, count))
        self._filled = np.zeros(size, int)
        for column in fixed:
            self.take(np.broadcast_to(column, responses.shape))

    def take(
        self, column: np.ndarray, some: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Add a regressor, and give its part that is new, at unit length."""
        basis, before = self._basis[some, : self._filled.max()], _squares(column)
        column = column - ((basis @ column[..., None]).mT @ basis)[:, 0]
        after = _squares(column)
        is_new = (after > _EXACT * before)[:, None]
        column = np.where(is_new, column / np.sqrt(after)[:, None], 0)
        self._basis[np.arange(len(self.left))[some], self._filled[some]] = column
        self._filled[some] += 1
        self.left[some] -= column * np.vecdot(column, self.left[some])[:, None]
        return column

    def choose(
        self, weights: np.ndarray, features: np.ndarray, owners: np.ndarray, count: int
    ) -> np.ndarray:
        """Take up to `count` of `weights` times a feature, and give their owners.

        No coordinate chooses a feature of its own. The result has the axes (coordinate,
        slot), and `NONE` in unused slots.
        """
        size = len(self.left)
        weights = np.broadcast_to(weights, self.left.shape)
        room = weights**2 @ features.T**2
        floor = 1e-9 * room
        for column in self._basis[:, : self._filled.max()].swapaxes(0, 1):
            room -= (column * weights @ features.T) ** 2
        room[owners, np.arange(len(owners))] = 0
        chance = 3 * np.log(len(owners)) + 9
        scores, is_chosen = np.zeros(room.shape, np.float32), np.zeros(room.shape, bool)
        picks, some = np.full((size, count), NONE), np.arange(size)
        for _ in range(count):
            usable = np.where(room[some] > floor[some], room[some], np.inf)
            found = self._scores(some, weights[some], features, usable)
            scores[some] = np.where(is_chosen[some], scores[some], found)
            evidence = scores**2 + _support(scores, is_chosen, chance)
            evidence[is_chosen | (room <= floor)] = 0
            best = np.argmax(evidence, axis=1)
            some = np.flatnonzero(evidence[np.arange(size), best] > chance)
            if not some.size:
                break
            best = best[some]
            picks[some, np.sum(picks[some] != NONE, axis=1)] = owners[best]
            is_chosen[some, best] = True
            column = self.take(weights[some] * features[best], some)
            room[some] -= (column * weights[some] @ features.T) ** 2
        return picks

    def _scores(
        self,
        some: np.ndarray,
        weights: np.ndarray,
        features: np.ndarray,
        room: np.ndarray,
    ) -> np.ndarray:
        """Standard normal by chance, even if a few rows hold most of the weight."""
        squares = np.maximum(_squares(self.left[some]), self._floor[some])
        products = self.left[some] * weights
        num_rows = np.fmin(
            squares * _squares(weights) / _squares(products), weights.shape[1]
        )
        cross = products @ features.T
        shares = (cross**2 / room / squares[:, None]).astype(np.float32)
        ratios = -np.log1p(-np.fmin(np.fmax(shares, 0), 1 - 1e-6))
        return np.copysign(np.sqrt(ratios * num_rows[:, None]), cross)


def _support(scores: np.ndarray, is_chosen: np.ndarray, chance: float) -> np.ndarray:
    """What other coordinates add to the evidence. `chance` is enough on its own."""
    votes = np.clip(scores, -_LARGEST_VOTE, _LARGEST_VOTE)
    is_clear = is_chosen | (scores**2 > chance)
    is_known = np.sum(is_clear, axis=0) >= _LEAST_SIBLINGS
    support = _WINDOW * uniform_filter1d(votes, _WINDOW, 0, mode="constant") ** 2
    nearby = uniform_filter1d(is_clear[:, is_known].astype(np.float32), _WINDOW, 0)
    support[:, is_known] = np.maximum(
        support[:, is_known], chance * (0.7 + 0.6 * nearby)
    )
    return np.minimum(support, 1.01 * chance)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.vecdot(rows, rows)
