"""Each kind of transform is fitted to exact draws of a target that it can make normal."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma

from blackjax_automala.adaptation import _metric
from blackjax_automala.adaptation._history import pulled
from blackjax_automala.adaptation._log_cost import MARGIN, log_steps
from blackjax_automala.adaptation.structure import _design, _laplace, _sparsity
from blackjax_automala.adaptation.structure._interpolation import interpolate
from blackjax_automala.adaptation.structure._parents import choose_parents
from blackjax_automala.adaptation.structure._search import improve
from blackjax_automala.adaptation.structure._shrinkage import find_shrinkage
from blackjax_automala.adaptation.structure._tails import find_tails, with_far_rows

from ...helpers import standard_normal
from ..known import draws_of, probes_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def misfit(draws):
    return _metric.fit(draws, np.ones(draws.positions.shape[1])).misfit


def walk(x):
    """The log deviation of a random walk's steps, and then its states."""
    steps = jnp.diff(x[1:], prepend=0) * jnp.exp(-x[0])
    return standard_normal([x[0], steps]) - len(steps) * x[0]


def walks(count, length):
    x = np.random.default_rng(0).normal(size=(count, 1 + length))
    x[:, 1:] = np.cumsum(x[:, 1:], axis=1) * np.exp(x[:, :1])
    return x


@pytest.mark.parametrize("length", [30, 1500], ids=["one by one", "in groups"])
def test_probes_find_the_links_of_a_walk_and_its_exact_marginal(length):
    probes, x, among = (
        probes_of(walk, [1, length]),
        walks(5, length),
        1 + np.arange(length),
    )
    links = _sparsity.find_links(probes, x[0], np.ones(1 + length), among)
    neighbours = np.abs(among - among[:, None]) <= 1
    np.testing.assert_array_equal(links.toarray() > 0, neighbours)
    assert probes.spent <= min(1 + length, 7 * length**0.5)

    forest = _sparsity.find_forest(links, among, 32 * length)
    assert len(forest.levels) <= 2 * np.log2(length)
    found = _laplace.approximate(
        probes, _laplace.Structure(forest, np.ones(1 + length)), x
    )
    np.testing.assert_allclose(found.log_marginal, -(x[:, 0] ** 2) / 2, atol=1e-3)


def independent(size, first=1):
    """The structure of coordinates that never meet, after `first` parents."""
    forest = _sparsity.Forest.of(np.arange(first, size), np.full(size - first, -1))
    return _laplace.Structure(forest, np.ones(size))


def explore(probes, structure, *rest):
    return _design.explore(
        partial(_laplace.approximate, probes, structure), probes, *rest
    )


def test_skewed_effect_is_centred_nearer_its_mean_than_its_mode():
    """The log of a gamma variable of shape 2 has its mode at log(2)."""
    probes = probes_of(lambda x: 2 * x[1] - jnp.exp(x[1]) - x[0] ** 2, [1, 1])
    centre = _laplace.approximate(probes, independent(2), np.zeros((1, 2))).modes[1, 0]
    assert abs(centre - digamma(2)) < abs(np.log(2) - digamma(2)) / 4


def long_tail(x):
    """A log scale, flat near zero; a parent that follows it and levels off; an effect."""
    scale = jnp.exp(x[0])
    return x[0] + standard_normal([scale, 10 * (x[1] - jnp.tanh(scale)), x[2]])


def long_tails(count):
    x = np.random.default_rng(0).normal(size=(count, 3))
    x[:, 0] = np.log(np.abs(x[:, 0]))
    x[:, 1] = np.tanh(np.exp(x[:, 0])) + x[:, 1] / 10
    return x


@pytest.mark.parametrize("seed", range(3))
def test_design_follows_a_long_tail_whose_ridge_bends(seed):
    rng, parents = np.random.default_rng(seed), np.arange(2)
    x = (x := long_tails(100))[x[:, 0] > -1]
    probes = probes_of(long_tail, [1, 1, 1])
    points = explore(probes, independent(3, 2), parents, x, rng)
    # One draw in 500 lies beyond.
    assert np.sum(points.modes[0] < -6) >= 2


def test_design_climbs_from_a_distant_start():
    rng, probes = np.random.default_rng(0), probes_of(standard_normal, [3, 1])
    x = 40 + 0.01 * rng.normal(size=(50, 4))
    points = explore(probes, independent(4, 3), np.arange(3), x, rng)
    assert points.log_marginal.max() > -1 and len(points.log_marginal) > 50


def test_far_rows_come_from_a_long_tail_alone():
    rng, probes = np.random.default_rng(0), probes_of(long_tail, [1, 1, 1])
    x = (x := long_tails(400))[x[:, 0] > -2][:200]
    draws, structure = draws_of(long_tail, x), independent(3, 2)
    points = explore(probes, structure, np.arange(2), x, rng)
    part = interpolate(structure.forest, np.arange(2), points, rng)
    part.weights[:2, 0] = 1  # it now reads both parents, with no effect
    rows = with_far_rows((part,), draws, pulled((part,), draws), probes)[0].positions
    assert len(rows) - len(x) == np.sum(rows[:, 0] < -3) > 0


def test_only_the_links_that_matter_are_kept():
    slopes = np.repeat([1, 1e-4], 20)

    def logdensity(x):
        return standard_normal([x[:2], x[2:] - slopes * x[1]])

    forest = _sparsity.Forest.of(np.arange(1, 42), np.r_[-1, np.zeros(40, int)])
    rng, structure = np.random.default_rng(0), _laplace.Structure(forest, np.ones(42))
    probes, x = probes_of(logdensity, [1, 1, 40]), rng.normal(size=(20, 42))
    points = _laplace.approximate(probes, structure, x)
    part = interpolate(forest, np.arange(1), points, rng)
    np.testing.assert_array_equal(part.rows, np.arange(2, 22))
    np.testing.assert_allclose(part.carried, 1, 1e-6)


def test_scale_is_the_parent_and_its_map_leaves_a_normal():
    draws, probes = draws_of(walk, walks(400, 30)), probes_of(walk, [1, 30])
    rng = np.random.default_rng(0)
    assert choose_parents(probes, draws, misfit(draws), rng).tolist() == [0]
    change = improve((), draws, probes, 0).change
    assert (
        log_steps(misfit(pulled(change, draws))) < MARGIN < 1 < log_steps(misfit(draws))
    )


def test_normal_gets_no_map_and_costs_no_probe():
    x = np.random.default_rng(0).normal(size=(400, 31))
    probes = probes_of(standard_normal, [1, 30])
    assert improve((), draws_of(standard_normal, x), probes, 0).change == ()
    assert probes.spent == 0


def test_search_keeps_to_its_budget():
    probes = probes_of(walk, [1, 30])
    probes.allow(100)
    improve((), draws_of(walk, walks(400, 30)), probes, 0)
    assert 0 < probes.spent <= 100


def test_tails_of_a_sinh_law_are_recovered():
    def logdensity(x):
        u = 3 * jnp.sinh(jnp.arcsinh(x[0]) / 3)
        return standard_normal([u, x[1]]) + jnp.log((9 + u**2) / (1 + x[0] ** 2)) / 2

    x = np.random.default_rng(0).normal(size=(400, 2))
    x[:, 0] = np.sinh(3 * np.arcsinh(x[:, 0] / 3))
    draws = draws_of(logdensity, x)
    np.testing.assert_allclose(find_tails(draws, misfit(draws)).power, [3, 0], 0.05)


def test_each_child_of_a_horseshoe_finds_its_own_scale():
    def logdensity(x):
        scales = x[0] + x[1:9]
        return standard_normal([x[:9], x[9:] * jnp.exp(-scales)]) - scales.sum()

    x = np.random.default_rng(0).normal(size=(400, 17))
    x[:, 9:] *= np.exp(x[:, :1] + x[:, 1:9])
    part = find_shrinkage(
        draws_of(logdensity, x), probes_of(logdensity, [1, 8, 8]).variables
    )
    np.testing.assert_array_equal(part.parents[:, 9:], [np.arange(1, 9), np.zeros(8)])
    np.testing.assert_array_equal(part.slopes[:, 9:], -2)


def test_only_child_is_not_taken_for_the_parent():
    """Draws deep in the neck can make the probes too short to show any parent."""
    chosen, probes = [], probes_of(walk, [2])
    for rng in map(np.random.default_rng, range(8)):
        x = rng.normal(size=(100, 2)) * [2, 1]
        x[:, 1] *= np.exp(x[:, 0])
        draws = draws_of(walk, x)
        chosen += choose_parents(probes, draws, misfit(draws), rng).tolist()
    assert set(chosen) == {0} and len(chosen) > 4
