import warnings

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import SamplingWarning, sample
from blackjax_automala.adaptation._probes import Probes, Variables

KEY = jax.random.key(0)
# A two-sided normal test at this limit raises a false alarm about once in 150,000.
Z_LIMIT = 4.5
LEAST_ESS = 50
# The deviations of a normal target, and a start.
BAD_STARTS = {
    "mode": (np.ones(1000), np.zeros(1000)),
    "far": (np.ones(10), np.full(10, 1000.0)),
    "extreme scales": (np.array([1e-8, 1e8]), np.ones(2)),
    "thirty scales": (np.geomspace(1, 1e-3, 30), np.ones(30)),
}


short = pytest.mark.filterwarnings("ignore::blackjax_automala.SamplingWarning")


def warnings_of(*arguments, **options):
    """Run `sample`, and give its warnings, which the result must list too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sample(KEY, *arguments, **options)
    raised = [str(w.message) for w in caught if w.category is SamplingWarning]
    assert raised == list(result.warnings)
    return "\n".join(raised)


def cost_of(result, values):
    """Gradients, warm-up included, for each effective draw of `values`."""
    spent = (
        result.warmup_info.num_gradient_evals.sum()
        + result.sample_stats["n_steps"].sum()
    )
    return spent / arviz.ess(values)


def standard_normal(position):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position)) / 2


def run_chain(algorithm, state, num_steps, key=KEY):
    """Return the stacked states and infos."""

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, (state, info)

    return jax.lax.scan(step, state, jax.random.split(key, num_steps))[1]


def z_score(values, expected):
    """The error of the mean of one chain, or of (chain, draw), in standard errors.

    A stuck chain would excuse any error by its own small ESS, so it scores infinity.
    """
    values = np.atleast_2d(np.asarray(values, float)) - expected
    if (
        not values.std() > 0
        or not (ess := arviz.ess(values, method="mean")) >= LEAST_ESS
    ):
        return np.inf
    return abs(values.mean()) / (values.std() / np.sqrt(ess))


def has_moments(values, mean, variance):
    squares = (np.asarray(values, float) - mean) ** 2
    return z_score(values, mean) < Z_LIMIT and z_score(squares, variance) < Z_LIMIT


def has_settled(draws):
    """Test the mean square of one chain on a standard normal."""
    squares = np.asarray(draws) ** 2
    # The first draws show that no burn-in is left, the rest that every scale mixes.
    is_typical = abs(squares[0].mean() - 1) < Z_LIMIT * 2 / np.sqrt(squares.shape[1])
    columns = squares.mean(axis=1), squares[:, 0], squares[:, -1]
    return is_typical and all(z_score(column, 1) < Z_LIMIT for column in columns)


def assert_trees_equal(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    jax.tree.map(np.testing.assert_array_equal, left, right)


def agree(values, others):
    """Test two samplers' means and mean squares against each other."""
    values, others = (np.atleast_2d(np.asarray(x, float)) for x in (values, others))

    def z(first, second):
        errors = [
            x.std() / np.sqrt(max(arviz.ess(x, method="mean"), LEAST_ESS))
            for x in (first, second)
        ]
        return abs(first.mean() - second.mean()) / np.hypot(*errors)

    centre = others.mean()
    return (
        z(values, others) < Z_LIMIT
        and z((values - centre) ** 2, (others - centre) ** 2) < Z_LIMIT
    )


def numpy_probes(logdensity, size, is_constrained=False):
    """Probes of a NumPy density of rows, with gradients by central differences."""

    def evaluate(rows):
        steps = 1e-6 * np.maximum(np.abs(rows), 1)
        shifts = steps[:, None] * np.eye(size)
        with np.errstate(all="ignore"):
            rises = logdensity(rows[:, None] + shifts) - logdensity(
                rows[:, None] - shifts
            )
            return logdensity(rows), rises / (2 * steps)

    variables = Variables(np.arange(size), np.full(size, is_constrained))
    return Probes(evaluate, variables, np.finfo(float).eps)
