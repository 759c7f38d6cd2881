"""The NumPyro adapter, against NumPyro's own density and sampler."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from numpyro.infer.util import potential_energy
from scipy import stats

from blackjax_automala import from_numpyro, sample
from validation.targets.hierarchical import EFFECTS, ERRORS

from ..helpers import KEY, agree, has_moments, short
from .schools import is_schools_posterior


def schools(errors, effects=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    numpyro.deterministic("variance", tau**2)
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([8]))
    numpyro.sample("y", dist.Normal(theta, errors), obs=effects)


@pytest.fixture(scope="module")
def result():
    return sample(KEY, from_numpyro(schools, ERRORS, effects=EFFECTS), num_samples=5000)


def test_centred_eight_schools(result):
    assert is_schools_posterior(result.draws)
    assert "8 elements of theta rescaled by tau" in result.notes[0]


def test_export_serves_loo_and_predictive(result, tmp_path):
    data = result.to_arviz(log_likelihood=True)
    expected = log_likelihood(schools, result.draws, ERRORS, EFFECTS, batch_ndims=2)[
        "y"
    ]
    data.to_netcdf(tmp_path / "fit.nc")
    data = arviz.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    np.testing.assert_array_equal(data.observed_data["y"], EFFECTS)
    np.testing.assert_array_equal(data.constant_data["errors"], ERRORS)
    assert list(arviz.compare({"a": data, "b": data}).index) == ["a", "b"]
    y = Predictive(schools, result.draws, batch_ndims=2)(KEY, ERRORS)["y"]
    assert has_moments(((y - result.draws["theta"]) / ERRORS)[..., 0], 0, 1)


def test_log_likelihood_is_the_same_in_batches(result, monkeypatch):
    whole = result.to_arviz(log_likelihood=True).log_likelihood["y"]
    monkeypatch.setattr("blackjax_automala.models._model._VALUES_PER_BATCH", 8 * 777)
    np.testing.assert_allclose(
        result.to_arviz(log_likelihood=True).log_likelihood["y"], whole
    )


def many_laws():
    laws = {
        "gamma": dist.Gamma(2, 3),
        "beta": dist.Beta(2, 5),
        "simplex": dist.Dirichlet(np.ones(3)),
        "correlation": dist.LKJCholesky(3, 2),
        "cut": dist.TruncatedNormal(0, 1, low=-1, high=2),
        "t": dist.StudentT(4),
        "free": dist.Normal(1, 1),
    }
    x = {name: numpyro.sample(name, law) for name, law in laws.items()}
    numpyro.sample("bounded", dist.Uniform(0, x["gamma"]))
    numpyro.sample("counts", dist.Poisson(x["free"]), obs=np.array([0, 2]))
    numpyro.sample("y", dist.Normal(x["t"], x["free"]), obs=0.3)


@pytest.mark.filterwarnings("ignore:.*Out-of-support")
def test_density_is_numpyros_inside_and_outside_the_support():
    model, rng = from_numpyro(many_laws), np.random.default_rng(0)
    points = jax.tree.map(
        lambda x: 2 * rng.normal(size=(40, *x.shape)), model.initial_position
    )
    expected = -jax.jit(jax.vmap(lambda z: potential_energy(many_laws, (), {}, z)))(
        points
    )
    assert 0 < np.isfinite(expected).sum() < 40
    np.testing.assert_allclose(jax.jit(jax.vmap(model.logdensity_fn))(points), expected)


def mixture(y):
    means = numpyro.sample(
        "means", dist.TruncatedNormal(jnp.array([-2.0, 2.0]), 0.5, high=2.5).to_event(1)
    )
    with numpyro.plate("rows", len(y)):
        label = numpyro.sample(
            "label", dist.Bernoulli(0.3), infer={"enumerate": "parallel"}
        )
        numpyro.sample("y", dist.Normal(means[label], 1), obs=y)


def test_discrete_latents_are_summed_out_as_nuts_does():
    y = np.array([-3.0, -2.5, 0.2, 1.0, 3.5])
    mcmc = MCMC(NUTS(mixture), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(KEY, y)
    draws = sample(KEY, from_numpyro(mixture, y)).draws
    assert set(draws) == {"means", "label"}
    assert agree(draws["means"][..., 1], mcmc.get_samples()["means"][:, 1])
    assert not agree(draws["means"][..., 1], mcmc.get_samples()["means"][:, 1] + 0.1)


@short
def test_start_is_found_where_the_support_is_narrow():
    def model():
        u = numpyro.sample("u", dist.LogNormal(0, 2))
        numpyro.sample(
            "y", dist.Uniform(0, u, validate_args=True), obs=jnp.array([0.5, 2.5])
        )

    exact = stats.truncnorm((np.log(2.5) + 8) / 2, np.inf, -8, 2)
    draws = sample(KEY, from_numpyro(model), num_samples=4000).draws["u"]
    assert has_moments(np.log(draws), exact.mean(), exact.var())
