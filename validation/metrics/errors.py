"""Errors in units of Monte Carlo error, and the limits that they are held to."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .draws import COMPARED, GRID
from .ess import autocovariance_ess

# For each check: the chance that a correct sampler fails any of its tests.
FALSE_ALARM_RATE = 0.001


def z_limit(num_tests: int, degrees: float = np.inf) -> float:
    """The two-sided Bonferroni limit on a standardised error."""
    return float(stats.t.isf(FALSE_ALARM_RATE / (2 * num_tests), degrees))


def standard_error(chain: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of each quantity's mean."""
    return chain.std(axis=0, ddof=1) / np.sqrt(autocovariance_ess(chain))


def batch_standard_error(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The same from the sums of batches of unequal length."""
    residuals = sums - counts[:, None] * sums.sum(axis=0) / counts.sum()
    return residuals.std(axis=0, ddof=1) * np.sqrt(len(counts)) / counts.sum()


def z_scores(
    estimate: ArrayLike,
    error: ArrayLike,
    truth: ArrayLike,
    truth_error: ArrayLike = 0.0,
) -> np.ndarray:
    with np.errstate(all="ignore"):
        z = (np.asarray(estimate) - truth) / np.hypot(error, truth_error)
    return np.nan_to_num(z, nan=np.inf, posinf=np.inf, neginf=-np.inf)


def ks_statistic(probabilities: np.ndarray) -> float:
    """The distance from uniform. It has no p-value here, since a chain is dependent."""
    return float(stats.kstest(probabilities, "uniform", method="asymp").statistic)


def invariance_p_values(before: np.ndarray, after: np.ndarray) -> list[float]:
    """Test that independent uniforms are still uniform after each took some steps.

    Gives a KS test, and paired tests of the location and of the spread. The pairing
    removes the noise of the starts, so it sees much smaller errors.
    """
    p_values = [stats.kstest(after, "uniform").pvalue]
    for change in (after - before, np.abs(after - 0.5) - np.abs(before - 0.5)):
        p_values.append(stats.ttest_1samp(change, 0).pvalue)
    return [float(p) for p in np.nan_to_num(p_values)]  # a frozen kernel scores 0


def quantile_errors(ours: dict[str, dict], theirs: dict[str, dict]) -> list[float]:
    """How far our quantiles lie from theirs as probabilities, in standard errors."""
    errors, levels = [], np.array(COMPARED)
    for name in ours.keys() & theirs.keys():
        if len(set(theirs[name]["grid"])) < len(GRID) / 2:
            continue  # a discrete variable's quantiles stand for no one probability
        values = np.interp(levels, GRID, ours[name]["grid"])
        found = np.interp(values, theirs[name]["grid"], GRID)
        shares = 1 / np.asarray(ours[name]["ess"]) + 1 / np.asarray(theirs[name]["ess"])
        errors += z_scores(
            found, np.sqrt(levels * (1 - levels) * shares), levels
        ).tolist()
    return [abs(error) for error in errors]
