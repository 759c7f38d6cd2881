"""ArviZ, plots and pickling."""

import copy
import pickle

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest

from blackjax_automala import __version__, sample
from blackjax_automala.results._export import Context, to_arviz

from ..helpers import KEY, assert_trees_equal, standard_normal

plt.switch_backend("agg")
pytestmark = pytest.mark.filterwarnings("ignore:In the export to ArviZ")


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


def export(posterior, coords=None, dims=None, data=None, given=None, attrs=None):
    """One chain of two draws, of variables with these shapes."""
    context = Context(
        "autohmc", False, coords or {}, dims or {}, {}, data or {}, None, False
    )
    draws = {
        name: np.zeros((1, 2, *shape)) + i
        for i, (name, shape) in enumerate(posterior.items())
    }
    return to_arviz({"posterior": draws}, context, {}, given or {}, attrs)


@pytest.mark.parametrize(
    "labels",
    [
        (1, 2, "other"),
        (0.5, "a", True),
        ("a", np.nan, "c"),
        (1, 2.5, 3),
        tuple(pandas.date_range("2020", periods=3)),
    ],
)
def test_labels_compare_equal_as_pymc_compares_them(labels):
    found = export({"x": (3,)}, {"size": labels}, {"x": ["size"]}).posterior["size"]
    assert np.all(np.asarray(labels) == found.values)


def test_no_variable_is_renamed_or_dropped_in_silence():
    shapes = {"z": (), "draw": (), "draw_": (), "a/b": (), "a_b": (), "none": (0,)}
    with pytest.warns(
        UserWarning, match="draw is called draw__.*a/b is called a_b_.*none"
    ):
        posterior = export(shapes).posterior
    assert list(posterior.data_vars) == ["z", "draw__", "draw_", "a_b_", "a_b"]
    assert [x.values[0, 0] for x in posterior.data_vars.values()] == [0, 1, 2, 3, 4]
    with pytest.warns(UserWarning, match="dimension age is called age_"):
        tree = export(
            {"x": ()}, {"age": "ab"}, {"age": ["age"]}, {"age": np.array([7, 9])}
        )
    assert tree.constant_data["age"].sel(age_="b") == 9


@pytest.mark.parametrize("axes", [["week"], ["shop", "week"]])
def test_wrong_dims_of_the_model_cost_only_labels_and_the_callers_are_refused(axes):
    shapes, coords = {"uplift": (3,), "effect": (3,)}, {"shop": "abc", "week": range(4)}
    with pytest.warns(UserWarning, match="uplift.*week"):
        posterior = export(
            shapes, coords, {"uplift": axes, "effect": ["shop"]}
        ).posterior
    assert posterior["uplift"].shape == (1, 2, 3)
    assert posterior["effect"].sel(shop="c").shape == (1, 2)
    with pytest.raises(ValueError, match="uplift.*week"):
        export(shapes, coords, given={"uplift": axes})


def test_attributes_that_are_unknown_are_left_out(tmp_path):
    attrs = {"log_evidence": -2.5, "sampling_time": np.nan, "log_evidence_error": None}
    export({"x": ()}, attrs=attrs).to_netcdf(tmp_path / "fit.nc")
    found = arviz.from_netcdf(tmp_path / "fit.nc").posterior.attrs
    assert found["log_evidence"] == -2.5 and len(found.keys() & attrs.keys()) == 1
