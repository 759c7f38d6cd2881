"""The stand-in for `pm.sample`."""

import arviz
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from blackjax_automala.pymc import sample

from .helpers import has_moments, short

Y = np.array([3, 5, 4, 8, 2, 6])


@pytest.fixture
def model():
    with pm.Model(coords={"day": list("abcdef")}) as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("y", rate, observed=Y, dims="day")
    return model


def test_trace_is_right_and_serves_pymc_and_arviz(model):
    with model:
        trace = sample(random_seed=1, progressbar=False)
        theirs = pm.sample(
            5, tune=5, chains=1, cores=1, compute_convergence_checks=False
        )
        pm.compute_log_likelihood(trace, progressbar=False)
        predicted = pm.sample_posterior_predictive(
            trace, random_seed=1, progressbar=False
        )
    assert type(trace) is type(theirs)
    assert set(trace.posterior.data_vars) == set(theirs.posterior.data_vars)
    assert has_moments(trace.posterior["rate"], 30 / 7, 30 / 49)
    assert has_moments(predicted.posterior_predictive["y"][..., 0], 30 / 7, 240 / 49)
    exact = stats.nbinom.logpmf(Y, 30 - Y, 6 / 7).sum()
    loo = arviz.loo(trace)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        exact, 0.02
    )


@short
def test_seed_starts_and_choice_of_variables(model):
    def run(seed):
        return sample(
            20,
            tune=30,
            model=model,
            random_seed=seed,
            initvals=[{"rate": 2.0}, {model["rate"]: 9.0}],
            var_names=["wait"],
            idata_kwargs={"log_likelihood": True},
        )

    first, again, other = run(1), run(1), run(2)
    assert list(first.posterior.data_vars) == ["wait"]
    rates = 1 / first.posterior["wait"].values[..., None]
    np.testing.assert_allclose(
        first.log_likelihood["y"], stats.poisson.logpmf(Y, rates)
    )
    assert first.posterior["wait"].shape == (2, 20)
    assert first.posterior["wait"].equals(again.posterior["wait"])
    assert not first.posterior["wait"].equals(other.posterior["wait"])


def test_argument_of_nuts_gets_one_notice_and_any_other_an_error(model):
    with (
        model,
        pytest.warns(UserWarning, match="target_accept is not needed") as caught,
    ):
        sample(random_seed=1, target_accept=0.95)
    assert sum("target_accept" in str(each.message) for each in caught) == 1
    with model, pytest.raises(TypeError, match="step"):
        sample(step=pm.Metropolis)
