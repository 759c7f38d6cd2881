"""The Stan adapter, against closed forms and a NumPyro twin."""

import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stanli
from scipy import stats

from blackjax_automala import autohmc, from_numpyro, from_stan, sample
from validation.targets.hierarchical import EFFECTS, ERRORS

from ..helpers import (
    KEY,
    assert_trees_equal,
    has_moments,
    run_chain,
    short,
    warnings_of,
)
from .schools import is_schools_posterior
from .test_numpyro import schools

SCHOOLS = """
data { int J; vector[J] y; vector[J] errors; }
parameters { real mu; real<lower=0> tau; vector[J] theta; }
transformed parameters { real variance = square(tau); }
model {
  mu ~ normal(0, 5); tau ~ cauchy(0, 5);
  theta ~ normal(mu, tau); y ~ normal(theta, errors);
}
generated quantities {
  real noise = normal_rng(0, 1);
  vector[J] log_lik;
  for (j in 1:J) log_lik[j] = normal_lpdf(y[j] | theta[j], errors[j]);
}"""
DATA = {"J": 8, "y": EFFECTS, "errors": ERRORS}


@pytest.fixture(scope="module")
def model():
    return from_stan(SCHOOLS, DATA)


@pytest.fixture(scope="module")
def result(model):
    return sample(KEY, model, num_samples=5000)


def test_centred_eight_schools(result):
    assert is_schools_posterior(result.draws) and has_moments(
        result.draws["noise"], 0, 1
    )
    assert len(np.unique(result.draws["noise"])) == 20_000
    assert "8 elements of theta rescaled by tau" in result.notes[0]
    assert "theta[8]" in str(result) and "theta[0]" not in str(result)


def test_density_and_gradient_are_the_twins_under_jit_and_vmap(model):
    twin = from_numpyro(schools, ERRORS, EFFECTS).logdensity_fn
    points = np.random.default_rng(0).normal(size=(3, 5, 10))
    (values, gradients), (expected, slopes) = (
        jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(f))))(points)
        for f in (
            model.logdensity_fn,
            lambda x: twin({"mu": x[0], "tau": x[1], "theta": x[2:]}),
        )
    )
    assert np.ptp(values - expected) < 1e-9
    np.testing.assert_allclose(gradients, slopes, 1e-9)


def test_export_has_log_lik_and_data_also_after_pickling(result):
    data = pickle.loads(pickle.dumps(result)).to_arviz(log_likelihood=True)
    expected = stats.norm.logpdf(EFFECTS, result.draws["theta"], ERRORS)
    np.testing.assert_allclose(data.log_likelihood["log_lik"], expected)
    assert arviz.loo(data, pointwise=True).pareto_k.shape == (8,)
    assert set(data.observed_data) == {"y"} and set(data.constant_data) == {
        "J",
        "errors",
    }


@short
def test_checkpoint_and_extension_keep_the_generated_quantities(
    model, result, tmp_path
):
    sample(KEY, model, num_samples=30, checkpoint=tmp_path)
    resumed = sample(KEY, from_stan(SCHOOLS, DATA), num_samples=70, checkpoint=tmp_path)
    assert_trees_equal(
        resumed.extend(30).draws, jax.tree.map(lambda x: x[:, :100], result.draws)
    )
    with pytest.raises(ValueError, match="another model or data"):
        sample(KEY, from_stan(SCHOOLS, DATA | {"y": -EFFECTS}), checkpoint=tmp_path)


def test_shapes_are_as_declared_also_in_32_bit_mode():
    code = """
    parameters { array[2] matrix[2, 3] m; simplex[3] p; real t; }
    model {
      for (a in 1:2) for (i in 1:2) for (j in 1:3)
        m[a, i, j] ~ normal(100 * a + 10 * i + j, 0.01);
      p ~ dirichlet([2, 3, 5]');
      t ~ normal(2459000.5, 0.05);
    }"""
    with jax.enable_x64(False):
        draws = sample(KEY, from_stan(code)).draws
    expected = sum(np.ix_([100, 200], [10, 20], [1, 2, 3]))
    np.testing.assert_allclose(draws["m"].mean((0, 1)), expected, atol=0.005)
    assert has_moments(draws["p"][..., 2], 0.5, stats.beta(5, 5).var())
    assert has_moments(draws["t"], 2459000.5, 0.05**2)


@short
@pytest.mark.parametrize(
    "statement",
    ['if (x < 0) reject("negative");', "target += 0 * normal_lpdf(0 | 0, x);"],
)
def test_rejection_cuts_the_support_in_silence(statement, capfd):
    model = from_stan(
        f"parameters {{ real x; }} model {{ {statement} x ~ std_normal(); }}"
    )
    draws = sample(KEY, model, num_samples=4000).draws["x"]
    assert has_moments(draws, stats.halfnorm.mean(), stats.halfnorm.var())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("x64", [True, False])
def test_bare_kernel_on_a_bridgestan_model(x64):
    model = from_stan(
        stanli.bridgestan_model(
            stan_code="parameters { real x; } model { x ~ normal(3, 2); }"
        )
    )
    with jax.enable_x64(x64):
        algorithm = autohmc(model.logdensity_fn, num_integration_steps=3)
        chain = jax.vmap(
            lambda key: (
                run_chain(algorithm, algorithm.init(jnp.ones(1)), 1000, key)[0].position
            )
        )
        assert has_moments(jax.jit(chain)(jax.random.split(KEY, 4))[..., 0], 3, 4)


def test_warnings_use_stans_names():
    model = from_stan(
        "parameters { vector[2] v; }\n"
        "model { v[1] ~ std_normal(); target += -square(abs(v[2]) - 30); }"
    )
    starts = {"v": [[0, -30], [0, 30]] * 2}
    assert "R-hat is high for v[2]" in warnings_of(
        model, initial_values=starts, start_per_chain=True
    )


@pytest.mark.parametrize(
    ("code", "data", "message"),
    [
        ("parameters {\n real x\n}", None, r"(?s)line [23].*;"),
        (SCHOOLS, {"J": 8, "y": EFFECTS}, "errors"),
        (SCHOOLS, DATA | {"errors": ERRORS[:5]}, "errors"),
        (SCHOOLS, DATA | {"errors": ["a"] * 8}, "errors"),
        ("generated quantities { real x = normal_rng(0, 1); }", None, "no parameters"),
        (
            "functions { real f(real x); } parameters { real x; } model { target += f(x);}",
            None,
            r"\bf\b",
        ),
    ],
)
def test_bad_program_or_data_is_named(code, data, message):
    with pytest.raises(ValueError, match=message):
        from_stan(code, data)
