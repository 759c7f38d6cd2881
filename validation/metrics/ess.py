"""Effective sample sizes. A chain has the axes (draw, quantity)."""

from math import isqrt

import arviz
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats


def exact_moment_ess(
    chain: np.ndarray, mean: ArrayLike, variance: ArrayLike
) -> np.ndarray:
    """Batch means about the true moments.

    It flatters a stuck chain: one frozen within a deviation of the mean scores at least
    the square root of its length. Read it beside the replicate ESS.
    """
    num_batches = 1 + isqrt(len(chain))
    size = len(chain) // num_batches
    batches = chain[: num_batches * size].reshape(num_batches, size, -1).mean(axis=1)
    return num_batches * np.asarray(variance) / np.mean((batches - mean) ** 2, axis=0)


def batch_means_ess(chain: np.ndarray) -> np.ndarray:
    """The paper's plain ESS. A frozen chain counts as one draw."""
    with np.errstate(all="ignore"):
        ess = exact_moment_ess(chain, chain.mean(axis=0), chain.var(axis=0, ddof=1))
    return np.where(np.ptp(chain, axis=0) > 0, ess, 1.0)


def autocovariance_ess(chain: np.ndarray, method: str = "mean") -> np.ndarray:
    """ArviZ's ESS. A frozen chain counts as one draw, where ArviZ counts them all."""
    return np.array(
        [
            float(arviz.ess((x[None] - x[0]) / np.ptp(x), method=method))
            if np.ptp(x) > 0
            else 1.0
            for x in chain.T
        ]
    )


def min_ess(chain: np.ndarray, exact: tuple[ArrayLike, ArrayLike] | None) -> float:
    """The paper's minESS: with exact moments if known, else with autocovariances."""
    second = (
        autocovariance_ess(chain) if exact is None else exact_moment_ess(chain, *exact)
    )
    return float(min(batch_means_ess(chain).min(), second.min()))


def replicate_ess(
    chain_means: ArrayLike, mean: float, variance: float
) -> tuple[float, float, float]:
    """The ESS of one chain from the errors of independent ones, and a 95% interval.

    Bias counts in full. The interval is chi-square, with fewer degrees of freedom if
    the squared errors have heavier tails than those of normal errors.
    """
    squares = (np.asarray(chain_means) - mean) ** 2
    ess = variance / squares.mean()
    dispersion = max(squares.var() / squares.mean() ** 2, 2)
    degrees = 2 * len(squares) / dispersion
    low, high = ess * stats.chi2.ppf([0.025, 0.975], degrees) / degrees
    return float(ess), float(low), float(high)


def rhat(chains: np.ndarray) -> float:
    """The largest rank-normalised R-hat of (chain, draw, quantity); inf if frozen."""
    with np.errstate(all="ignore"):
        values = [float(arviz.rhat(chains[..., k])) for k in range(chains.shape[2])]
    return float(np.max(np.nan_to_num(values, nan=np.inf, posinf=np.inf)))
