"""Normal fields on a ring, whose scale and evidence are known by quadrature."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import sparse, special, stats

from blackjax_automala import autohmc, from_numpyro, from_pymc, from_stan, sample
from blackjax_automala.adaptation.structure._sparsity import eliminate
from blackjax_automala.engine.maps._rows import forward, inverse
from validation.changes import random_field
from validation.engine import without_jacobian

from ...helpers import Z_LIMIT, assert_trees_equal, has_moments, run_chain, short

KEY, SIZE, NOISE = jax.random.key(0), 64, 0.5
Y = np.sin(np.arange(SIZE) / 5) + np.random.default_rng(0).normal(1, NOISE, SIZE)
STEPS = np.eye(SIZE) - np.roll(np.eye(SIZE), 1, axis=1)


def exact(covariance):
    """Of `y = a + exp(v) field + noise`: v's mean and variance, and the log evidence."""
    v = np.linspace(-6, 3, 181)
    fixed = 1 + NOISE**2 * np.eye(SIZE)
    logs = stats.norm.logpdf(v) + [
        stats.multivariate_normal.logpdf(Y, cov=fixed + np.exp(2 * x) * covariance)
        for x in v
    ]
    weights = special.softmax(logs)
    mean = weights @ v
    return (
        mean,
        weights @ (v - mean) ** 2,
        special.logsumexp(logs) + np.log(v[1] - v[0]),
    )


ZERO_SUM = exact(np.linalg.pinv(STEPS.T @ STEPS, rcond=1e-10))


def ring(a, v, field):
    """Without its constant."""
    prior = (
        -jnp.sum((field - jnp.roll(field, 1)) ** 2) / 2
        + norm.logpdf(a)
        + norm.logpdf(v)
    )
    return prior + norm.logpdf(Y, a + jnp.exp(v) * field, NOISE).sum()


def soft(x):
    return ring(x[0], x[1], x[2:]) - jnp.sum(x[2:]) ** 2 / 2e-4


def last_element(x):
    return ring(x["a"], x["v"], jnp.append(x["z"], -x["z"].sum()))


def centred(x):
    return last_element(x | {"z": x["z"] / jnp.exp(x["v"])}) - (SIZE - 1) * x["v"]


START = {"a": 0.0, "v": 0.0, "z": np.zeros(SIZE - 1)}


def in_stan():
    code = """data { vector[64] y; }
    parameters { real a; real<lower=0> tau; sum_to_zero_vector[64] z; }
    model {
      a ~ std_normal(); tau ~ lognormal(0, 1);
      target += -0.5 * (dot_self(z[2:64] - z[1:63]) + square(z[1] - z[64]));
      y ~ normal(a + tau * z, 0.5);
    }
    generated quantities { real v = log(tau); }"""
    return from_stan(code, {"y": Y})


def in_pymc():
    import pymc as pm

    with pm.Model() as model:
        tau, z = pm.LogNormal("tau"), pm.ZeroSumNormal("z", sigma=1e3, shape=SIZE)
        pm.Potential("ring", -((z - z[np.arange(SIZE) - 1]) ** 2).sum() / 2)
        pm.Normal("y", pm.Normal("a") + tau * z, NOISE, observed=Y)
        pm.Deterministic("v", pm.math.log(tau))
    return from_pymc(model)


def in_numpyro():
    import numpyro
    import numpyro.distributions as dist

    def model():
        tau = numpyro.sample("tau", dist.LogNormal())
        z = numpyro.sample("z", dist.ZeroSumNormal(1e3, (SIZE,)))
        numpyro.factor("ring", -jnp.sum((z - jnp.roll(z, 1)) ** 2) / 2)
        a = numpyro.sample("a", dist.Normal())
        numpyro.sample("y", dist.Normal(a + tau * z, NOISE), obs=Y)
        numpyro.deterministic("v", jnp.log(tau))

    return from_numpyro(model)


def has_field(result):
    return any("sparse factor" in note for note in result.notes)


@pytest.mark.parametrize(
    "form",
    [
        lambda: (soft, np.zeros(SIZE + 2)),
        lambda: (last_element, START),
        lambda: (centred, START),
        lambda: (in_stan(), None),
        lambda: (in_pymc(), None),
        lambda: (in_numpyro(), None),
    ],
    ids=["soft", "last element", "centred", "Stan", "PyMC", "NumPyro"],
)
def test_each_form_of_a_zero_sum_is_whitened_and_has_the_exact_scale(form):
    result = sample(KEY, *form(), 1000)
    v = result.draws["v"] if isinstance(result.draws, dict) else result.draws[..., 1]
    assert has_field(result)
    assert has_moments(v, *ZERO_SUM[:2])
    # On a normal field, a trajectory takes a step or two, and each jump three gradients.
    assert result.sample_stats["n_steps"].mean() < 15


def walks(x):
    """Two walks, so that the closed form does not apply."""
    other = norm.logpdf(jnp.diff(x["w"], prepend=0), 0, jnp.exp(x["v"])).sum()
    prior = sum(norm.logpdf(x[name]).sum() for name in "avz") + other
    mean = x["a"] + jnp.exp(x["v"]) * jnp.cumsum(x["z"]) + x["w"]
    return prior + norm.logpdf(Y, mean, NOISE).sum()


TIMES = np.arange(1, SIZE + 1)
WALKS = exact(2 * np.minimum.outer(TIMES, TIMES))
WALKS_START = START | {"w": np.zeros(SIZE), "z": np.zeros(SIZE)}


def has_exact_evidence(result):
    miss = abs(result.log_evidence - WALKS[2])
    return miss < Z_LIMIT * result.log_evidence_error < 0.2


def test_the_steps_of_a_walk_are_sampled_as_the_walk_and_give_the_evidence():
    result = sample(KEY, walks, WALKS_START, 1000, evidence=True)
    assert has_field(result)
    assert has_moments(result.draws["v"], *WALKS[:2])
    assert has_exact_evidence(result)


@short
def test_a_field_without_its_jacobian_has_the_wrong_scale_and_no_evidence(monkeypatch):
    from blackjax_automala.engine._chain import SingleChain

    def tune(walker, *arguments, tune=SingleChain.tune):
        tune(walker, *arguments)
        if walker.chain.readers:
            without_jacobian(walker)

    monkeypatch.setattr(SingleChain, "tune", tune)
    result = sample(KEY, centred, START, 300, num_warmup=120)
    assert has_field(result)
    assert not has_moments(result.draws["v"], *ZERO_SUM[:2])

    result = sample(KEY, walks, WALKS_START, 300, num_warmup=120, evidence=True)
    assert has_field(result)
    assert not has_moments(result.draws["v"], *WALKS[:2])
    assert not has_exact_evidence(result)  # the failed checks withhold it


def test_counts_on_a_non_centred_field_need_few_gradients():
    counts = np.random.default_rng(1).poisson(20 * np.exp(Y))

    def poisson(x):
        rates = x["a"] + jnp.exp(x["v"]) * jnp.append(x["z"], -x["z"].sum())
        normal = norm.logpdf(Y, rates, NOISE).sum()
        return last_element(x) - normal + jnp.sum(counts * rates - 20 * jnp.exp(rates))

    result = sample(KEY, poisson, START, 1000)
    assert has_field(result)
    assert result.sample_stats["n_steps"].mean() < 25


@short
def test_a_field_resumes_starts_warm_and_leaves_parameters_for_the_kernel(tmp_path):
    whole = sample(KEY, centred, START, 120)
    sample(KEY, centred, START, 50, checkpoint=tmp_path)
    resumed = sample(KEY, centred, START, 120, checkpoint=tmp_path)
    assert_trees_equal(
        (resumed.draws, resumed.sample_stats), (whole.draws, whole.sample_stats)
    )

    warm = sample(KEY, centred, None, 500, warm_start=pickle.loads(pickle.dumps(whole)))
    assert has_field(warm)
    assert has_moments(warm.draws["v"], *ZERO_SUM[:2])

    kernel = autohmc(centred, **jax.tree.map(lambda rows: rows[0], whole.parameters))
    state = kernel.init(jax.tree.map(lambda rows: rows[0, -1], whole.draws))
    assert run_chain(kernel, state, 100)[1].acceptance_rate.mean() > 0.3


@pytest.mark.parametrize("has_density", [True, False])
def test_the_map_is_a_bijection_with_its_jacobian_whatever_it_reads(has_density):
    change, u = random_field(np.random.default_rng(1)), np.array([2.0, 0.3, -1.0])

    def model(rows):
        return np.full(rows.shape[:-1], 0 if has_density else -np.inf), -3 * rows

    x, log_jacobian, pullback = forward(change, u, model)
    np.testing.assert_allclose(inverse(change, x, model), u)
    columns = (forward(change, u + np.eye(3)[1:], model)[0] - x)[:, 1:]
    np.testing.assert_allclose(np.linalg.slogdet(columns)[1], log_jacobian)
    np.testing.assert_allclose(pullback(np.array([0.0, 1, 2]))[1:], columns @ [1, 2])


def test_a_graph_that_would_fill_in_is_refused_from_its_pattern():
    ends = np.random.default_rng(0).integers(0, 3000, (2, 15000))
    tangle = sparse.csr_array((np.ones(15000), ends), (3000, 3000))
    chain = sparse.csr_array(sparse.eye_array(3000, k=1))
    assert eliminate(tangle + tangle.T, 10**5) is None
    assert sum(map(len, eliminate(chain + chain.T, 10**5).neighbours)) < 2 * 3000
