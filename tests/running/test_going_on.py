"""A default run that fails its checks goes on, and one that cannot pass ends soon."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import CheckpointError, from_stan, sample
from blackjax_automala._finding import Kind, kind_of
from blackjax_automala.running import _run, _runner
from blackjax_automala.running._saving import Saver
from blackjax_automala.running._stopping import (
    MAX_GRADIENTS,
    MAX_THINNING,
    SECOND_WARMUP,
    plan_growth,
)

from ..helpers import KEY, assert_trees_equal, has_moments, short

# autoMALA's diagonal metric leaves this ridge slow. `z` is drawn anew with each draw.
RIDGE = """
parameters { real x; real y; }
model { x ~ std_normal(); y ~ normal(x, 0.4); }
generated quantities { real z = normal_rng(0, 1); }
"""


def run(**options):
    return sample(KEY, from_stan(RIDGE), algorithm="automala", **options)


@pytest.fixture(scope="module")
def whole():
    return run()


def test_it_returns_1000_draws_that_pass_and_says_so(whole):
    assert whole.draws["x"].shape == (4, 1000) and whole.warnings == ()
    assert whole._thinning > 1 and f"thinning of {whole._thinning}" in whole.notes[-1]
    assert has_moments(whole.draws["x"], 0, 1)
    assert len(np.unique(whole.draws["z"])) == 4000


def test_it_is_the_run_that_its_thinning_gives_and_extends_as_that(whole):
    longer, expected = whole.extend(10), run(num_samples=1010, thinning=whole._thinning)
    assert_trees_equal(longer.draws, expected.draws)
    for name, values in expected.sample_stats.items():
        np.testing.assert_allclose(longer.sample_stats[name], values, 1e-12)


@short
@pytest.mark.parametrize("options", [{"num_samples": 1000}, {"thinning": 1}])
def test_a_length_that_is_given_is_kept(options):
    result = run(**options)
    assert result._thinning == 1 and Kind.LOW_ESS in map(kind_of, result.warnings)


@short
def test_ctrl_c_leaves_half_the_draws_and_the_checkpoint_resumes(
    whole, tmp_path, monkeypatch
):
    draw = _runner.Runner.draw

    def interrupted(self, states, tuning, phase, span, keep):
        if span.start >= 2000:
            raise KeyboardInterrupt
        return draw(self, states, tuning, phase, span, keep)

    with monkeypatch.context() as patch:
        patch.setattr(_runner.Runner, "draw", interrupted)
        patch.setattr(Saver, "save_if_due", Saver.save)
        part = run(checkpoint=tmp_path)
    assert part.draws["x"].shape == (4, 500) and part._thinning == 4
    assert kind_of(part.warnings[0]) == Kind.INTERRUPTED
    assert len(list(tmp_path.glob("draws-*"))) == 1

    assert_trees_equal(run(checkpoint=tmp_path).draws, whole.draws)
    more = run(checkpoint=tmp_path, num_samples=1100).draws["x"]
    np.testing.assert_array_equal(more[:, :1000], whole.draws["x"])
    with pytest.raises(CheckpointError, match="went on with thinning"):
        run(checkpoint=tmp_path, thinning=1)


@short
def test_draws_that_were_returned_as_final_are_never_thinned(tmp_path):
    first = run(checkpoint=tmp_path, num_samples=1000)
    assert_trees_equal(run(checkpoint=tmp_path).draws, first.draws)


@pytest.mark.parametrize(
    ("growth", "needed", "spent", "planned"),
    [
        (1, 1, 1e4, 0),
        (1, np.inf, 1e4, 0),
        (1, 1.3, 1e4, 2),
        (2, 20, 1e4, 8),
        (1, 3, MAX_GRADIENTS / 3, 2),
        (1, 1.3, MAX_GRADIENTS * 0.6, 0),
        (MAX_THINNING, 1.3, 1e4, 0),
        (1, 500, 1e4, 0),
    ],
)
def test_the_budget(growth, needed, spent, planned):
    assert plan_growth(growth, needed, spent) == planned


@short
def test_an_improper_posterior_ends_warmup_and_is_drawn_cheaply(tmp_path):
    code = """data { vector[8] x; array[8] int y; } parameters { real a; real b; }
    model { a ~ student_t(3, 0, 2.5); y ~ bernoulli_logit(a + b * x); }"""
    model = from_stan(code, {"x": np.arange(8) - 3.5, "y": [0] * 4 + [1] * 4})
    result = sample(KEY, model, checkpoint=tmp_path)
    assert list(map(kind_of, result.warnings)) == [Kind.IMPROPER]
    assert result.draws["b"].shape == (4, 1000) and result._thinning == 1
    assert result.warmup_info.num_steps[0].sum() < 500
    assert np.all(result.parameters["num_integration_steps"] == 1)
    assert sample(KEY, model, checkpoint=tmp_path).warnings == result.warnings


@short
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_checks_that_fail_do_not_cost_the_draws(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(_run.Checks, "finish", fail)
    result = sample(KEY, lambda x: -jnp.sum(x**2) / 2, np.zeros(1))
    assert has_moments(result.draws[..., 0], 0, 1)
    assert "checks" in result.warnings[-1]


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_a_run_with_ruined_tuning_warms_up_again(monkeypatch, tmp_path, has_checkpoint):
    conclude, calls = _run.conclude, itertools.count()

    def ruin_the_first(*arguments):
        found = conclude(*arguments)
        if next(calls) % 2:
            return found
        factor = found.tuning.factor
        factor = factor._replace(scale=factor.scale * [1, 1e-4])
        return found._replace(tuning=found.tuning._replace(factor=factor))

    def fit():
        options = {"checkpoint": tmp_path} if has_checkpoint else {}
        return sample(jax.random.key(0), lambda x: -x @ x / 2, np.zeros(2), **options)

    monkeypatch.setattr(_run, "conclude", ruin_the_first)
    result = fit()
    assert result.notes == (SECOND_WARMUP,)
    assert has_moments(result.draws[..., 1], 0, 1)
    assert result.warmup_info.num_gradient_evals.sum() > 4000
    np.testing.assert_array_equal(fit().draws, result.draws)
