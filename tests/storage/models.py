"""The runs behind the samples in tests/formats. Changing one makes its samples foreign."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from blackjax_automala import (
    Reference,
    from_numpyro,
    from_stan,
    sample,
    sample_tempered,
)

KEY = jax.random.key(0)
STAN = """
data { vector[2] y; }
parameters { real mu; real<lower=0> tau; vector[2] theta; }
model { mu ~ std_normal(); tau ~ lognormal(0, 1); theta ~ normal(mu, tau); }
generated quantities {
  real log_lik = normal_lpdf(y | theta, 1); real z = normal_rng(0, 1);
}
"""
WIDE = Reference(
    lambda x: jnp.sum(norm.logpdf(x, 0, 10)),
    lambda key: 10 * jax.random.normal(key, (2,)),
)


def funnel(x):
    return norm.logpdf(x["v"], 0, 1.5) + norm.logpdf(x["z"], 0, jnp.exp(x["v"])).sum()


def two_modes(x):
    """Three quarters of the mass lie at 8, and the whole is 4."""
    left, right = norm.logpdf(x, -8).sum(), norm.logpdf(x, 8, 0.5).sum()
    return jnp.logaddexp(left, np.log(3) + right)


def heavy_tails(x):
    """The arcsinh of each coordinate is standard normal."""
    return jnp.sum(norm.logpdf(jnp.arcsinh(x)) - jnp.log1p(x**2) / 2)


def cauchy(x):
    return -jnp.sum(jnp.log1p(x**2))


def own_scales(x):
    """Each of 20 coefficients has a log scale of its own, which is standard normal."""
    return jnp.sum(norm.logpdf(x["v"]) + norm.logpdf(x["z"], 0, jnp.exp(x["v"])))


def run_funnel(num_samples, checkpoint=None, **options):
    start = {"v": 0.0, "z": np.zeros(3)}
    return sample(KEY, funnel, start, num_samples, 2, checkpoint=checkpoint, **options)


def run_stan(num_samples, checkpoint=None, **options):
    model = from_stan(STAN, {"y": [0.5, -1.0]})
    return sample(KEY, model, None, num_samples, 2, checkpoint=checkpoint, **options)


def run_automala(num_samples, checkpoint=None, **options):
    options |= {"algorithm": "automala", "thinning": 3, "checkpoint": checkpoint}
    return sample(KEY, heavy_tails, np.zeros(2), num_samples, 2, **options)


def run_tempered_funnel(num_samples, checkpoint=None):
    start = {"v": 0.0, "z": np.zeros(3)}
    return sample_tempered(KEY, funnel, start, num_samples, 2, checkpoint=checkpoint)


def run_tempered(num_samples, checkpoint=None):
    options = {"reference": WIDE, "checkpoint": checkpoint}
    return sample_tempered(KEY, two_modes, np.full(2, -8.0), num_samples, 2, **options)


def unlike_groups(x):
    """Twelve groups, each of which pins another mix of its two effects closely.

    Two fixed effects and two log scales come first. The effects are non-centred.
    """
    angles = np.linspace(0.1, 3, 12)
    effects = x[:2, None] + jnp.exp(x[2:4, None]) * x[4:].reshape(2, 12)
    errors = (
        np.cos(angles) * effects[0] + np.sin(angles) * effects[1] - np.cos(9 * angles)
    )
    return -(jnp.sum(x**2) + jnp.sum((errors / 0.05) ** 2)) / 2


def run_funnel_in_32_bit_mode(num_samples, checkpoint=None, **options):
    with jax.enable_x64(False):
        return run_funnel(num_samples, checkpoint, **options)


def run_stan_with_evidence(num_samples, checkpoint=None):
    return run_stan(num_samples, checkpoint, evidence=True)


def run_mixture(num_samples, checkpoint=None):
    """The fourth row is padding. Given the others, `gap` has a mean of 0 by symmetry."""
    import numpyro
    import numpyro.distributions as dist

    def mixture():
        gap = numpyro.sample("gap", dist.Normal())
        with numpyro.plate("rows", 4), numpyro.handlers.mask(mask=np.arange(4) < 3):
            z = numpyro.sample("z", dist.Bernoulli(0.5))
            numpyro.sample("y", dist.Normal(gap + z - 0.5), obs=np.array([-1, 0, 1, 9]))

    model = from_numpyro(mixture)
    return sample(KEY, model, None, num_samples, 2, checkpoint=checkpoint)


def random_walk(x):
    """A centred walk of 60 steps from zero, whose log scale is standard normal."""
    steps = jnp.diff(x["z"], prepend=0)
    return norm.logpdf(x["v"]) + norm.logpdf(steps, 0, jnp.exp(x["v"])).sum()


def run_field(num_samples, checkpoint=None, **options):
    start = {"v": 0.0, "z": np.zeros(60)}
    return sample(
        KEY, random_walk, start, num_samples, 2, checkpoint=checkpoint, **options
    )
