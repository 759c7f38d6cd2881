"""The corpus ruler scores draws alike under every supported ArviZ."""

import numpy as np
import pytest

from validation.experiments.real_models import OURS, agreement, ratios
from validation.metrics.draws import score


def test_score_finds_the_slowest_element_and_the_error_of_a_mean():
    rng = np.random.default_rng(0)
    draws = {"mu": rng.normal(size=(4, 1000)), "theta": rng.normal(size=(4, 1000, 2))}
    draws["theta"][..., 1] = np.repeat(draws["theta"][:, :100, 1], 10, axis=1)
    found = score(draws, {"mu", "theta"}, {"mu": (1.0, 0.0)})
    assert found["slowest"] == "theta[2]" and 200 < found["ess"] < 800
    assert found["errors"] == pytest.approx([np.sqrt(4000)], rel=0.15)


def run(seed, spoil=lambda x: x, **fields):
    draws = {"x": spoil(np.random.default_rng(seed).normal(size=(4, 1000, 3)))}
    usual = {"status": "finished", "gradients": 100, "seconds": 1, "warnings": []}
    return score(draws, {"x"}, {}) | usual | fields


@pytest.mark.parametrize(
    ("spoil", "outcome"),
    [
        (lambda x: x, "passed"),
        (lambda x: x + 0.2, "failed"),
        (lambda x: 0.8 * x, "failed"),
    ],
)
def test_disagreement_with_stan_and_no_warning_fails(spoil, outcome):
    runs = {OURS: {"model": run(0, spoil)}, "stan": {"model": run(1)}}
    assert [verdict.outcome for verdict in agreement(runs, "")] == [outcome]


def test_ratio_is_taken_only_where_both_converged():
    runs = {
        OURS: {"a": run(0), "b": run(0), "c": run(0, rhat=1.1)},
        "stan": {"a": run(0, gradients=300), "b": run(0, ess=10), "c": run(0)},
    }
    found = ratios(runs, "stan")
    assert list(found) == ["a"] and found["a"] == pytest.approx([3, 1, 1])
