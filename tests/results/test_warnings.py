import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala.results import _diagnostics, _warnings
from blackjax_automala.results._names import Naming

from ..helpers import standard_normal, warnings_of


@pytest.mark.parametrize("num_samples", [500, 30_000])
def test_warns_of_chains_in_different_modes(num_samples):
    def logdensity(x):
        return standard_normal([x["fine"], jnp.abs(x["split"]) - 30])

    starts = {"fine": np.zeros(4), "split": np.array([-30.0, 30, 30, -30])}
    text = warnings_of(logdensity, starts, num_samples, start_per_chain=True)
    assert "R-hat is high for split" in text and "ESS) is below 400 for split" in text
    assert "fine" not in text


def test_warns_of_a_frozen_chain_and_an_exhausted_search():
    text = warnings_of(lambda x: 0.0, {"loose": 0.0}, 50, num_warmup=5)
    assert "frozen: loose" in text and "exhausted in 200 transitions" in text


def test_warns_when_float32_cannot_resolve_the_energy():
    with jax.enable_x64(False):
        assert "float32" in warnings_of(lambda x: standard_normal(x) - 1e7, 0.0, 100)


def test_warns_of_a_low_reversibility_rate():
    ones = np.ones((2, 100))
    statistics = {"num_irreversible": 9 * ones, "num_accepted": ones}
    statistics |= {"logdensity": ones, "num_exhausted": 0 * ones}
    draws = {"tau": np.random.default_rng(0).normal(size=ones.shape)}
    text = _warnings.find_problems(draws, Naming(None), statistics, ones.dtype)[-1]
    assert "reversibility rate is 0.10" in text and "tau" in text


def test_diagnostics_agree_with_arviz():
    noise = np.random.default_rng(0).standard_t(3, (4, 2009))
    chains = np.round([np.convolve(row, np.ones(10), "valid") for row in noise])
    rhat, bulk, tail = _diagnostics.diagnose(chains[..., None])
    np.testing.assert_allclose(rhat, arviz.rhat(chains), 1e-6)
    np.testing.assert_allclose(bulk, arviz.ess(chains, method="bulk"), 0.02)
    np.testing.assert_allclose(
        tail, arviz.ess(chains, method="tail", prob=(0.05, 0.95)), 0.02
    )


@pytest.mark.parametrize("algorithm", ["autohmc", "automala"])
def test_names_a_parameter_that_float32_cannot_resolve(algorithm):
    def logdensity(x):
        return standard_normal([(x["t0"] - 2459000.5) / 0.05, x["a"]])

    with jax.enable_x64(False):
        text = warnings_of(
            logdensity,
            {"t0": 2459000.5, "a": 0.0},
            200,
            algorithm=algorithm,
            num_warmup=200,
        )
    assert "precision of t0 is too coarse" in text and "float64" in text


@pytest.mark.parametrize(
    "options", [{"reparameterize": False}, {"algorithm": "automala"}]
)
def test_warns_of_heavy_tails_that_no_map_tames(options):
    text = warnings_of(lambda x: -jnp.sum(jnp.log1p(x**2)), np.zeros(3), **options)
    assert "tails of x[" in text
