"""Seven posteriordb posteriors, unconstrained, with the reference moments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._base import Reference, Target
from .data import posteriordb_data, posteriordb_summary
from .hierarchical import log_half_cauchy

Data = dict[str, np.ndarray]
# The dimension, the log density, and the map to the reference's parameters.
Model = tuple[int, Callable[[Array], Array], Callable[[Array], Array]]


class _Regression(NamedTuple):
    design: np.ndarray
    response: np.ndarray
    log_prior: Callable[[Array, Array], Array]


def posterior(name: str, keeps_rows: bool = False) -> Target:
    """A regression takes its sum of squares from a QR factor of the data.

    That makes gradients cheap without changing them. Timings need `keeps_rows`.
    """
    full_name, build = _POSTERIORS[name]
    fields = posteriordb_data(full_name.split("-")[0])
    model = build({k: np.array(v) for k, v in fields.items()})
    if isinstance(model, _Regression):
        model = _linear_model(model, keeps_rows)
    dimension, logdensity, track = model
    means = posteriordb_summary(full_name, "mean_value")
    squares = posteriordb_summary(full_name, "mean_squared_value")
    reference = Reference(
        np.array(means["mean_value"]),
        np.array(squares["mean_squared_value"]),
        np.array(means["mcse_mean"]),
        np.array(squares["mcse_mean"]),
    )
    return Target(dimension, logdensity, track, tuple(means["names"]), reference)


def _linear_model(regression: _Regression, keeps_rows: bool) -> Model:
    """The position is the coefficients, then log sigma."""
    design, response, log_prior = regression
    table = np.column_stack([design, response])
    table = table if keeps_rows else np.asarray(np.linalg.qr(table, mode="r"))
    inputs, outputs = table[:, :-1], table[:, -1]

    def logdensity(x: Array) -> Array:
        coefficients, log_sigma = x[:-1], x[-1]
        squares = jnp.sum((outputs - inputs @ coefficients) ** 2)
        fit = -squares * jnp.exp(-2 * log_sigma) / 2 - len(response) * log_sigma
        return fit + log_prior(coefficients, log_sigma)

    return design.shape[1] + 1, logdensity, lambda x: jnp.append(x[:-1], jnp.exp(x[-1]))


def _with_intercept(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _kidiq(data: Data) -> _Regression:
    design = _with_intercept(data["mom_iq"])
    return _Regression(design, data["kid_score"], lambda _, s: log_half_cauchy(s, 2.5))


def _earnings(data: Data) -> _Regression:
    design = _with_intercept(data["height"])
    return _Regression(design, np.log(data["earn"]), lambda _, log_sigma: log_sigma)


def _autoregression(data: Data) -> _Regression:
    order, y = int(data["K"]), data["y"]
    design = _with_intercept(*(y[order - lag : -lag] for lag in range(1, order + 1)))
    return _Regression(
        design, y[order:], lambda b, s: log_half_cauchy(s, 2.5) - jnp.sum(b**2) / 200
    )


def _diamonds(data: Data) -> _Regression:
    predictors = data["X"][:, 1:]
    design = np.column_stack(
        [predictors - predictors.mean(0), np.ones(len(predictors))]
    )

    def log_prior(coefficients: Array, log_sigma: Array) -> Array:
        heavy_tailed = jnp.array([coefficients[-1] - 8, jnp.exp(log_sigma)]) / 10
        student = -2 * jnp.sum(jnp.log1p(heavy_tailed**2 / 3))
        return student + log_sigma - jnp.sum(coefficients[:-1] ** 2) / 2

    return _Regression(design, data["Y"], log_prior)


def _noncentred_schools(data: Data) -> Model:
    def track(x: Array) -> Array:
        mu, tau = x[8], jnp.exp(x[9])
        return jnp.append(mu + tau * x[:8], jnp.array([mu, tau]))

    def logdensity(x: Array) -> Array:
        prior = log_half_cauchy(x[9], 5) - x[8] ** 2 / 50 - jnp.sum(x[:8] ** 2) / 2
        return prior - jnp.sum(((data["y"] - track(x)[:8]) / data["sigma"]) ** 2) / 2

    return 10, logdensity, track


def _garch(data: Data) -> Model:
    def track(x: Array) -> Array:
        alpha1 = jax.nn.sigmoid(x[2])
        beta1 = (1 - alpha1) * jax.nn.sigmoid(x[3])
        return jnp.array([x[0], jnp.exp(x[1]), alpha1, beta1])

    def logdensity(x: Array) -> Array:
        mu, alpha0, alpha1, beta1 = track(x)
        squares = (data["y"] - mu) ** 2
        _, variances = jax.lax.scan(
            lambda variance, square: (
                alpha0 + alpha1 * square + beta1 * variance,
                variance,
            ),
            jnp.asarray(data["sigma1"] ** 2, x.dtype),
            squares,
        )
        logistic = jax.nn.log_sigmoid(x[2:]) + jax.nn.log_sigmoid(-x[2:])
        jacobian = x[1] + jnp.sum(logistic) + jax.nn.log_sigmoid(-x[2])
        return jacobian - jnp.sum(squares / variances + jnp.log(variances)) / 2

    return 4, logdensity, track


def _gp_poisson(data: Data) -> Model:
    distances = (data["x"][:, None] - data["x"]) ** 2
    count = len(distances)

    def track(x: Array) -> Array:
        rho, alpha = jnp.exp(x[:2])
        kernel = alpha**2 * jnp.exp(-distances / (2 * rho**2)) + 1e-10 * jnp.eye(count)
        return jnp.append(jnp.exp(x[:2]), jnp.linalg.cholesky(kernel) @ x[2:])

    def logdensity(x: Array) -> Array:
        values = track(x)
        rho, alpha, f = values[0], values[1], values[2:]
        prior = 25 * x[0] - 4 * rho + x[1] - alpha**2 / 8 - jnp.sum(x[2:] ** 2) / 2
        return prior + jnp.sum(data["k"] * f - jnp.exp(f))

    return 2 + count, logdensity, track


_POSTERIORS: dict[str, tuple[str, Callable[[Data], Model | _Regression]]] = {
    "eight_schools": ("eight_schools-eight_schools_noncentered", _noncentred_schools),
    "kidiq": ("kidiq-kidscore_momiq", _kidiq),
    "earnings": ("earnings-logearn_height", _earnings),
    "arK": ("arK-arK", _autoregression),
    "garch": ("garch-garch11", _garch),
    "gp_pois_regr": ("gp_pois_regr-gp_pois_regr", _gp_poisson),
    "diamonds": ("diamonds-diamonds", _diamonds),
}
POSTERIORS = tuple(_POSTERIORS)
