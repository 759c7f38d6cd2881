"""The corpus ruler scores draws alike under every supported ArviZ."""

import numpy as np
import pytest

from validation.experiments.real_models import BEST, OURS, agreement, ratios
from validation.metrics.draws import bulk_and_strict_ess, score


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
    runs = {OURS: {"model": [run(0, spoil)]}, "stan": {"model": [run(1)]}}
    assert [verdict.outcome for verdict in agreement(runs, "")] == [outcome]


def test_the_strict_ess_sees_a_slow_spread_behind_a_fast_mean():
    rng = np.random.default_rng(0)
    sizes = np.repeat(np.abs(rng.normal(size=(4, 100))), 10, axis=1)
    bulk, strict = bulk_and_strict_ess(sizes * rng.choice([-1, 1], sizes.shape))
    assert bulk > 3000 and 200 < strict < 800


def test_a_ratio_needs_a_strict_ess_of_100_on_both_sides():
    usual = run(0, strict_ess=1000, ess=2000)
    slow = usual | {"strict_ess": 99}
    runs = {
        OURS: {"a": [usual, usual | {"seconds": 4}, slow], "b": [usual], "c": [slow]},
        "stan": {"a": [usual | {"gradients": 300}], "b": [slow], "c": [usual]},
        "nutpie": {"a": [usual | {"gradients": 500, "seconds": 0.5, "rhat": 1.1}]},
    }
    for peer, expected in {
        "stan": [3, 0.5, 0.5, 0.5],
        BEST: [3, 0.25, 0.25, 0.25],
    }.items():
        found = ratios(runs, peer)
        assert list(found) == ["a"]
        assert list(found["a"].values()) == pytest.approx(expected)
