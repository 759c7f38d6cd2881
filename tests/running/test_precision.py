"""A caller in 32-bit mode gets the draws of float64, or else an error."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

from blackjax_automala import (
    BiasedDrawsError,
    SamplingWarning,
    autohmc,
    autohmc_adaptation,
    from_numpyro,
    from_stan,
    sample,
)
from blackjax_automala.running import _devices

from ..helpers import KEY, Z_LIMIT, assert_trees_equal, has_moments, run_chain, z_score

SALES = np.array([3_000_000_000, 3_000_100_000, 2_999_900_000])


@pytest.fixture(autouse=True)
def in_32_bit_mode():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def on_an_accelerator(monkeypatch):
    monkeypatch.setattr(_devices, "is_on_cpu", lambda: False)


def offset_normal(x):
    """Float32 resolves this density only to 8."""
    return 1e8 - x**2 / 2


def with_a_carry_of_float32(density):
    zero = jnp.zeros(())
    return lambda x: jax.lax.scan(lambda *_: (density(x), None), zero, length=1)[0]


def sales_density(mean):
    return -jnp.sum((jnp.asarray(SALES) / 1e9 - mean) ** 2) / 2


def test_results_have_the_callers_type_and_serve_the_kernel():
    result = sample(KEY, offset_normal, 0.0)
    assert has_moments(result.draws, 0, 1)
    kept = result.draws, result.sample_stats["lp"], result.parameters["step_size"]
    assert {x.dtype for x in kept} == {np.dtype(np.float32)}
    assert result.extend(10).draws.dtype == np.float32
    parameters = jax.tree.map(lambda rows: rows[0], result.parameters)
    algorithm = autohmc(norm.logpdf, **parameters)
    assert has_moments(
        run_chain(algorithm, algorithm.init(0.0), 2000)[0].position, 0, 1
    )


def test_numpyro_counts_and_their_log_likelihood():
    y = np.random.default_rng(0).poisson(3e4, 1000)

    def model(y):
        rate = jnp.exp(numpyro.sample("a", dist.Normal(10, 1)))
        numpyro.sample("y", dist.Poisson(rate), obs=y)

    result = sample(KEY, from_numpyro(model, y))
    a = result.draws["a"].astype(float)
    assert has_moments((a - np.log(y.mean())) * np.sqrt(y.sum()), 0, 1)
    terms = result.to_arviz(log_likelihood=True).log_likelihood["y"][0, 0]
    assert terms.dtype == result.draws["a"].dtype == np.float32
    np.testing.assert_allclose(terms, stats.poisson.logpmf(y, np.exp(a[0, 0])), 1e-5)


def test_latent_process_keeps_its_tail():
    """With no data, the amplitude has its prior. Float32 cannot factorise above about 2."""
    squares = np.subtract.outer(*[np.linspace(0, 10, 30)] * 2) ** 2

    def logdensity(log_amplitude):
        covariance = jnp.exp(2 * log_amplitude - squares / 50) + 1e-6 * jnp.eye(30)
        return norm.logpdf(log_amplitude) + 0 * jnp.linalg.cholesky(covariance).sum()

    assert z_score(sample(KEY, logdensity, -1.0).draws > 1, stats.norm.sf(1)) < Z_LIMIT


def test_draws_that_float32_cannot_hold_stay_in_float64(tmp_path):
    def run():
        narrow = lambda x: norm.logpdf(x, 1e4, 1e-5)  # noqa: E731
        return sample(KEY, narrow, 1e4, checkpoint=tmp_path)

    result = run()
    assert has_moments((result.draws - 1e4) / 1e-5, 0, 1)
    assert_trees_equal(run().draws, result.draws)


def test_accelerator_changes_to_float64_only_if_it_must(on_an_accelerator, tmp_path):
    def precision(result):
        return result._continue.args[0].request.precision

    assert precision(sample(KEY, norm.logpdf, 0.0)) == "own"
    result = sample(KEY, offset_normal, 0.0, checkpoint=tmp_path)
    assert has_moments(result.draws, 0, 1) and result.draws.dtype == np.float32
    again = sample(KEY, offset_normal, 0.0, checkpoint=tmp_path)
    assert_trees_equal(again.draws, result.draws)
    assert has_moments(sample(KEY, sales_density, 0.0).draws, 3, 1 / 3)


def test_model_that_runs_only_in_float32_is_sampled_or_refused():
    assert has_moments(
        sample(KEY, with_a_carry_of_float32(norm.logpdf), 0.0).draws, 0, 1
    )
    with pytest.raises(BiasedDrawsError, match="float64") as caught:
        sample(KEY, with_a_carry_of_float32(offset_normal), 0.0)
    assert caught.value.result.draws.shape == (4, 1000)


def test_fixed_random_numbers_are_those_of_the_callers_mode():
    centre = float(jax.random.normal(KEY))
    result = sample(KEY, lambda x: norm.logpdf(x, jax.random.normal(KEY), 0.1), 0.0)
    assert has_moments(result.draws, centre, 0.01)


def test_large_integers_never_wrap():
    assert has_moments(sample(KEY, sales_density, 0.0).draws, 3, 1 / 3)
    with pytest.raises(ValueError, match="3000000000.*int32"):
        sample(KEY, with_a_carry_of_float32(sales_density), 0.0)
    with pytest.raises(ValueError, match="3000000000.*int32"):
        autohmc_adaptation(sales_density).run(KEY, 0.0)


@pytest.mark.filterwarnings("ignore::blackjax_automala.SamplingWarning")
def test_numpyro_laws_that_reach_their_bounds_are_right():
    def model():
        numpyro.sample("p", dist.Beta(0.03, 0.03))
        numpyro.sample("shares", dist.Dirichlet(np.full(3, 0.03)))
        numpyro.sample("rate", dist.Gamma(0.002, 0.002))

    draws = sample(KEY, from_numpyro(model)).draws
    assert z_score(draws["p"], 1 / 2) < Z_LIMIT
    assert z_score(draws["shares"][..., 2], 1 / 3) < Z_LIMIT
    assert z_score(draws["rate"] > 1e-30, special.gammaincc(0.002, 2e-33)) < Z_LIMIT


def test_other_values_that_round_onto_a_bound_are_refused():
    def model():
        numpyro.sample("p", dist.Kumaraswamy(1.0, 0.03))

    code = "parameters { real<lower=0, upper=1> p; } model { p ~ beta(0.03, 0.03); }"
    for adapted in (from_numpyro(model), from_stan(code)):
        with pytest.raises(BiasedDrawsError, match="of p .*bound"):
            sample(KEY, adapted)


def test_region_that_the_draws_press_on_is_named():
    def gives_up_above(limit):
        def logdensity(p):
            whole = norm.logpdf(p["rate"]) + norm.logpdf(p["others"]).sum()
            return jnp.where(p["rate"] > limit, jnp.nan, whole)

        return sample(KEY, logdensity, {"rate": 0.0, "others": np.zeros(20)})

    with pytest.warns(SamplingWarning, match="on the upper side of rate\\."):
        assert [x.kind for x in gives_up_above(2.0).warnings] == ["edge"]
    assert not gives_up_above(4.5).warnings
