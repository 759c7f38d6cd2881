"""The pure kernel, around ours and around BlackJAX's."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from blackjax_automala import Reference, autohmc, parallel_tempering
from validation.measurements.evidence import swap_invariance

from ..helpers import KEY, Z_LIMIT, run_chain, z_score

WIDE = Reference(
    lambda x: norm.logpdf(x["a"], 0, 10), lambda key: {"a": 10 * jax.random.normal(key)}
)
BETAS = np.append(0, np.geomspace(0.01, 1, 5))


def two_modes(x):
    return jnp.logaddexp(norm.logpdf(x["a"], -8), np.log(3) + norm.logpdf(x["a"], 8))


@pytest.mark.parametrize(
    ("move", "parameters"),
    [
        (autohmc, {"num_integration_steps": 2}),
        (blackjax.mala, {"step_size": 0.5 / (BETAS + 0.01)}),
    ],
    ids=["autohmc", "mala"],
)
def test_modes_get_their_weights(move, parameters):
    algorithm = parallel_tempering(
        two_modes, WIDE, BETAS, move.build_kernel(), move.init, parameters
    )
    states, _ = run_chain(algorithm, algorithm.init({"a": -8.0}), 20_000)
    is_right = states.positions["a"][100:, -1] > 0
    assert z_score(is_right, 0.75) < Z_LIMIT < z_score(is_right, 0.65)


def test_swaps_are_invariant_and_the_test_rejects_a_wrong_rule():
    right, wrong = (
        np.min(swap_invariance(0, name, 10_000)["p_values"])
        for name in ("parallel tempering", "wrong swap rule")
    )
    assert wrong < 1e-4 < right


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inverse_temperatures": [0.1, 1]}, "rise from 0 to 1"),
        ({"mcmc_parameters": {"step_size": np.ones(4)}}, "step_size.*6 rungs"),
        (
            {"reference": WIDE._replace(sample_fn=lambda key: {"a": jnp.zeros(2)})},
            "shapes",
        ),
    ],
)
def test_bad_argument_is_named(changes, message):
    arguments = {
        "reference": WIDE,
        "inverse_temperatures": BETAS,
        "mcmc_step_fn": autohmc.build_kernel(),
        "mcmc_init_fn": autohmc.init,
    }
    with pytest.raises(ValueError, match=message):
        algorithm = parallel_tempering(two_modes, **arguments | changes)
        jax.eval_shape(algorithm.step, KEY, algorithm.init({"a": 0.0}))
