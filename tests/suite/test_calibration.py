"""The test of ranks passes exact draws, and catches the twin and a wrong spread."""

import numpy as np
import pytest

from validation.experiments.calibration import P_LIMIT, smallest_p_value
from validation.measurements.calibration import _ranks, stop_when_lucky


@pytest.mark.parametrize(
    ("keep", "is_sound"),
    [
        (lambda draws: draws[:, ::20], True),
        (stop_when_lucky, False),
        (lambda draws: 0.6 * draws[:, ::20], False),
    ],
)
def test_ranks_of_independent_draws(keep, is_sound):
    rng = np.random.default_rng(0)
    ranks = [
        _ranks(rng.normal(size=1), keep(rng.normal(size=(4, 1000, 1))), rng)[0]
        for _ in range(300)
    ]
    assert (smallest_p_value(np.array(ranks)) > P_LIMIT) == is_sound
