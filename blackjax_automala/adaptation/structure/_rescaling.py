"""Find the parents that multiply a non-centred field, so that the field can be held still.

Where all the other coordinates are zero, the likelihood's gradient in each is
proportional to its scale, and the prior has none.
"""

import numpy as np

from .._probes import Probes
from ._scale_laws import TOLERANCE

_SHIFT = 0.5  # of a parent, in the test
_SHARE = 0.1  # of the field at which the test is made, so that nothing overflows


class Rescaling:
    def __init__(self, probes: Probes, x: np.ndarray, parents: np.ndarray) -> None:
        """Scales are relative to those at the parents of `x`."""
        self._probes, self._parents = probes, parents
        self._is_parent = np.isin(np.arange(len(x)), parents)
        self._zero = x * self._is_parent
        self._gradient = probes(self._zero)[1]
        # A coordinate whose gradient is zero by chance has the scale of the next.
        known = np.flatnonzero(
            (np.abs(self._gradient) > probes.precision**0.5) & ~self._is_parent
        )
        self._sources = (
            np.append(known, known[-1:])[np.searchsorted(known, np.arange(len(x)))]
            if known.size
            else np.arange(len(x))
        )

        shifted = x[parents] + _SHIFT * np.eye(len(parents))
        ratios, field = self._ratios(shifted), _SHARE * (x - self._zero)
        before = self._even_part(x[None, parents], field[None])
        errors = self._even_part(shifted, field / ratios) / ratios - before
        is_changed = np.abs(ratios - 1) > TOLERANCE
        self._is_scale = is_changed.any(axis=1) & (
            np.abs(errors).max(axis=1) < TOLERANCE * np.abs(before).max()
        )
        self.is_rescaled = is_changed[self._is_scale].any(axis=0)

    def at(self, t: np.ndarray) -> np.ndarray:
        """Each coordinate's scale, for each row of parents."""
        if not self._is_scale.any():
            return np.ones((len(t), len(self._zero)))
        ratios = self._ratios(np.where(self._is_scale, t, self._zero[self._parents]))
        return np.where(self.is_rescaled, ratios, 1)

    def _with_parents(self, t: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(t), len(self._zero)))
        rows[:, self._parents] = t
        return rows

    def _ratios(self, t: np.ndarray) -> np.ndarray:
        ratios = (self._probes(self._with_parents(t))[1] / self._gradient)[
            :, self._sources
        ]
        return np.where(
            np.isfinite(ratios) & (ratios != 0) & ~self._is_parent, ratios, 1
        )

    def _even_part(self, t: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Of the gradient. A normal prior has none, and a scale leaves the likelihood's."""
        signs = np.array([1, -1, 0])[:, None, None]
        ahead, behind, middle = self._probes(self._with_parents(t) + signs * fields)[1]
        return (ahead + behind - 2 * middle) * ~self._is_parent
