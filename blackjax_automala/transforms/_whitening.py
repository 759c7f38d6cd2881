"""Whiten effects whose likelihood is replaced by one fixed normal term.

The effects are `r = F y`, where `F` is the Cholesky factor of their prior covariance. The
term is `exp(w (h'r - r'H r / 2))`, with `w` the noise's precision. So `y` has the precision
`P = I + w F'H F = L L'`. With `M` the inverse of `L`, and `c = w F'h`,

    y = M'(u + M c)

is normal with that precision when `u` is standard normal.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import lapack

from .._arrays import computed_once, matmul, namespace
from ._bijector import Values


class Term(NamedTuple):
    """Matrices have the axes (row, column, block), and vectors (row, block)."""

    hessian: Values  # `H`
    pull: Values  # `h`


class Whitened(NamedTuple):
    y: Values
    effects: Values
    log_jacobian: Values  # of the map from `u` to `y`
    saved: Any


class Cotangents(NamedTuple):
    u: Values
    log_scales: Values
    correlation: Values
    log_noise: Values
    pull: Values


class Blocks(NamedTuple):
    """Many small blocks. Loops over a block are unrolled, and vectorised over blocks."""

    term: Term
    scales: Values
    correlation: Values
    noise: Values

    @property
    def correlation_diagonal(self) -> Values:
        return _diagonal(self.correlation)

    def forward(self, u: Values) -> Whitened:
        factor, weighted, upper, inverse, pull = self._factorise()
        shift = computed_once(_times(inverse, pull))
        y = computed_once(_times(_transposed(inverse), u + shift))
        log_jacobian = -namespace(u).log(_diagonal(upper)).sum(axis=(-2, -1))
        saved = u, y, factor, weighted, inverse, pull, shift
        return Whitened(y, _times(factor, y), log_jacobian, saved)

    def pullback(self, saved: Any, by_y: Values, by_effects: Values) -> Cotangents:
        u, y, factor, weighted, inverse, pull, shift = saved
        by_y = computed_once(by_y + _times(_transposed(factor), by_effects))
        by_u = computed_once(_times(inverse, by_y))
        by_pull = computed_once(_times(_transposed(inverse), by_u))
        middle = _by_whitened_precision(u, by_u, shift)
        by_precision = _product(_transposed(inverse), _product(middle, inverse))
        by_factor = _product(weighted, by_precision)
        by_log_noise = _sum_over(by_factor * factor, -2) / 2 + by_pull * pull
        by_factor += _outer(self.noise[..., None, None] * self.term.pull, by_pull)
        by_factor = computed_once(by_factor + _outer(by_effects, y))
        return Cotangents(
            by_u,
            _sum_over(by_factor * factor, -2),
            by_factor * self.scales[..., None, :],
            by_log_noise.sum(axis=(-2, -1)),
            self.noise[..., None, None] * _times(factor, by_pull),
        )

    def inverse(self, values: Values, is_centred: Values) -> tuple[Values, Values]:
        """`values` holds `r` where `is_centred`, and elsewhere `y`. Give `u` and `r`."""
        xp, (factor, _, upper, inverse, pull) = namespace(values), self._factorise()
        rows: list[Values] = []
        for i in range(values.shape[-2]):
            earlier = sum(factor[..., i, j, :] * row for j, row in enumerate(rows))
            solved = (values[..., i, :] - earlier) / factor[..., i, i, :]
            rows.append(xp.where(is_centred[i], solved, values[..., i, :]))
        y = xp.stack(rows, axis=-2)
        return _times(upper, y) - _times(inverse, pull), _times(factor, y)

    def _factorise(self) -> tuple[Values, ...]:
        """Give `F`, `w H F`, `L'`, `M` and `c`. Elimination turns `[P I]` into `[L' M]`."""
        xp, (hessian, pull) = namespace(self), self.term
        width, noise = len(hessian), self.noise[..., None, None]
        eye = np.eye(width, dtype=pull.dtype)[..., None]
        factor = computed_once(self.scales[..., None, :] * self.correlation)
        weighted = _product(noise[..., None] * hessian, factor)
        left = _product(_transposed(factor), weighted) + eye
        right = xp.broadcast_to(eye, left.shape)
        index = np.arange(width)[:, None]
        for j in range(width):
            # Rounding could take a pivot below the prior's share of it.
            pivot = xp.maximum(left[..., j, j, :], 1)[..., None, :]
            root = 1 / xp.sqrt(pivot)
            row = xp.where(index == j, pivot, left[..., j, :, :]) * root
            row = xp.where(index >= j, row, 0)
            below, is_pivot_row = xp.where(index > j, row, 0), index[..., None] == j
            left, right = computed_once(
                [
                    xp.where(
                        is_pivot_row, new[..., None, :, :], old - _outer(below, new)
                    )
                    for old, new in ((left, row), (right, right[..., j, :, :] * root))
                ]
            )
        pull = computed_once(_times(_transposed(factor), noise * pull))
        return factor, weighted, left, right, pull


class Dense(NamedTuple):
    """One large block, whose `F` is diagonal. LAPACK factorises it."""

    term: Term
    scales: Values
    noise: Values

    def forward(self, u: Values) -> Whitened:
        xp, (lower, inverse, pull) = namespace(u), self._factorise()
        shift = matmul(inverse, pull)
        y = matmul((u + shift).mT, inverse).mT
        log_jacobian = -xp.log(xp.diagonal(lower, axis1=-2, axis2=-1)).sum(axis=-1)
        saved = u, y, lower, inverse, pull, shift
        return Whitened(y, self.scales * y, log_jacobian, saved)

    def pullback(self, saved: Any, by_y: Values, by_effects: Values) -> Cotangents:
        u, y, lower, inverse, pull, shift = saved
        by_u = matmul(inverse, by_y + self.scales * by_effects)
        by_pull = matmul(by_u.mT, inverse).mT
        right = matmul(_by_whitened_precision(u, by_u, shift)[..., 0], inverse)
        # The diagonal of the data's share of `P` times its cotangent, since `M P = L'`.
        by_data = ((lower.mT - inverse) * right).sum(axis=-2)[..., None]
        by_log_scales = by_data + by_pull * pull + by_effects * self.scales * y
        by_log_noise = (by_data / 2 + by_pull * pull).sum(axis=(-2, -1))
        by_term = self.noise[..., None, None] * self.scales * by_pull
        return Cotangents(by_u, by_log_scales, None, by_log_noise, by_term)

    def inverse(self, values: Values, is_centred: Values) -> tuple[Values, Values]:
        lower, inverse, pull = self._factorise()
        y = namespace(values).where(is_centred, values / self.scales, values)
        return matmul(y.mT, lower).mT - matmul(inverse, pull), self.scales * y

    def _factorise(self) -> tuple[Values, Values, Values]:
        (hessian, pull), noise = self.term, self.noise[..., None, None]
        eye = np.eye(len(hessian), dtype=pull.dtype)
        precision = noise * self.scales * hessian[..., 0] * self.scales.mT + eye
        lower: Values
        inverse: Values
        if isinstance(precision, np.ndarray):
            lower, inverse = _factorise_each(precision)
        else:
            lower = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
            inverse = jax.lax.linalg.triangular_solve(
                lower, eye, left_side=True, lower=True
            )
        return lower, inverse, noise * self.scales * pull


def _factorise_each(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy has no triangular inverse, and fails on all matrices if it fails on one."""
    lower, inverse = np.full((2, *matrices.shape), np.nan, matrices.dtype)
    for index in np.ndindex(matrices.shape[:-2]):
        factor, failure = lapack.dpotrf(matrices[index], lower=True)
        if not failure:
            lower[index], inverse[index] = factor, lapack.dtrtri(factor, lower=True)[0]
    return lower, inverse


def _by_whitened_precision(u: Values, by_u: Values, shift: Values) -> Values:
    """Twice the cotangent of `M dP M'`, from `y`, its mean and the log Jacobian."""
    width = u.shape[-2]
    is_lower = np.tri(width, dtype=bool)[..., None]
    spread = namespace(u).where(is_lower, _outer(u, by_u), _outer(by_u, u))
    eye = np.eye(width, dtype=u.dtype)[..., None]
    return computed_once(-(spread + eye + _outer(by_u, shift) + _outer(shift, by_u)))


def _product(left: Values, right: Values) -> Values:
    terms = range(left.shape[-2])
    return computed_once(
        sum(_outer(left[..., :, k, :], right[..., k, :, :]) for k in terms)
    )


def _times(matrix: Values, vector: Values) -> Values:
    return _sum_over(matrix * vector[..., None, :, :], -2)


def _sum_over(array: Values, axis: int) -> Values:
    """XLA vectorises a sum of slices, but not a reduction over a short axis."""
    if isinstance(array, np.ndarray):
        return array.sum(axis)
    return sum(
        jax.lax.index_in_dim(array, k, axis, keepdims=False)
        for k in range(array.shape[axis])
    )


def _outer(left: Values, right: Values) -> Values:
    return left[..., :, None, :] * right[..., None, :, :]


def _transposed(matrix: Values) -> Values:
    return matrix.swapaxes(-3, -2)


def _diagonal(matrix: Values) -> Values:
    return _sum_over(
        matrix * np.eye(matrix.shape[-2], dtype=matrix.dtype)[..., None], -2
    )
