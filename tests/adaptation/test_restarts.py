"""Which chains warm-up may move. The densities are in NumPy, and nothing is sampled."""

import numpy as np
import pytest

from blackjax_automala.adaptation import _restarts
from blackjax_automala.adaptation._history import Draws

from ..helpers import numpy_probes


def draws_at(probes, centres, spread):
    rng, count = np.random.default_rng(0), 40
    x = np.repeat(centres, count, axis=0)
    x = x + spread * rng.normal(size=x.shape)
    values, gradients = probes(x)
    chains, steps = np.divmod(np.arange(len(x)), count)
    return Draws(x, gradients, values, chains, steps)


def decay(x):
    """A rate exp(x) fits the data near -5. Above 0 the curve has died before they begin."""
    times = np.array([100.0, 300, 600])
    curve = np.exp(-np.exp(x[..., :1]) * times) - np.exp(-np.exp(-5) * times)
    return -np.sum(curve**2, -1) / 0.01 - (x[..., 0] / 100) ** 2 - x[..., 1] ** 2 / 2


def test_all_chains_but_one_leave_a_plateau():
    probes = numpy_probes(decay, 2)
    draws = draws_at(probes, [[60.0, 0], [90, 0], [40, 0]], [5, 1])
    starts = _restarts.leave_plateaus(draws, probes)
    assert len(starts) == 2
    np.testing.assert_allclose([x[0] for x in starts.values()], -5, atol=0.01)


def test_a_wide_mode_is_not_left_for_a_higher_one_behind_a_barrier():
    def two_modes(x):
        wide = -(((x[..., 0] - 400) / 30) ** 2) / 2 - 10
        return np.logaddexp(wide, -(x[..., 0] ** 2) / 2)

    probes = numpy_probes(two_modes, 1)
    draws = draws_at(probes, [[400.0], [400]], 30)
    assert _restarts.leave_plateaus(draws, probes) == {} and probes.spent > 200


def test_a_narrow_posterior_far_from_the_origin_costs_no_probes():
    probes = numpy_probes(lambda x: -np.sum((x - 500) ** 2, -1) / 2, 2)
    draws = draws_at(probes, [[500.0, 500], [500, 500]], 1)
    spent = probes.spent
    assert _restarts.leave_plateaus(draws, probes) == {} and probes.spent == spent


@pytest.mark.parametrize(
    ("start", "may_move"),
    [((-6.0, 5.0), True), ((-6.0, -5.0), False), ((24.0, 5.0), False)],
    ids=["same mode", "other sign of the effect", "other mode of the parent"],
)
def test_a_chain_is_moved_by_its_laplace_height_only_within_its_mode(start, may_move):
    def marginal(t):
        return np.logaddexp(-(t**2) / 2, -((t - 20) ** 2) / 2)

    def approximate(rows):
        return np.c_[rows[:, 0], 5 * np.sign(rows[:, 1])], marginal(rows[:, 0])

    probes = numpy_probes(
        lambda x: marginal(x[..., 0]) - (np.abs(x[..., 1]) - 5) ** 2, 2
    )
    pair = np.array([start]), np.array([[0.5, 4.5]])
    found = _restarts.stay_in_their_modes(approximate, probes, np.array([0]), *pair)
    assert found.tolist() == [may_move]


def test_moved_chains_get_one_note():
    assert _restarts.notes(np.zeros(4, int)) == []
    (note,) = _restarts.notes(np.array([0, 62, 0, 94]))
    assert "chains 1, 3" in note and "step 94" in note
