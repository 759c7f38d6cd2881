"""A move and an output that are added as docs/contributing.md shows."""

import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import autohmc, sample
from blackjax_automala.adaptation._autohmc import AutoHMCMove
from blackjax_automala.mcmc import _followers, _random
from blackjax_automala.running._output import Output, Report
from blackjax_automala.storage import _stamps

from ..helpers import KEY, assert_trees_equal, run_chain, short, z_score
from ..storage import models

pytestmark = short
FORMATS = Path(__file__).parents[1] / "formats"


def reflect(rng_key, model, state, centre):
    """Propose the mirror image of the first coordinate."""
    proposal = model.evaluate(state.position.at[0].set(2 * centre - state.position[0]))
    uniform = _random.uniform(rng_key, 1, state.position.dtype)[0]
    is_accepted = jnp.log(uniform) < proposal.logdensity - state.logdensity
    return jax.tree.map(lambda a, b: jnp.where(is_accepted, a, b), proposal, state), 1


class Squares(Output):
    name = "squares"

    def columns(self):
        return {"sum": jax.ShapeDtypeStruct((), np.float64)}

    def observe(self, block):
        return {"sum": np.sum(block.positions**2, axis=1)}

    def finish(self, outcome, columns):
        return Report(notes=(f"{np.isfinite(columns['sum']).sum()} sums",))


def add_both(monkeypatch):
    learn = AutoHMCMove.learn

    def with_reflection(*given):
        learner, states = learn(*given)
        tuning = learner.tuning._replace(followers={"reflection": np.zeros(1)})
        return learner._replace(tuning=tuning), states

    monkeypatch.setitem(_followers.FOLLOWERS, "reflection", reflect)
    monkeypatch.setattr(AutoHMCMove, "learn", with_reflection)
    module = sys.modules["blackjax_automala.sample"]
    monkeypatch.setattr(module, "_choose_outputs", lambda *_: [Squares()])
    monkeypatch.setattr(_stamps, "release", lambda: "with additions")


def two_modes(x):
    """Three quarters of the mass lie at 20, and no trajectory crosses to the rest."""
    return jnp.logaddexp(np.log(3) - (x[0] - 20) ** 2 / 2, -((x[0] + 20) ** 2) / 2)


def run(num_samples, **options):
    options |= {"fuse": True, "reparameterize": False, "num_warmup": 30}
    return sample(KEY, two_modes, np.array([-20.0]), num_samples, 2, **options)


@pytest.mark.parametrize("method", ["parallel", "vectorized"])
def test_a_follower_runs_in_sample_and_in_autohmc(monkeypatch, method):
    add_both(monkeypatch)
    result = run(1000, chain_method=method)
    assert z_score(result.draws[..., 0] > 0, 0.75) < 4.5
    assert result.notes[-1] == "2000 sums" and result.sample_stats["n_steps"].min() >= 2

    parameters = jax.tree.map(lambda rows: rows[0], result.parameters)
    algorithm = autohmc(two_modes, **parameters)
    states, _ = run_chain(algorithm, algorithm.init(np.array([-20.0])), 1000)
    assert z_score(states.position[:, 0] > 0, 0.75) < 4.5


def test_checkpoints_open_with_and_without_the_additions(monkeypatch, tmp_path):
    before = run(20, checkpoint=tmp_path / "before")
    with monkeypatch.context() as patch:
        add_both(patch)
        resumed = run(50, checkpoint=tmp_path / "before")
        after = run(20, checkpoint=tmp_path / "after")
        patch.setattr(_stamps, "release", lambda: "later")
        later = run(
            1000, checkpoint=shutil.copytree(tmp_path / "after", tmp_path / "l")
        )
    assert_trees_equal(resumed.draws[:, :20], before.draws)
    assert resumed.notes[-1] == "60 sums"
    assert z_score(later.draws[..., 0] > 0, 0.75) < 4.5
    assert_trees_equal(
        run(50, checkpoint=tmp_path / "after").draws[:, :20], after.draws
    )


def test_a_released_checkpoint_opens_after_the_additions(monkeypatch, tmp_path):
    saved = FORMATS / "checkpoint-5/stan-finished"
    add_both(monkeypatch)
    result = models.run_stan(30, shutil.copytree(saved, tmp_path / "copy"))
    first = np.load(saved / "draws-000000.npz")["draws.0"]
    np.testing.assert_array_equal(result.draws["log_lik"][:, : first.shape[1]], first)
    assert result.notes[-1] == "20 sums"
