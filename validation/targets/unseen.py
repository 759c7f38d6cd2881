"""Six Stan programs with simulated data. They are held out: choose no default on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from .fields import Written


def _listed(**data: Any) -> dict[str, Any]:
    return {name: np.asarray(values).tolist() for name, values in data.items()}


def league() -> Written:
    """Bradley and Terry's model of 600 games between 40 teams, with centred strengths."""
    rng = np.random.default_rng(10)
    home, strengths = rng.integers(0, 40, 600), rng.normal(0, 0.6, 40)
    away = (home + rng.integers(1, 40, 600)) % 40
    won = rng.binomial(1, expit(0.3 + strengths[home] - strengths[away]))
    code = """
data { array[600] int home, away, won; }
parameters { real advantage; real<lower=0> tau; vector[40] strength; }
model {
  advantage ~ normal(0, 1); tau ~ normal(0, 1); strength ~ normal(0, tau);
  won ~ bernoulli_logit(advantage + strength[home] - strength[away]);
}"""
    return code, _listed(home=home + 1, away=away + 1, won=won)


def survival() -> Written:
    """Censored Weibull times of 500 patients in 25 hospitals."""
    rng = np.random.default_rng(11)
    x, hospital = rng.normal(size=(500, 4)), rng.integers(0, 25, 500)
    line = -1 + x @ [0.5, -0.3, 0, 0.2] + rng.normal(0, 0.4, 25)[hospital]
    times, ends = (rng.exponential(np.exp(-line))) ** (1 / 1.4), rng.uniform(1, 4, 500)
    code = """
data { matrix[500, 4] x; array[500] int hospital; vector[500] time, died; }
parameters { real a; vector[4] b; real<lower=0> shape, tau; vector[25] z; }
model {
  vector[500] line = a + x * b + tau * z[hospital];
  a ~ normal(0, 3); b ~ normal(0, 1); shape ~ gamma(2, 1); tau ~ normal(0, 1);
  z ~ std_normal();
  target += dot_product(died, line + log(shape) + (shape - 1) * log(time));
  target += -sum(exp(line + shape * log(time)));
}"""
    seen = {"time": np.minimum(times, ends), "died": 1.0 * (times < ends)}
    return code, _listed(x=x, hospital=hospital + 1, **seen)


def mixture() -> Written:
    """Three ordered normal components, which overlap."""
    rng = np.random.default_rng(12)
    y = rng.normal(
        np.repeat([-3, 0, 3.5], [90, 130, 80]), np.repeat([1, 0.7, 1.2], [90, 130, 80])
    )
    code = """
data { vector[300] y; }
parameters { simplex[3] weight; ordered[3] mu; vector<lower=0>[3] sigma; }
model {
  weight ~ dirichlet(rep_vector(4, 3)); mu ~ normal(0, 4); sigma ~ lognormal(0, 0.5);
  for (n in 1:300)
    target += log_sum_exp(log(weight ./ sigma) - 0.5 * square((y[n] - mu) ./ sigma));
}"""
    return code, _listed(y=y)


def occupancy() -> Written:
    """Five visits to each of 200 sites, at which a species may be present and missed."""
    rng = np.random.default_rng(13)
    x = rng.normal(size=(200, 2))
    present = rng.binomial(1, expit(0.3 + x[:, 0]))
    seen = rng.binomial(5, present * expit(rng.normal(-0.5 + 0.5 * x[:, 1], 0.6)))
    code = """
data { matrix[200, 2] x; array[200] int seen; }
parameters { vector[4] b; real<lower=0> tau; vector[200] z; }
model {
  vector[200] presence = b[1] + b[2] * x[:, 1];
  vector[200] detection = b[3] + b[4] * x[:, 2] + tau * z;
  b ~ normal(0, 1.5); tau ~ normal(0, 1); z ~ std_normal();
  for (n in 1:200) {
    real there = log_inv_logit(presence[n]);
    there += binomial_logit_lpmf(seen[n] | 5, detection[n]);
    target += seen[n] > 0 ? there : log_sum_exp(there, log1m_inv_logit(presence[n]));
  }
}"""
    return code, _listed(x=x, seen=seen)


def common_factor() -> Written:
    """Six test scores of 150 people, with one latent ability each."""
    rng = np.random.default_rng(14)
    y = rng.normal(np.outer(rng.normal(size=150), rng.uniform(0.5, 1.2, 6)), 0.7)
    code = """
data { matrix[150, 6] y; }
parameters { vector[6] mu; vector<lower=0>[6] loading, sigma; vector[150] ability; }
model {
  mu ~ normal(0, 2); loading ~ normal(0, 1); sigma ~ normal(0, 1); ability ~ std_normal();
  for (k in 1:6) y[:, k] ~ normal(mu[k] + loading[k] * ability, sigma[k]);
}"""
    return code, _listed(y=y)


def weekly_counts() -> Written:
    """Overdispersed counts around a centred autoregression, over five years."""
    rng, level = np.random.default_rng(15), np.zeros(260)
    for week in range(1, 260):
        level[week] = rng.normal(0.9 * level[week - 1], 0.2)
    y = rng.poisson(np.exp(2.5 + level) * rng.gamma(15, 1 / 15, 260))
    code = """
data { array[260] int y; }
parameters {
  real mu; real<lower=-1, upper=1> rho; real<lower=0> tau, phi; vector[260] level;
}
model {
  mu ~ normal(0, 3); tau ~ normal(0, 1); phi ~ gamma(2, 0.1);
  level[1] ~ normal(mu, tau / sqrt(1 - square(rho)));
  level[2:260] ~ normal(mu + rho * (level[1:259] - mu), tau);
  y ~ neg_binomial_2_log(level, phi);
}"""
    return code, _listed(y=y)


UNSEEN_PROGRAMS: dict[str, Callable[[], Written]] = {
    f"written/{write.__name__}": write
    for write in (league, survival, mixture, occupancy, common_factor, weekly_counts)
}
