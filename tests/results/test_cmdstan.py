"""CmdStan's CSV, as CmdStanPy reads it."""

import cmdstanpy
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import sample

from ..helpers import KEY, short, standard_normal

pytestmark = short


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
    result.to_cmdstan_csv(tmp_path)
    found = cmdstanpy.from_csv(tmp_path).stan_variable("x_SUM_A1_B1_")
    np.testing.assert_array_equal(found, result.draws["=SUM(A1,B1)"].ravel())


def test_files_of_others_are_never_touched(result, tmp_path):
    (tmp_path / "data.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="data.csv"):
        result.to_cmdstan_csv(tmp_path)
    result.to_cmdstan_csv(tmp_path, overwrite=True)
    assert (tmp_path / "data.csv").read_text() == "mine"
