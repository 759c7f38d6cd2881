"""The metric as warm-up learns it, and its forms for the kernel and for the user."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import matmul, namespace
from ..mcmc._metric import Factor, InverseMassMatrix, low_rank
from ._estimators import assemble, bound_spectrum

MAX_DENSE_SIZE = 100
_RANK = 16


def rank_for(size: int) -> int:
    return size if size <= MAX_DENSE_SIZE else _RANK


class Geometry(NamedTuple):
    """The inverse mass matrix `S (I + basis diag(values - 1) basis') S`.

    `S` is `diag(scale)`, and the columns of `basis` are orthonormal.
    """

    scale: Any
    basis: Any
    values: Any

    @classmethod
    def diagonal(cls, scale: Any) -> "Geometry":
        xp, size, rank = namespace(scale), len(scale), rank_for(len(scale))
        return cls(
            scale, xp.eye(size, rank, dtype=scale.dtype), xp.ones(rank, scale.dtype)
        )

    @classmethod
    def from_inverse_mass_matrix(cls, metric: InverseMassMatrix) -> "Geometry":
        if isinstance(metric, tuple):
            return cls(*(np.asarray(field, float) for field in metric))
        if metric.ndim == 1:
            return cls.diagonal(np.sqrt(metric.astype(float)))
        scale = np.sqrt(np.diag(metric).astype(float))
        values, basis = np.linalg.eigh(metric / scale / scale[:, None])
        return cls(scale, basis, values)

    @property
    def is_dense(self) -> bool:
        return self.basis.shape[-1] == self.basis.shape[-2]

    def to_inverse_mass_matrix(self) -> InverseMassMatrix:
        if self.is_dense:
            return assemble(self.scale, self.values, self.basis)
        return low_rank(*self)

    def to_factor(self, weight: Any) -> Factor:
        """The kernel's square root, whose correlations count by `weight`.

        All arrays have a leading axis, over chains or rungs, which may be of length 1.
        """
        is_valid = namespace(weight).ones_like(weight, bool)
        factor, diagonal = Factor(self.scale, is_valid, weight), self.values**0.5 - 1
        if self.is_dense:
            dense = matmul(self.basis * diagonal[..., None, :], self.basis.mT)
            return factor._replace(dense=dense)
        return factor._replace(basis=self.basis, sqrt_eigenvalue_minus_one=diagonal)

    def cast(self, previous: "Geometry", dtype: np.dtype) -> "Geometry":
        """Keep the previous metric where this precision cannot hold the new one."""
        values = bound_spectrum(self.values, dtype)
        scale, basis, values = (np.asarray(x, dtype) for x in (*self[:2], values))
        is_usable = np.isfinite(scale**2) & (scale**2 >= np.finfo(dtype).tiny)
        scale = np.where(is_usable, scale, previous.scale)
        if not np.isfinite(basis * values).all():
            return previous._replace(scale=scale)
        return Geometry(scale, basis, values)
