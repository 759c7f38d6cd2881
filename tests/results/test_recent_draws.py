from types import SimpleNamespace

import numpy as np
import pytest

from blackjax_automala.results._recent_draws import RecentDraws, _heavy_tails


def empty(length):
    rings = np.full((2, 1, length, 3), np.nan)
    return RecentDraws(*rings, np.zeros(3, bool))


@pytest.mark.parametrize("cuts", [[], [3], [5], [4, 7, 8, 20], [22]])
def test_ring_holds_the_last_rows_however_they_are_cut(cuts):
    rows, recent = np.arange(69.0).reshape(23, 3), empty(5)
    for first, part in zip([0, *cuts], np.split(rows, cuts), strict=True):
        recent.observe(0, first, part, -part)
    np.testing.assert_array_equal(recent.positions[0], rows[[20, 21, 22, 18, 19]])
    np.testing.assert_array_equal(recent.gradients, -recent.positions)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_only_a_gradient_that_is_not_finite_is_marked(value):
    gradients, recent = np.ones((9, 3)), empty(5)
    gradients[0, 1] = value
    recent.observe(0, 0, np.ones((9, 3)), gradients)
    assert recent.lacks_gradient.tolist() == [False, not np.isfinite(value), False]


def has_heavy_tails(x, gradients):
    naming = SimpleNamespace(coordinates=lambda found: [f"x[{i}]" for i in found])
    return any(_heavy_tails(x, gradients, (), naming))


def test_chains_in_modes_of_different_widths_have_no_heavy_tails():
    rng = np.random.default_rng(0)
    z, widths = (
        rng.normal(size=(4, 1000, 5)),
        np.array([1, 1, 1e-3, 1e-3])[:, None, None],
    )
    assert not has_heavy_tails(widths * z, -z / widths)
    widths = np.where(rng.random((4, 1000, 1)) < 0.1, 1, 0.1)
    assert not has_heavy_tails(widths * z, -z / widths)
    x = rng.standard_cauchy(z.shape)
    assert has_heavy_tails(x, -2 * x / (1 + x**2))
