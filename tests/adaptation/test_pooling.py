"""The warm-up of `sample`, in which chains learn together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import autohmc, sample
from blackjax_automala.adaptation._estimators import fisher_spectrum

from ..helpers import (
    BAD_STARTS,
    KEY,
    has_moments,
    has_settled,
    run_chain,
    standard_normal,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::blackjax_automala.SamplingWarning", "error::RuntimeWarning"
)


def two_modes(log_weight, width, x):
    """A standard normal, and a second mode at 40 with this mass and deviation."""
    other = standard_normal((x - 40) / width) - len(x) * jnp.log(width)
    return jnp.logaddexp(standard_normal(x), log_weight + other)


def from_both_modes(log_weight, width):
    density = jax.tree_util.Partial(two_modes, np.array(log_weight), np.array(width))
    return sample(
        KEY, density, np.outer([0.0, 0, 40, 40], np.ones(5)), start_per_chain=True
    )


@pytest.mark.parametrize("width", [1.0, 1e-3], ids=["low", "high and light"])
def test_chain_in_a_mode_of_negligible_mass_restarts(width):
    result = from_both_modes(-25.0, width)
    assert has_moments(result.draws[..., 0], 0, 1) and result.warnings == ()
    assert "restarted chains 2, 3" in result.notes[0]


@pytest.mark.parametrize(("log_weight", "width"), [(-2.0, 1.0), (0.0, 1e-3)])
def test_modes_of_comparable_mass_stay_apart_and_warn(log_weight, width):
    result = from_both_modes(log_weight, width)
    np.testing.assert_array_equal(result.draws[:, -1, 0] > 20, [0, 0, 1, 1])
    assert "R-hat is high" in result.warnings[0]


def test_chains_share_a_tuning_that_the_bare_kernel_takes():
    def logdensity(x):
        return standard_normal(x / jnp.array([0.01, 100]))

    result = sample(KEY, logdensity, np.zeros(2))
    assert all(np.ptp(x, axis=0).max() == 0 for x in jax.tree.leaves(result.parameters))
    assert result.warmup_info.num_steps[0].sum() < 200
    algorithm = autohmc(
        logdensity, **jax.tree.map(lambda rows: rows[2], result.parameters)
    )
    draws = run_chain(algorithm, algorithm.init(result.draws[2, -1]), 2000)[0].position
    assert has_moments(draws[:, 1], 0, 100**2)


def test_warmup_has_the_length_that_is_asked_for():
    result = sample(KEY, standard_normal, np.zeros(2), 10, num_warmup=300)
    np.testing.assert_array_equal(result.warmup_info.num_steps.sum(axis=1), 300)


@pytest.mark.parametrize(
    ("case", "x64"), [*((case, True) for case in BAD_STARTS), ("extreme scales", False)]
)
def test_sample_leaves_bad_starts(case, x64):
    deviations, start = BAD_STARTS[case]

    def logdensity(x):
        return standard_normal(x / deviations.astype(x.dtype))

    with jax.enable_x64(x64):
        result = sample(KEY, logdensity, start[None], 4000, 1, start_per_chain=True)
    assert has_settled(result.draws[0] / deviations)


@pytest.mark.parametrize("size", [2, 101])
def test_frozen_chain_keeps_finite_parameters_after_any_length(size):
    def point(x):
        return jnp.where(jnp.all(x == 0), 0.0, jnp.nan)

    for num_warmup in (1, 2, 3, 7, 40):
        result = sample(KEY, point, np.zeros(size), 1, 1, num_warmup=num_warmup)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(result.parameters))


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-4), ("float32", 0.1)])
def test_metric_is_the_identity_where_the_draws_have_not_been(xp, dtype, error):
    """Rounding over the ridge is about 1e-6 in float64 and 1e-2 in float32."""
    draws = np.random.default_rng(0).normal(size=(2, 10))
    covariance = xp.asarray(draws.T @ draws, dtype)
    values, _ = fisher_spectrum(covariance, covariance)
    np.testing.assert_allclose(values, 1, error)
