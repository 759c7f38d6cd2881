"""A refit that starts from an earlier result."""

import pickle

import numpy as np
import pytest

from blackjax_automala import from_stan, sample

from ..helpers import KEY, has_moments, standard_normal

GROUPS = """
data { int n; int k; array[n] int group; vector[n] y; real noise; }
parameters { real mu; real<lower=0> tau; vector[k] effect; }
model {
  mu ~ normal(0, 100); tau ~ lognormal(0, 1);
  effect ~ normal(mu, tau); y ~ normal(effect[group], noise);
}
"""
GROUP = np.arange(100) % 10
Y = np.random.default_rng(0).normal(GROUP / 5)


def groups(count=100, shift=0, noise=1, k=10):
    data = {"n": count, "k": k, "group": GROUP[:count] + 1, "y": Y[:count] + shift}
    return from_stan(GROUPS, data | {"noise": noise})


def exact_log_tau(count, shift, noise):
    means = Y[:count].reshape(-1, 10).mean(axis=0) + shift
    grid = np.linspace(-6, 4, 401)
    variances = np.exp(2 * grid) + noise**2 / (count / 10)
    covariances = variances[:, None, None] * np.eye(10) + 100**2
    heights = np.linalg.solve(covariances, means) @ means + grid**2
    weights = np.exp(-(heights + np.linalg.slogdet(covariances)[1]) / 2)
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights)


@pytest.fixture(scope="module")
def earlier():
    return pickle.loads(pickle.dumps(sample(KEY, groups())))


def test_refit_without_a_tenth_of_the_data_takes_a_quarter_of_the_warmup(earlier):
    warm, cold = (sample(KEY, groups(90), warm_start=x) for x in (earlier, None))
    assert has_moments(np.log(warm.draws["tau"]), *exact_log_tau(90, 0, 1))
    spent = [result.warmup_info.num_gradient_evals.sum() for result in (warm, cold)]
    assert spent[0] <= spent[1] / 4


@pytest.mark.parametrize(("shift", "noise"), [(50, 1), (0, 0.01), (0, 10)])
def test_tuning_that_no_longer_fits_is_mended(earlier, shift, noise):
    result = sample(KEY, groups(100, shift, noise), warm_start=earlier)
    assert has_moments(np.log(result.draws["tau"]), *exact_log_tau(100, shift, noise))


def test_other_shapes_are_refused(earlier):
    with pytest.raises(ValueError, match=r"warm_start.*shapes.*10.*11"):
        sample(KEY, groups(k=11), warm_start=earlier)
    with pytest.raises(TypeError, match="warm_start"):
        sample(KEY, groups(), warm_start=earlier.draws)


def test_bare_density_needs_no_start_and_may_have_more_chains():
    first = sample(KEY, standard_normal, {"a": np.zeros(2)})
    second = sample(KEY, standard_normal, None, 1000, 6, warm_start=first)
    assert has_moments(second.draws["a"][..., 1], 0, 1)
    with pytest.raises(ValueError, match="shapes"):
        sample(KEY, standard_normal, {"a": np.zeros(3)}, warm_start=first)
