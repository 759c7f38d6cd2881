"""ArviZ, plots and the model adapters, against the real libraries."""

import arviz
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc
import pytest

from blackjax_automala import from_numpyro, from_pymc, sample
from validation.targets.hierarchical import EFFECTS, ERRORS, eight_schools

from .helpers import KEY, has_moments, standard_normal

plt.switch_backend("agg")
EXACT = eight_schools().reference


@pytest.fixture(scope="module")
def result():
    position = {"group": {"mu": 0.0, "w/b": np.zeros(2)}, "chain": [0.0]}
    return sample(KEY, standard_normal, position, 2000)


def test_arviz_summarises_plots_and_saves(result, tmp_path):
    data = result.to_arviz(coords={"side": ["l", "r"]}, dims={"group.w_b": ["side"]})
    names = ["chain.0", "group.mu", "group.w_b[l]", "group.w_b[r]"]
    assert sorted(arviz.summary(data).index) == names
    assert {"lp", "energy", "n_steps", "step_size", "diverging"} < set(
        data.sample_stats
    )
    arviz.plot_trace(data)
    arviz.plot_pair(data)
    plt.close("all")
    data.to_netcdf(tmp_path / "draws.nc")
    saved = arviz.from_netcdf(tmp_path / "draws.nc").posterior["group.mu"]
    np.testing.assert_array_equal(saved, result.draws["group"]["mu"])


def test_step_size_plot(result):
    points = result.plot_step_sizes("group.mu", "group.w_b[1]").collections[0]
    steps = np.sort(result.sample_stats["step_size"].ravel())
    np.testing.assert_array_equal(np.sort(points.get_array()), steps)
    with pytest.raises(ValueError, match="group.mu"):
        result.plot_step_sizes("sigma", "group.mu")
    with pytest.raises(ValueError, match="sigma"):
        result.to_arviz(dims={"sigma": ["side"]})


def numpyro_schools(errors, effects):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    numpyro.deterministic("variance", tau**2)
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([8]))
    numpyro.sample("y", dist.Normal(theta, errors), obs=effects)


def pymc_schools():
    with pymc.Model(coords={"school": list("ABCDEFGH")}):
        mu, tau = pymc.Normal("mu", 0, 5), pymc.HalfCauchy("tau", 5)
        pymc.Deterministic("variance", tau**2)
        theta = pymc.Normal("theta", mu, tau, dims="school")
        pymc.Normal("y", theta, ERRORS, observed=EFFECTS)
        return from_pymc()


@pytest.mark.filterwarnings("ignore::blackjax_automala.SamplingWarning")
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_centred_eight_schools(library):
    if library == "pymc":
        model = pymc_schools()
    else:
        model = from_numpyro(numpyro_schools, ERRORS, effects=EFFECTS)
    result = sample(KEY, model, num_samples=20_000)
    draws = result.draws
    assert set(draws) == {"mu", "tau", "theta", "variance"}
    np.testing.assert_allclose(draws["variance"], draws["tau"] ** 2)
    assert has_moments(np.log(draws["tau"]), EXACT.mean[0], EXACT.variance[0])
    assert has_moments(draws["mu"], EXACT.mean[1], EXACT.variance[1])
    if library == "pymc":
        assert result.to_arviz().posterior["theta"].dims[-1] == "school"


def test_discrete_parameters_are_refused_by_name():
    with pytest.raises(ValueError, match="discrete.*coin"):
        from_numpyro(lambda: numpyro.sample("coin", dist.Bernoulli(0.5)))
    with pymc.Model(), pytest.raises(ValueError, match="discrete.*coin"):
        pymc.Bernoulli("coin", 0.5)
        from_pymc()
