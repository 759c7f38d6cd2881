"""Spatial and temporal fields as Stan programs, with simulated data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

Written = tuple[str, dict[str, Any]]

_MAP = """
data {
  int N, M;
  array[M] int from, to;
  vector[N] degree, x, log_expected, y;
  array[N] int cases;
}
"""


def simulate_map(size: int) -> dict[str, Any]:
    """Regions are random points, and the edges of their triangulation are the borders."""
    rng = np.random.default_rng(size)
    points = rng.random((size, 2))
    corners = Delaunay(points).simplices
    sides = np.vstack([corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]]])
    edges = np.unique(np.sort(sides, axis=1), axis=0)
    rows = np.repeat(np.arange(len(edges)), 2)
    contrasts = sparse.csc_array(
        (np.resize([1.0, -1], len(rows)), (rows, edges.ravel()))
    )
    precision = contrasts.T @ contrasts + 1e-3 * sparse.eye_array(size)
    field = spsolve(precision.tocsc(), contrasts.T @ rng.normal(size=len(edges)))
    x, expected = rng.normal(size=size), rng.gamma(3, 4, size)
    risk = 0.2 + 0.3 * x + 0.7 * field
    return {
        "N": size,
        "M": len(edges),
        "from": (edges[:, 0] + 1).tolist(),
        "to": (edges[:, 1] + 1).tolist(),
        "degree": np.bincount(edges.ravel()).tolist(),
        "x": x.tolist(),
        "log_expected": np.log(expected).tolist(),
        "y": rng.normal(risk, 0.3).tolist(),
        "cases": rng.poisson(expected * np.exp(risk)).tolist(),
    }


def intrinsic_counts(size: int = 400) -> Written:
    """Non-centred, with a `sum_to_zero_vector`."""
    code = """
parameters { real a, b; real<lower=0> tau; sum_to_zero_vector[N] phi; }
model {
  a ~ normal(0, 2); b ~ normal(0, 1); tau ~ normal(0, 1);
  target += -0.5 * dot_self(phi[from] - phi[to]);
  cases ~ poisson_log(log_expected + a + b * x + tau * phi);
}"""
    return _MAP + code, simulate_map(size)


def intrinsic_normal() -> Written:
    """Centred, with a last element that the sum fixes."""
    code = """
parameters { real a, b; real<lower=0> tau, sigma; vector[N - 1] free; }
model {
  vector[N] phi = append_row(free, -sum(free));
  a ~ normal(0, 2); b ~ normal(0, 1); tau ~ normal(0, 1); sigma ~ normal(0, 1);
  target += -0.5 * dot_self((phi[from] - phi[to]) / tau) - (N - 1) * log(tau);
  y ~ normal(a + b * x + phi, sigma);
}"""
    return _MAP + code, simulate_map(300)


def proper_counts() -> Written:
    """A centred conditional autoregression, with its determinant from eigenvalues."""
    data = simulate_map(300)
    adjacency = np.zeros((300, 300))
    adjacency[np.array(data["from"]) - 1, np.array(data["to"]) - 1] = 1
    scaled = (adjacency + adjacency.T) / np.sqrt(
        np.outer(data["degree"], data["degree"])
    )
    code = """
parameters { real a, b; real<lower=0> tau; real<lower=0, upper=1> rho; vector[N] phi; }
model {
  a ~ normal(0, 2); b ~ normal(0, 1); tau ~ gamma(2, 1);
  target += 0.5 * (N * log(tau) + sum(log1m(rho * spectrum)));
  target += -0.5 * tau * dot_product(degree .* phi, phi);
  target += tau * rho * dot_product(phi[from], phi[to]);
  cases ~ poisson_log(log_expected + a + b * x + phi);
}"""
    spectrum = np.minimum(np.linalg.eigvalsh(scaled), 1).tolist()
    return _MAP.replace("degree,", "degree, spectrum,") + code, data | {
        "spectrum": spectrum
    }


def second_order_walk() -> Written:
    rng, times = np.random.default_rng(1), np.linspace(0, 1, 300)
    rates = np.exp(2 + np.sin(9 * times) + times)
    code = """
data { int N; array[N] int y; }
parameters { real<lower=0> tau; vector[N] f; }
model {
  tau ~ normal(0, 0.1);
  f[3:N] ~ normal(2 * f[2:(N - 1)] - f[1:(N - 2)], tau);
  y ~ poisson_log(f);
}"""
    return code, {"N": len(times), "y": rng.poisson(rates).tolist()}


def level_and_season() -> Written:
    """Twelve years of months, with a slope whose innovations are nearly zero."""
    rng, months = np.random.default_rng(2), np.arange(144)
    level = 5 + 0.01 * months + np.cumsum(rng.normal(0, 0.05, 144))
    season = np.cumsum(rng.normal(0, 0.02, (12, 12)), axis=0) + rng.normal(0, 0.3, 12)
    code = """
data { int N; vector[N] y; }
parameters { vector[N] level, slope, season; vector<lower=0>[4] sigma; }
model {
  sigma ~ normal(0, 0.5);
  level[2:N] ~ normal(level[1:(N - 1)] + slope[1:(N - 1)], sigma[1]);
  slope[2:N] ~ normal(slope[1:(N - 1)], sigma[2]);
  for (t in 12:N) season[t] ~ normal(-sum(season[(t - 11):(t - 1)]), sigma[3]);
  y ~ normal(level + season, sigma[4]);
}"""
    return code, {"N": 144, "y": rng.normal(level + season.ravel(), 0.1).tolist()}


FIELD_PROGRAMS: dict[str, Callable[[], Written]] = {
    f"written/{write.__name__}": write
    for write in (
        intrinsic_counts,
        intrinsic_normal,
        proper_counts,
        second_order_walk,
        level_and_season,
    )
}
