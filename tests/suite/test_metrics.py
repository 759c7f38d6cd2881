import numpy as np
import pytest
from scipy import signal

from validation.experiments._base import claim, is_lower, is_within
from validation.metrics import errors, ess

from ..helpers import Z_LIMIT

LENGTH, REPLICATES = 40_000, 60


def autoregressive(rho):
    """Stationary chains of unit variance, one in each column, and their true ESS."""
    noise = np.random.default_rng(0).normal(size=(LENGTH, REPLICATES))
    noise[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=0), LENGTH * (1 - rho) / (1 + rho)


@pytest.mark.parametrize("rho", [0.0, 0.6])
@pytest.mark.parametrize(
    "estimator",
    [
        ess.batch_means_ess,
        ess.autocovariance_ess,
        lambda x: ess.exact_moment_ess(x, 0, 1),
    ],
)
def test_ess_of_autoregressive_chains(estimator, rho):
    chains, expected = autoregressive(rho)
    ratios = expected / estimator(chains)
    # Each estimator also has a bias of order 1 / sqrt(length).
    tolerance = Z_LIMIT * ratios.std() / np.sqrt(REPLICATES) + 2 / np.sqrt(LENGTH)
    assert abs(ratios.mean() - 1) < tolerance
    assert (
        abs(np.mean(expected / estimator(np.repeat(chains[: LENGTH // 2], 2, 0))) - 1)
        > tolerance
    )


def test_replicate_ess_covers_the_truth_and_counts_bias():
    chains, expected = autoregressive(0.6)
    _, low, high = ess.replicate_ess(chains.mean(axis=0), 0, 1)
    assert low < expected < high
    assert ess.replicate_ess(chains.mean(axis=0) + 0.1, 0, 1)[2] < 200


def test_frozen_chain():
    frozen = np.full((10_000, 1), 0.9)
    assert (
        ess.exact_moment_ess(frozen, 0, 1) > 100
    )  # the flattery that the docs warn of
    assert ess.batch_means_ess(frozen) == ess.autocovariance_ess(frozen) == 1
    assert ess.min_ess(frozen, (0, 1)) == 1
    assert ess.replicate_ess([0.9, -0.9], 0, 1)[0] < 2
    assert ess.rhat(np.stack([frozen, -frozen])) > 2


def test_standard_errors_are_calibrated():
    chains, _ = autoregressive(0.6)
    sums = chains.reshape(20, -1, REPLICATES).sum(axis=1)
    batched = errors.batch_standard_error(sums, np.full(20, LENGTH // 20))
    for error in (errors.standard_error(chains), batched):
        z = errors.z_scores(chains.mean(axis=0), error, 0)
        assert abs(z.std() - 1) < Z_LIMIT / np.sqrt(2 * REPLICATES)


def test_verdicts_follow_the_data():
    low, high = [1, 1.1, 0.9], [5, 5.5, 4.5]
    assert [is_lower(low, high), is_lower(high, low), is_lower(low, low)] == [1, -1, 0]
    assert [is_within(low, high, 10), is_within(low, high, 2)] == [1, -1]
    outcomes = [
        claim("", votes).outcome for votes in ([1, 1, 0], [1, -1, -1], [1, 0, 0])
    ]
    assert outcomes == ["reproduced", "not reproduced", "inconclusive"]
