"""The prior covariance of groups of effects, as a function of its parents.

Effects lie in *slots*, with the axes (effect, block). A block's covariance has the Cholesky
factor `diag(scales) @ correlation_factor`.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._arrays import computed_once, matmul, namespace
from ._bijector import Indices, Values, add_at, take
from ._conditional import softplus

# A scale's square, times a precision, stays finite in float32.
_LOG_SCALE_LIMIT = 30.0


class Link(IntEnum):
    IDENTITY = 0
    SOFTPLUS = 1
    EXP = 2


class Form(IntEnum):
    """How a library makes a Cholesky factor from unconstrained values."""

    PARTIAL_CORRELATIONS = 0  # each is the tanh of one value
    UNIT_ROWS = 1  # each row, with 1 on the diagonal, is scaled to length 1
    LOG_CHOLESKY = 2  # the factor of the covariance itself, with the diagonal's logs


def apply_link(links: Values, inputs: Values) -> tuple[Values, Values]:
    """Give each link's value and derivative."""
    xp = namespace(links, inputs)
    soft, soft_slopes = softplus(inputs)
    exponential = xp.exp(xp.minimum(inputs, _LOG_SCALE_LIMIT))
    is_soft, is_exp = links == Link.SOFTPLUS.value, links == Link.EXP.value
    slopes = xp.where(inputs < _LOG_SCALE_LIMIT, exponential, 0)
    return (
        xp.where(is_soft, soft, xp.where(is_exp, exponential, inputs)),
        xp.where(is_soft, soft_slopes, xp.where(is_exp, slopes, 1)),
    )


class Scales(NamedTuple):
    """Log scales that are linear in features, each `link(slope * parent + offset)`.

    They are those of the slots, flattened, and last that of the noise's precision.
    """

    parents: Indices
    links: Values
    slopes: Values
    offsets: Values
    coefficients: Values  # axes (feature, log scale)
    levels: Values

    @classmethod
    def identity(cls, num_features: int, num_slots: int) -> "Scales":
        return cls(
            parents=np.zeros(num_features, np.int32),
            links=np.zeros(num_features),
            slopes=np.zeros(num_features),
            offsets=np.zeros(num_features),
            coefficients=np.zeros((num_features, num_slots + 1)),
            levels=np.zeros(num_slots + 1),
        )

    @property
    def is_read(self) -> Values:
        return self.slopes != 0

    def evaluate(self, position: Values) -> tuple[Values, Any]:
        xp = namespace(self, position)
        inputs = self.slopes * take(position, self.parents) + self.offsets
        features, derivatives = apply_link(self.links, inputs)
        logs = matmul(features, self.coefficients) + self.levels
        saved = derivatives * self.slopes, xp.abs(logs) < _LOG_SCALE_LIMIT
        return xp.clip(logs, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT), saved

    def pullback(self, saved: Any, by_logs: Values, gradient: Values) -> Values:
        """Add the parents' share to `gradient`."""
        derivatives, is_free = saved
        by_logs = computed_once(namespace(by_logs).where(is_free, by_logs, 0))
        by_features = matmul(self.coefficients, by_logs.T).T
        return add_at(gradient, self.parents, by_features * derivatives)


class Correlations(NamedTuple):
    """A table of correlation factors, with the axes (row, column, factor)."""

    parents: Indices
    # Multiply the parents, and are 0 where an entry has none. The diagonal has parents
    # only under `LOG_CHOLESKY`, where they are the rows' log scales.
    slopes: Values
    forms: Values  # of each factor
    owners: Values  # axes (factor, block); 1 where a block has that factor

    @classmethod
    def identity(cls, width: int, num_factors: int, num_blocks: int) -> "Correlations":
        shape = width, width, num_factors
        return cls(
            np.zeros(shape, np.int32),
            np.zeros(shape),
            np.zeros(num_factors),
            np.zeros((num_factors, num_blocks)),
        )

    def evaluate(self, position: Values) -> tuple[Values, Any]:
        """Give each block's factor, with the axes (row, column, block)."""
        xp, width = namespace(self, position), len(self.parents)
        eye, below = _triangles(width, position.dtype)
        if not len(self.forms):
            return eye, None
        is_partial, is_unit_rows, is_log_cholesky = self._is_of_form
        raw = self.slopes * take(position, self.parents)
        entries = raw * below
        log_sech = np.log(2).item() - xp.abs(entries)
        log_sech -= xp.log1p(xp.exp(-2 * xp.abs(entries)))
        lengths = 1 + xp.sum(entries**2, axis=-2, keepdims=True)
        # Every form is `(I + numerators) * exp(logs)`, entry by entry.
        numerators = xp.where(is_partial, xp.tanh(entries), entries)
        logs = (
            is_partial * _sums_along_rows(log_sech, below)
            - is_unit_rows * xp.log(lengths) / 2
            - is_log_cholesky * below * xp.sum(raw * eye, axis=-2, keepdims=True)
        )
        multipliers = xp.exp(xp.clip(logs, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT))
        table = computed_once((eye + numerators) * multipliers)
        owned = ((table[..., k, None] - eye) * row for k, row in enumerate(self.owners))
        factors = sum(owned, eye)
        return computed_once(factors), (table, numerators, multipliers, lengths)

    def pullback(self, saved: Any, by_factors: Values, gradient: Values) -> Values:
        """Add the parents' share to `gradient`."""
        if not len(self.forms):
            return gradient
        xp, (table, numerators, multipliers, lengths) = namespace(gradient), saved
        eye, below = _triangles(len(self.parents), gradient.dtype)
        is_partial, is_unit_rows, is_log_cholesky = self._is_of_form
        by_factors = computed_once(by_factors)
        # XLA hands a product of two matrices to a library, whose call costs more than this.
        by_table = xp.stack([matmul(by_factors, row) for row in self.owners], axis=-1)
        by_logs = by_table * table
        by_entries = by_table * multipliers * (1 - is_partial * numerators**2)
        by_entries -= numerators * (
            is_partial * _sums_along_rows(by_logs, below.swapaxes(0, 1))
            + is_unit_rows * xp.sum(by_logs, axis=-2, keepdims=True) / lengths
        )
        by_diagonal = is_log_cholesky * xp.sum(by_logs * below, axis=-2, keepdims=True)
        by_raw = by_entries * below - by_diagonal * eye
        return add_at(gradient, self.parents, by_raw * self.slopes)

    @property
    def _is_of_form(self) -> list[Values]:
        return [(self.forms == form.value).astype(self.forms.dtype) for form in Form]


def _triangles(width: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the diagonal, and of the entries below it."""
    eye, below = np.eye(width, dtype=dtype), np.tri(width, k=-1, dtype=dtype)
    return eye[..., None], below[..., None]


def _sums_along_rows(table: Values, mask: np.ndarray) -> Values:
    """Entry `(i, j)` is the sum of the entries `(i, k)` for which `mask[j, k]` is 1."""
    return sum(table[..., k : k + 1, :] * mask[:, k] for k in range(len(mask)))
