"""ArviZ, plots and pickling."""

import copy
import pickle

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest

from blackjax_automala import __version__, sample

from ..helpers import KEY, assert_trees_equal, standard_normal

plt.switch_backend("agg")


@pytest.fixture(scope="module")
def result():
    position = {"group": {"mu": 0.0, "w/b": np.zeros(2)}, "chain": [0.0]}
    return sample(KEY, standard_normal, position, 2000)


def test_arviz_summarises_plots_and_saves(result, tmp_path):
    data = result.to_arviz(coords={"side": ["l", "r"]}, dims={"group.w_b": ["side"]})
    names = ["chain.0", "group.mu", "group.w_b[l]", "group.w_b[r]"]
    assert sorted(arviz.summary(data).index) == names
    assert {"lp", "energy", "n_steps", "step_size", "diverging"} < set(
        data.sample_stats
    )
    arviz.plot_trace(data)
    arviz.plot_pair(data)
    plt.close("all")
    data.to_netcdf(tmp_path / "draws.nc")
    saved = arviz.from_netcdf(tmp_path / "draws.nc").posterior["group.mu"]
    np.testing.assert_array_equal(saved, result.draws["group"]["mu"])


def test_step_size_plot(result):
    points = result.plot_step_sizes("group.mu", "group.w_b[1]").collections[0]
    steps = np.sort(result.sample_stats["step_size"].ravel())
    np.testing.assert_array_equal(np.sort(points.get_array()), steps)
    with pytest.raises(ValueError, match="group.mu"):
        result.plot_step_sizes("sigma", "group.mu")
    with pytest.raises(ValueError, match="sigma"):
        result.to_arviz(dims={"sigma": ["side"]})


def test_multi_index_and_a_variable_named_draw(tmp_path):
    result = sample(KEY, standard_normal, {"draw": np.zeros(4)}, 2000)
    index = pandas.MultiIndex.from_product([["a", "b"], [1, 2]], names=["site", "year"])
    data = result.to_arviz({"cell": index}, {"draw": ["cell"]})
    data.to_netcdf(tmp_path / "draws.nc")
    saved = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    assert saved["draw_"].dims == ("chain", "draw", "cell")
    assert saved["year"].values.tolist() == [1, 2, 1, 2]
    np.testing.assert_array_equal(saved["draw_"], result.draws["draw"])
    assert saved.attrs["inference_library_version"] == __version__


def test_result_survives_pickling_and_copying(result):
    pickled, copied = pickle.loads(pickle.dumps(result)), copy.deepcopy(result)
    for other in (pickled, copied):
        for name in ("draws", "sample_stats", "parameters", "warmup_info"):
            assert_trees_equal(getattr(other, name), getattr(result, name))
        assert str(other) == str(result)
        assert other.to_arviz().posterior.equals(result.to_arviz().posterior)
    assert_trees_equal(copied.extend(5).draws, result.extend(5).draws)
    with pytest.raises(RuntimeError, match="pickled.*checkpoint"):
        pickled.extend(5)


def test_bare_density_has_no_log_likelihood(result):
    with pytest.raises(ValueError, match="from_numpyro"):
        result.to_arviz(log_likelihood=True)
