"""Everyday models in PyMC, Bambi and NumPyro, with simulated data.

Each builder imports its own library. A NumPyro builder gives the model function.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .equations import EQUATION_MODELS
from .gallery_models import GALLERY_MODELS


def _growth() -> dict[str, np.ndarray]:
    """Thirty subjects at eight times, whose intercepts and slopes are correlated."""
    rng = np.random.default_rng(0)
    subject, time = np.repeat(np.arange(30), 8), np.tile(np.arange(8.0), 30)
    effects = rng.multivariate_normal([5, 1], [[4, 0.6], [0.6, 0.36]], 30)[subject]
    y = effects[:, 0] + effects[:, 1] * time + rng.normal(size=240)
    return {"subject": subject, "time": time, "y": y}


def _ratings() -> dict[str, np.ndarray]:
    """Forty raters, who each see about half of twelve items."""
    rng = np.random.default_rng(1)
    rater, item = np.nonzero(rng.random((40, 12)) < 0.5)
    x = rng.normal(size=len(rater))
    mean = 0.5 * x + rng.normal(0, 0.8, 40)[rater] + rng.normal(0, 0.5, 12)[item]
    y, count = rng.normal(3 + mean, 0.5), rng.poisson(np.exp(1 + mean))
    liked = (mean + rng.logistic(size=len(x)) > 0).astype(int)
    return {
        "rater": rater,
        "item": item,
        "x": x,
        "y": y,
        "count": count,
        "liked": liked,
    }


def _curve() -> tuple[np.ndarray, np.ndarray]:
    """A basis of 15 cubic B-splines at 120 points, and a noisy curve."""
    from scipy.interpolate import BSpline

    x, knots = np.linspace(0, 1, 120), np.pad(np.linspace(0, 1, 13), 3, "edge")
    y = np.sin(7 * x) + x + np.random.default_rng(2).normal(0, 0.3, 120)
    return BSpline.design_matrix(x, knots, 3).toarray(), y


def _series() -> np.ndarray:
    rng = np.random.default_rng(3)
    return np.cumsum(rng.normal(0, 0.3, 100)) + rng.normal(size=100)


def pymc_correlated_slopes() -> Any:
    import pymc as pm

    data = _growth()
    with pm.Model() as model:
        deviations = pm.HalfNormal.dist(3, shape=2)
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=deviations)
        effects = (
            pm.Normal("mean", 0, 10, shape=2) + pm.Normal("z", shape=(30, 2)) @ root.T
        )
        line = effects[data["subject"], 0] + effects[data["subject"], 1] * data["time"]
        pm.Normal("y", line, pm.HalfNormal("sigma", 3), observed=data["y"])
    return model


def pymc_spline() -> Any:
    import pymc as pm

    basis, y = _curve()
    with pm.Model() as model:
        steps = pm.HalfNormal("wiggle", 1) * pm.Normal("z", shape=15)
        curve = pm.Normal("level", 0, 3) + basis @ steps.cumsum()
        pm.Normal("y", curve, pm.HalfNormal("sigma", 1), observed=y)
    return model


def pymc_local_level() -> Any:
    import pymc as pm

    with pm.Model() as model:
        drift, first = pm.HalfNormal("drift", 1), pm.Normal.dist(0, 5)
        level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=first, shape=100)
        pm.Normal("y", level, pm.HalfNormal("sigma", 2), observed=_series())
    return model


def _bambi(formula: str, data: dict[str, np.ndarray], family: str) -> Any:
    import bambi
    import pandas

    return bambi.Model(formula, pandas.DataFrame(data), family=family)


def bambi_slopes() -> Any:
    return _bambi("y ~ time + (time | subject)", _growth(), "gaussian")


def bambi_crossed() -> Any:
    return _bambi("y ~ x + (1 | rater) + (1 | item)", _ratings(), "gaussian")


def bambi_logistic() -> Any:
    return _bambi("liked ~ x + (1 | rater)", _ratings(), "bernoulli")


def numpyro_correlated_slopes() -> Callable:
    import numpyro.distributions as dist
    from numpyro import sample

    data = _growth()

    def model() -> None:
        mean = sample("mean", dist.Normal(0, 10).expand([2]))
        deviations = sample("deviations", dist.HalfNormal(3).expand([2]))
        root = deviations[:, None] * sample("correlation", dist.LKJCholesky(2, 2))
        law = dist.MultivariateNormal(mean, scale_tril=root).expand([30])
        own = sample("effects", law)[data["subject"]]
        noise = sample("sigma", dist.HalfNormal(3))
        sample(
            "y", dist.Normal(own[:, 0] + own[:, 1] * data["time"], noise), obs=data["y"]
        )

    return model


def numpyro_crossed_counts() -> Callable:
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from numpyro import sample

    data = _ratings()

    def model() -> None:
        line = (
            sample("a", dist.Normal(0, 3)) + sample("b", dist.Normal(0, 1)) * data["x"]
        )
        for name, count in (("rater", 40), ("item", 12)):
            scale = sample(f"{name}_scale", dist.HalfNormal(1))
            line += sample(name, dist.Normal(0, scale).expand([count]))[data[name]]
        sample("count", dist.Poisson(jnp.exp(line)), obs=data["count"])

    return model


def numpyro_spline() -> Callable:
    import numpyro.distributions as dist
    from numpyro import sample

    basis, y = _curve()

    def model() -> None:
        walk = dist.GaussianRandomWalk(sample("wiggle", dist.HalfNormal(1)), 15)
        curve = sample("level", dist.Normal(0, 3)) + basis @ sample("weights", walk)
        sample("y", dist.Normal(curve, sample("sigma", dist.HalfNormal(1))), obs=y)

    return model


def pymc_change_point() -> Any:
    """Yearly counts whose rate falls once in 110 years, as in the coal mining disasters."""
    import pymc as pm

    years = np.arange(110)
    counts = np.random.default_rng(4).poisson(np.where(years < 40, 3.0, 1.0))
    with pm.Model() as model:
        change = pm.DiscreteUniform("change", 0, len(years) - 1)
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson(
            "counts", pm.math.switch(years < change, early, late), observed=counts
        )
    return model


def pymc_mixture() -> Any:
    """Two overlapping normal components, with an assignment for each of 150 points."""
    import pymc as pm

    y = np.random.default_rng(5).normal(np.repeat([-1.5, 1.5], [60, 90]))
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.full(2, 2.0))
        means = pm.Normal("means", [-2, 2], 0.7)
        component = pm.Categorical("component", weights, shape=len(y))
        pm.Normal("y", means[component], pm.HalfNormal("sigma", 2), observed=y)
    return model


def pymc_filler() -> Any:
    """Is run before any timed model, so that none pays for a machine's first compile."""
    import pymc as pm

    with pm.Model() as model:
        mean, noise = pm.Normal("mean", 0, 5), pm.HalfNormal("noise", 2)
        pm.Normal("y", mean, noise, observed=_series())
    return model


SIMULATED_MODELS: dict[str, Callable[[], Any]] = {
    build.__name__: build
    for build in (
        pymc_correlated_slopes,
        pymc_spline,
        pymc_local_level,
        bambi_slopes,
        bambi_crossed,
        bambi_logistic,
        numpyro_correlated_slopes,
        numpyro_crossed_counts,
        numpyro_spline,
    )
}
LIBRARY_MODELS = SIMULATED_MODELS | GALLERY_MODELS
DISCRETE_MODELS = {build.__name__: build for build in (pymc_change_point, pymc_mixture)}
FILLER = pymc_filler.__name__


def build_model(name: str) -> Any:
    models: dict[str, Any] = LIBRARY_MODELS | DISCRETE_MODELS | EQUATION_MODELS
    return (models | {FILLER: pymc_filler})[name]()


def library_of(name: str) -> str:
    return name.partition("_")[0]
