"""The mixture's density is normalised, fits its draws, and survives padding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from blackjax_automala.evidence._bridge import bridge
from blackjax_automala.transforms._mixture import fit_mixture


def banana(rng, count):
    z = rng.normal(size=(count, 2))
    x = np.column_stack([z[:, 0], z[:, 0] ** 2 + z[:, 1] / 2])
    return x, stats.norm.logpdf(z).sum(axis=1) + np.log(2)


def banana_logdensity(x):
    return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], x[:, 0] ** 2, 0.5)


@pytest.mark.parametrize("tail_share", [0.05, 1.0])
def test_draws_follow_the_normalised_density(tail_share):
    rng = np.random.default_rng(0)
    mixture = fit_mixture(banana(rng, 2000)[0], rng, tail_share)
    exact = banana(rng, 20_000)[0]

    def miss_in_errors(drawn):
        found = bridge(
            *(banana_logdensity(x) - mixture.evaluate(x)[0] for x in (drawn, exact))
        )
        error = np.hypot(
            *map(stats.sem, (found.lower_influence, found.upper_influence))
        )
        return abs(found.log_ratio) / error

    too_wide = mixture._replace(scale=1.3 * mixture.scale)
    assert miss_in_errors(mixture.draw(rng, 20_000)) < 4
    assert miss_in_errors(too_wide.draw(rng, 20_000)) > 4


def test_fit_is_far_closer_to_a_banana_than_a_normal_is():
    rng = np.random.default_rng(1)
    fitted, (x, exact) = banana(rng, 2000)[0], banana(rng, 2000)
    normal = stats.multivariate_normal(fitted.mean(axis=0), np.cov(fitted.T))
    divergence = np.mean(exact - fit_mixture(fitted, rng).evaluate(x)[0])
    assert divergence < np.mean(exact - normal.logpdf(x)) / 4


def test_a_padded_mixture_has_the_same_density_under_jit():
    rng = np.random.default_rng(2)
    x = banana(rng, 60)[0]
    mixture = fit_mixture(x, rng)
    evaluate = jax.jit(lambda own, x, size: own.evaluate(x, size))
    value, gradient = evaluate(mixture.padded(4, 5), np.pad(x[0], (0, 3)), jnp.int32(2))
    expected = mixture.evaluate(x[0])
    np.testing.assert_allclose(value, expected[0], rtol=1e-4)
    np.testing.assert_allclose(gradient, np.pad(expected[1], (0, 3)), rtol=1e-4)
