"""Exact draws stay exact. `nox -s validate -- invariance` covers every option."""

import pytest

from validation.experiments.exactness import P_LIMIT
from validation.measurements.kernel import invariance


@pytest.mark.parametrize("kernel", ["automala", "autohmc", "autohmc, local scales"])
def test_marginals_are_invariant(kernel):
    result = invariance(0, kernel, 20_000)
    assert min(result["smallest_p"]) > P_LIMIT and min(result["moved"]) > 0.5


def test_the_same_test_rejects_a_kernel_without_the_reversibility_check():
    assert min(invariance(0, "no reversibility check", 20_000)["smallest_p"]) < P_LIMIT
