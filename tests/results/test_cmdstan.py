"""CmdStan's CSV, as CmdStanPy reads it."""

from dataclasses import replace

import cmdstanpy
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import from_stan, sample

from ..helpers import KEY, short, standard_normal

pytestmark = [short, pytest.mark.filterwarnings("ignore:In CmdStan's format")]


@pytest.fixture(scope="module")
def result():
    def kept(x):
        return {"cube": x[0] * jnp.arange(24).reshape(2, 3, 4), "=SUM(A1,B1)": x[1] / 0}

    return sample(KEY, standard_normal, np.zeros(2), 30, 2, thinning=3, transform=kept)


def test_every_value_comes_back_exactly(result, tmp_path):
    assert [path.name for path in result.to_cmdstan_csv(tmp_path)] == [
        "chain-1.csv",
        "chain-2.csv",
    ]
    fit = cmdstanpy.from_csv(tmp_path)
    np.testing.assert_array_equal(
        fit.stan_variable("cube"), np.vstack(result.draws["cube"])
    )
    for column, name in {"lp__": "lp", "n_leapfrog__": "n_steps"}.items():
        np.testing.assert_array_equal(
            fit.method_variables()[column].T, result.sample_stats[name]
        )
    assert fit.thin == 3 and not fit.max_treedepths.any()


def test_name_cannot_become_a_formula_or_a_second_column(result, tmp_path):
    with pytest.warns(UserWarning, match="is called x_SUM_A1_B1_"):
        result.to_cmdstan_csv(tmp_path)
    found = cmdstanpy.from_csv(tmp_path).stan_variable("x_SUM_A1_B1_")
    np.testing.assert_array_equal(found, result.draws["=SUM(A1,B1)"].ravel())


def test_files_of_others_are_never_touched(result, tmp_path):
    (tmp_path / "data.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="data.csv"):
        result.to_cmdstan_csv(tmp_path)
    result.to_cmdstan_csv(tmp_path, overwrite=True)
    assert (tmp_path / "data.csv").read_text() == "mine"


def columns(result, folder):
    lines = result.to_cmdstan_csv(folder)[0].read_text().splitlines()
    return next(line for line in lines if line[0] != "#").split(",")[7:]


def test_valid_name_is_kept_and_every_change_is_told(result, tmp_path):
    leaf = result.sample_stats["lp"]
    draws = {"a b": leaf, "a_b": leaf, "lp__": leaf, "none": np.zeros((2, 30, 0))}
    with pytest.warns(
        UserWarning, match="'a b' is called a_b_2; 'lp__'.*'none' has no"
    ):
        assert columns(replace(result, draws=draws), tmp_path) == [
            "a_b_2",
            "a_b",
            "lp_",
        ]


def test_columns_of_a_stan_program_are_in_the_order_declared(tmp_path):
    model = from_stan("""parameters { real mu; vector[2] beta; }
    transformed parameters { real draw = mu; }
    model { mu ~ std_normal(); beta ~ std_normal(); }
    generated quantities { real chain = mu; real alpha = mu; }""")
    found = columns(sample(KEY, model, num_samples=5), tmp_path)
    assert found == ["mu", "beta.1", "beta.2", "draw", "chain", "alpha"]
