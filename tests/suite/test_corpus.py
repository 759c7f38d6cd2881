"""The corpus ruler scores draws alike under every supported ArviZ."""

import numpy as np
import pytest

from validation.measurements.capped_runs import score


def test_score_finds_the_slowest_element_and_the_error_of_a_mean():
    rng = np.random.default_rng(0)
    draws = {"mu": rng.normal(size=(4, 1000)), "theta": rng.normal(size=(4, 1000, 2))}
    draws["theta"][..., 1] = np.repeat(draws["theta"][:, :100, 1], 10, axis=1)
    found = score(draws, {"mu", "theta"}, {"mu": (1.0, 0.0)})
    assert found["slowest"] == "theta[2]" and 200 < found["ess"] < 800
    assert found["error"] == pytest.approx(np.sqrt(4000), rel=0.15)
