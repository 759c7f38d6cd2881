"""Centred hierarchical models, whose scales form funnels."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._base import Reference, Target
from .data import fetch

# Estimated coaching effects and their standard errors (Rubin, 1981).
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

# File, label column, positive label and dropped columns.
_HORSESHOE_FILES: dict[str, tuple[str, int, str, list[int]]] = {
    "sonar": ("sonar.csv", -1, "Mine", []),
    "ionosphere": ("ionosphere.csv", -1, "g", [1]),
    "prostate": ("prostate_small.csv", 0, "1", []),
}
HORSESHOE_DATASETS = tuple(_HORSESHOE_FILES)


def log_half_cauchy(log_value: Array, scale: float = 1.0) -> Array:
    """Log density of the logarithm of a half-Cauchy variable, up to a constant."""
    return log_value - jax.nn.softplus(2 * (log_value - np.log(scale)))


def eight_schools() -> Target:
    """The position is (log tau, mu, theta). The reference comes from quadrature."""

    def logdensity(x: Array) -> Array:
        log_tau, mu, theta = x[0], x[1], x[2:]
        prior = log_half_cauchy(log_tau, 5) - mu**2 / 50
        groups = -jnp.sum(((theta - mu) * jnp.exp(-log_tau)) ** 2) / 2 - 8 * log_tau
        return prior + groups - jnp.sum(((EFFECTS - theta) / ERRORS) ** 2) / 2

    return Target(
        10, logdensity, lambda x: x[:2], ("log tau", "mu"), _eight_schools_reference()
    )


def _eight_schools_reference() -> Reference:
    """Integrate theta and mu out exactly, and log tau on a grid."""
    log_tau = np.linspace(-30, 10, 8001)
    variances = ERRORS**2 + np.exp(2 * log_tau)[:, None]
    precision = 1 / 25 + np.sum(1 / variances, axis=1)
    centre = np.sum(EFFECTS / variances, axis=1) / precision
    misfit = np.sum(EFFECTS**2 / variances + np.log(variances), axis=1)
    misfit += np.log(precision) - precision * centre**2
    weights = np.exp(log_tau - misfit / 2) / (25 + np.exp(2 * log_tau))
    weights /= weights.sum()
    mu_fourth = centre**4 + 6 * centre**2 / precision + 3 / precision**2
    mean = np.array([log_tau, centre]) @ weights
    square = np.array([log_tau**2, centre**2 + 1 / precision]) @ weights
    fourth = np.array([log_tau**4, mu_fourth]) @ weights
    return Reference(mean, square, square_variance=fourth - square**2)


def groups(count: int) -> Target:
    """Centred effects that are seen once each, in far more noise than their spread.

    The position is (log tau, mu, theta).
    """
    rng = np.random.default_rng(0)
    y = 1 + 0.3 * rng.normal(size=count) + rng.normal(size=count)

    def logdensity(x: Array) -> Array:
        log_tau, mu, theta = x[0], x[1], x[2:]
        prior = log_tau - jnp.exp(2 * log_tau) / 2 - mu**2 / 50 - count * log_tau
        return (
            prior
            - jnp.sum(((theta - mu) * jnp.exp(-log_tau)) ** 2 + (y - theta) ** 2) / 2
        )

    return Target(count + 2, logdensity, lambda x: x[:2], ("log tau", "mu"))


def horseshoe(dataset: str = "sonar", rows: int | None = None) -> Target:
    """Logistic regression. The position is (log tau, intercept, log lambda, beta)."""
    name, label_column, positive, dropped = _HORSESHOE_FILES[dataset]
    with fetch(f"horseshoe/{name}").open(newline="") as file:
        table = np.array(list(csv.reader(file))[1:])[:rows]
    signs = np.where(table[:, label_column] == positive, 1.0, -1.0)
    features = np.delete(table, [label_column, *dropped], axis=1).astype(float)
    count = features.shape[1]

    def logdensity(x: Array) -> Array:
        log_tau, intercept = x[0], x[1]
        log_lambda, beta = x[2 : 2 + count], x[2 + count :]
        log_scale = log_tau + log_lambda
        prior = log_half_cauchy(log_tau) + jnp.sum(log_half_cauchy(log_lambda))
        prior -= 2 * jnp.log1p(intercept**2 / 3)
        prior -= jnp.sum((beta * jnp.exp(-log_scale)) ** 2 / 2 + log_scale)
        return prior + jnp.sum(
            jax.nn.log_sigmoid(signs * (intercept + features @ beta))
        )

    indexed = [f"{kind}[{j}]" for kind in ("log lambda", "beta") for j in range(count)]
    labels = ("log tau", "intercept", *indexed)
    return Target(2 + 2 * count, logdensity, lambda x: x, labels)
