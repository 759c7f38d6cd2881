"""The statistical helpers must fail a sampler that is wrong."""

import numpy as np

from .helpers import has_moments


def test_has_moments_passes_exact_draws_and_fails_wrong_or_stuck_ones():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 1000))
    assert has_moments(draws, 0, 1)
    assert not has_moments(draws + 0.15, 0, 1) and not has_moments(1.1 * draws, 0, 1)
    frozen = np.repeat(draws[:, :1], 1000, axis=1)
    assert not has_moments(frozen, 0, 1) and not has_moments(frozen[0], 0, 1)
    assert not has_moments(frozen + 1e-3 * draws, 0, 1)
    assert not has_moments(np.repeat(draws[0, :8], 500), 0, 1)
