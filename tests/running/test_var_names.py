"""A run that keeps only some variables."""

import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import from_stan, sample, sample_tempered

from ..helpers import KEY, assert_trees_equal, short, standard_normal, warnings_of

CODE = """
parameters { real a; vector[3] b; }
model { a ~ std_normal(); b ~ std_normal(); }
generated quantities { real c = normal_rng(a, 1); }
"""


@short
@pytest.mark.parametrize("run", [sample, sample_tempered])
def test_kept_draws_are_those_of_the_whole_run(run):
    whole, part = (
        run(KEY, from_stan(CODE), None, 30, 2, num_warmup=40, var_names=names)
        for names in (None, ["c", "a"])
    )
    assert_trees_equal(part.draws, {name: whole.draws[name] for name in "ac"})
    assert set(part.to_arviz().posterior.data_vars) == {"a", "c"}


def test_unknown_name_is_refused():
    with pytest.raises(ValueError, match="var_names.*beta"):
        sample(KEY, from_stan(CODE), var_names=["beta"])


def test_fault_in_a_dropped_variable_shows_in_the_log_density():
    def logdensity(x):
        split = x["split"]
        return standard_normal([x["fine"], jnp.abs(split) - 30]) + 3 * (split > 0)

    starts = {"fine": np.zeros(4), "split": np.array([-30.0, 30, 30, -30])}
    text = warnings_of(logdensity, starts, start_per_chain=True, var_names=["fine"])
    assert "R-hat is high for the log density" in text
