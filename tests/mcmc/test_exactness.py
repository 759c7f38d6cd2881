"""Exact draws stay exact. `nox -s validate -- invariance` covers every option."""

import pytest

from validation.experiments.exactness import P_LIMIT
from validation.measurements.kernel import invariance


@pytest.mark.parametrize(
    "kernel",
    [
        "automala",
        "autohmc",
        "autohmc, local scales",
        "autohmc, as sample drives it",
    ],
)
def test_marginals_are_invariant(kernel):
    result = invariance(0, kernel, 20_000)
    assert min(result["smallest_p"]) > P_LIMIT and min(result["moved"]) > 0.5


@pytest.mark.parametrize("kernel", ["no reversibility check", "no Jacobian of tails"])
def test_the_same_test_rejects_a_broken_kernel(kernel):
    assert min(invariance(0, kernel, 20_000)["smallest_p"]) < P_LIMIT
