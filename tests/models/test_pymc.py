"""The PyMC adapter, against PyMC's own density and sampler."""

import os
import re
import subprocess
import sys

import arviz
import jax
import numpy as np
import pandas
import pymc as pm
import pytest
from scipy import stats

from blackjax_automala import from_pymc, sample
from validation.targets.hierarchical import EFFECTS, ERRORS

from ..helpers import KEY, agree, has_moments, short
from .schools import is_schools_posterior


@pytest.fixture(scope="module")
def schools():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Deterministic("variance", tau**2)
        theta = pm.Normal("theta", mu, tau, dims="school")
        errors = pm.Data("errors", ERRORS, dims="school")
        pm.Normal("y", theta, errors, observed=EFFECTS, dims="school")
    return model, sample(KEY, from_pymc(model), num_samples=5000)


def test_centred_eight_schools(schools):
    assert is_schools_posterior(schools[1].draws)
    assert re.search(r"8 elements of theta rescaled by tau\b", schools[1].notes[0])


def test_export_serves_loo_and_posterior_predictive(schools, tmp_path):
    model, result = schools
    result.to_arviz(log_likelihood=True).to_netcdf(tmp_path / "fit.nc")
    data = arviz.from_netcdf(tmp_path / "fit.nc")
    assert (
        data.posterior["theta"].dims[-1]
        == data.log_likelihood["y"].dims[-1]
        == "school"
    )
    np.testing.assert_array_equal(data.observed_data["y"], EFFECTS)
    np.testing.assert_array_equal(data.constant_data["errors"], ERRORS)
    options = {"model": model, "progressbar": False}
    theirs = pm.compute_log_likelihood(result.to_arviz(), **options)
    np.testing.assert_allclose(data.log_likelihood["y"], theirs.log_likelihood["y"])
    np.testing.assert_allclose(
        arviz.loo(data, pointwise=True).pareto_k,
        arviz.loo(theirs, pointwise=True).pareto_k,
        atol=1e-6,
    )
    y = pm.sample_posterior_predictive(
        data, random_seed=0, **options
    ).posterior_predictive["y"]
    assert has_moments(((y.values - result.draws["theta"]) / ERRORS)[..., 0], 0, 1)


def test_density_is_pymcs_inside_and_outside_the_support():
    with pm.Model() as model:
        a, b, c, d, e = (pm.Normal(name, 0.5, 1) for name in "abcde")
        shape = pm.Gamma("shape", 2, 3)
        pm.Uniform("bounded", 0, shape)
        pm.Dirichlet("simplex", np.ones(3))
        pm.TruncatedNormal("cut", 0, 1, lower=-1, upper=2)
        pm.HalfNormal("raw", 1, default_transform=None, initval=1)
        pm.Poisson("counts", a, observed=[0, 0])
        pm.Binomial("hits", 3, b, observed=[0])
        pm.Normal("y", 0, c, observed=[0.3])
        pm.Exponential("wait", d, observed=[0.0])
        pm.NegativeBinomial("more", mu=e, alpha=shape, observed=[0, 4])
    ours, rng = from_pymc(model), np.random.default_rng(0)
    points = jax.tree.map(
        lambda x: x + 0.4 * rng.normal(size=(200, *np.shape(x))), ours.initial_position
    )
    logp = model.compile_logp(mode="FAST_COMPILE")
    with np.errstate(all="ignore"):
        expected = np.array(
            [logp({n: x[i] for n, x in points.items()}) for i in range(200)]
        )
    found = jax.jit(jax.vmap(ours.logdensity_fn))(points)
    assert 20 < np.isfinite(expected).sum() < 180
    np.testing.assert_allclose(
        *(np.nan_to_num(x, nan=-1e9, neginf=-1e9) for x in (found, expected)), 1e-6
    )


@short
def test_rate_stays_in_its_support_as_under_pymcs_sampler():
    with pm.Model():
        pm.Poisson("y", pm.Normal("rate", 1, 1), observed=[0, 0, 0])
        draws = sample(KEY, from_pymc(), num_samples=4000).draws["rate"]
        options = {
            "chains": 1,
            "random_seed": 0,
            "progressbar": False,
            "compute_convergence_checks": False,
        }
        theirs = pm.sample(4000, step=pm.Slice(), **options).posterior["rate"].values
    exact = stats.truncnorm(2, np.inf, -2, 1)
    assert has_moments(draws, exact.mean(), exact.var()) and agree(draws, theirs)


def test_set_data_is_followed():
    with pm.Model():
        pm.Normal("x", pm.Data("centre", np.zeros(1)), 1)
        model = from_pymc()
        first = sample(KEY, model)
        pm.set_data({"centre": np.full(1, 50.0)})
    assert has_moments(sample(KEY, model).draws["x"][..., 0], 50, 1)
    with pytest.raises(ValueError, match="data have changed"):
        first.to_arviz(log_likelihood=True)


def test_discrete_parameters_are_refused_by_name():
    with pm.Model(), pytest.raises(ValueError, match="discrete.*coin.*pm.sample"):
        pm.Bernoulli("coin", 0.5)
        from_pymc()


def test_environment_is_left_alone():
    code = (
        "import os, pymc, blackjax_automala\n"
        "before = dict(os.environ)\n"
        "with pymc.Model(): pymc.Normal('x'); blackjax_automala.from_pymc()\n"
        "assert os.environ == before"
    )
    environment = {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


def test_bambi_from_a_formula_to_a_summary():
    bambi = pytest.importorskip("bambi")
    rng, group = np.random.default_rng(0), np.repeat(np.arange(12), 5)
    x = rng.normal(size=60)
    table = pandas.DataFrame(
        {
            "x": x,
            "g": group.astype(str),
            "y": 1 + 2 * x + rng.normal(0, 0.3, 12)[group] + rng.normal(size=60),
        }
    )

    def fit(noncentered):
        model = bambi.Model(
            "y ~ x + (1|g)", table, noncentered=noncentered, center_predictors=False
        )
        model.build()
        return sample(KEY, from_pymc(model.backend.model), target_ess=1000)

    centred, twin = fit(False), fit(True)
    assert {"x", "1|g_sigma", "1|g[11]"} <= set(arviz.summary(centred.to_arviz()).index)
    assert all(
        agree(centred.draws[name], twin.draws[name]) for name in ("x", "1|g_sigma")
    )
