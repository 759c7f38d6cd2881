"""What a release stored opens whole. Never write the samples in tests/formats again."""

import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

from blackjax_automala import autohmc
from blackjax_automala.transforms._packing import unpack
from blackjax_automala.transforms._sequence import forward, inverse

from ..helpers import (
    Z_LIMIT,
    assert_trees_equal,
    has_moments,
    run_chain,
    short,
    z_score,
)
from . import models
from .models import funnel

pytestmark = short
FORMATS = Path(__file__).parents[1] / "formats"
# For each checkpoint format, the results of the same runs.
RESULTS = {
    "3": FORMATS / "results-a36e12b",
    "4": FORMATS / "results-0.3",
    "4-fd3791e": FORMATS / "results-fd3791e",
    "5-77c6225": FORMATS / "results-77c6225",
    "6": FORMATS / "results-checkpoint-6",
    "7": FORMATS / "results-checkpoint-7",
}
RUNS = {
    "funnel": models.run_funnel,
    "stan": models.run_stan,
    "tempered": models.run_tempered,
    "automala": models.run_automala,
    "tempered_funnel": models.run_tempered_funnel,
    "funnel_32": models.run_funnel_in_32_bit_mode,
    "stan_evidence": models.run_stan_with_evidence,
    "mixture": models.run_mixture,
    "field": models.run_field,
}
SAMPLES = [
    (version, name)
    for version, folder in RESULTS.items()
    for name in RUNS
    if (folder / f"{name}.pickle").exists()
]
CHECKPOINTS = [
    (version, name, stage)
    for version, name in SAMPLES
    for stage in ("warming", "finished")
    if (FORMATS / f"checkpoint-{version}/{name}-{stage}").exists()
]


def unpickled(name, version):
    return pickle.loads((RESULTS[version] / f"{name}.pickle").read_bytes())


def is_right(name, result):
    if name == "automala":
        return has_moments(np.arcsinh(result.draws[..., 0]), 0, 1)
    if name == "field":
        has_factor = result.sample_stats["n_steps"].mean() < 30
        return has_factor and has_moments(result.draws["v"], 0, 1)
    if name == "mixture":
        return z_score(result.draws["gap"], 0) < Z_LIMIT
    if "funnel" in name:
        return has_moments(result.draws["v"], 0, 1.5**2)
    if name.startswith("stan"):
        return has_moments(np.log(result.draws["tau"]), 0, 1)
    miss = abs(result.log_evidence - np.log(4)) / result.log_evidence_error
    return z_score(result.draws[..., 0] > 0, 0.75) < Z_LIMIT and miss < Z_LIMIT


@pytest.mark.parametrize(("version", "name", "stage"), CHECKPOINTS)
def test_checkpoint_goes_on(tmp_path, version, name, stage):
    folder = shutil.copytree(
        FORMATS / f"checkpoint-{version}/{name}-{stage}", tmp_path / "copy"
    )
    result = RUNS[name](2000, folder)
    assert is_right(name, result)
    if stage == "finished":
        first = jax.tree.map(lambda rows: rows[:, :20], result.draws)
        assert_trees_equal(first, unpickled(name, version).draws)
    assert_trees_equal(RUNS[name](2000, folder).draws, result.draws)


@pytest.mark.parametrize("stage", ["warming", "finished"])
@pytest.mark.parametrize("name", ["funnel", "stan", "automala", "tempered"])
def test_checkpoint_of_format_5_goes_on(tmp_path, name, stage):
    saved = FORMATS / f"checkpoint-5/{name}-{stage}"
    result = RUNS[name](2000, shutil.copytree(saved, tmp_path / "copy"))
    assert is_right(name, result)
    if stage == "finished":
        parts = [np.load(path)["draws.0"] for path in sorted(saved.glob("draws-*"))]
        first = jax.tree.leaves(result.draws)[0][:, :20]
        np.testing.assert_array_equal(first, np.concatenate(parts, axis=1))


@pytest.mark.parametrize(("version", "name"), SAMPLES)
def test_pickled_result_prints_exports_and_pickles_again(version, name):
    result = unpickled(name, version)
    saved = np.load(FORMATS / f"checkpoint-{version}/{name}-finished/draws-000000.npz")
    column = saved["column0" if "column0" in saved else "draws.0"]
    np.testing.assert_array_equal(
        jax.tree.leaves(result.draws)[0][:, :16], column[:, :16]
    )
    assert str(result).startswith("2 chains of 20 draws")
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    tree = result.to_arviz(log_likelihood=name == "stan")
    np.testing.assert_array_equal(tree.sample_stats["lp"], result.sample_stats["lp"])
    assert result.warmup_info.num_steps.shape[0] == 2
    if name == "tempered":
        assert result.round_trips == sum(leg.round_trips for leg in result.legs) > 0


@pytest.mark.parametrize(
    "folder",
    [*list(RESULTS.values())[:5], FORMATS / "parameters-3"],
    ids=lambda path: path.name,
)
def test_saved_parameters_keep_their_change_of_variables(folder):
    parameters = dict(np.load(folder / "parameters.npz"))
    algorithm = autohmc(funnel, **parameters)
    state = algorithm.init({"v": 0.0, "z": np.zeros(3)})
    states, info = run_chain(algorithm, state, 3000)
    assert has_moments(states.position["v"], 0, 1.5**2)
    # Without the map, these steps would be halved again and again in the neck.
    assert info.num_gradient_evals.mean() < 2 + ("parent_proposal" in parameters)


def test_saved_table_of_a_traced_warmup_keeps_its_map():
    parameters = dict(np.load(FORMATS / "parameters-5/parameters.npz"))
    algorithm = autohmc(funnel, **parameters)
    states, info = run_chain(
        algorithm, algorithm.init({"v": 0.0, "z": np.zeros(3)}), 3000
    )
    assert has_moments(states.position["v"], 0, 1.5**2)
    assert info.num_gradient_evals.mean() < 2 * parameters["num_integration_steps"] + 1


@pytest.mark.parametrize("name", ["funnel", "stan", "automala", "tempered_funnel"])
def test_pickled_result_serves_as_a_warm_start(name):
    run = RUNS[name.removeprefix("tempered_")]
    assert is_right(name, run(2000, warm_start=unpickled(name, "4-fd3791e")))


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("version", ["2", "3"])
def test_saved_maps_are_read_by_their_tags_and_by_their_length(version, is_traced):
    folder = RESULTS["4-fd3791e"] if version == "2" else FORMATS / "parameters-3"
    array = np.load(folder / "parameters.npz")["reparameterization"]

    def whitened(array):
        return inverse(unpack(array, 4), np.array([-2.0, *np.exp(-2) * np.ones(3)]))

    u = (jax.jit(whitened) if is_traced else whitened)(array)
    np.testing.assert_allclose(np.linalg.norm(u[1:]), 3**0.5, rtol=0.01)


@pytest.mark.parametrize("is_traced", [False, True])
def test_saved_map_with_leading_fixed_effects_still_whitens(is_traced):
    array = np.load(FORMATS / "parameters-4/parameters.npz")["reparameterization"]
    u = np.random.default_rng(0).normal(size=28)

    def gradient(array):
        x, _, pullback = forward(unpack(array, 28), jnp.asarray(u))
        return pullback(jax.grad(models.unlike_groups)(x))

    found = (jax.jit(gradient) if is_traced else gradient)(array)
    np.testing.assert_allclose(found[4:], -u[4:], atol=0.01)


@pytest.mark.parametrize(
    ("kind", "density", "start", "uniform"),
    [
        ("tails", models.cauchy, np.zeros(2), lambda x: np.arctan(x[:, 0]) / np.pi),
        (
            "shrinkage",
            models.own_scales,
            {"v": np.zeros(20), "z": np.zeros(20)},
            lambda x: ndtr(x["z"][:, 0] / np.exp(x["v"][:, 0])) - 0.5,
        ),
    ],
)
def test_saved_parameters_of_each_kind_of_transform(kind, density, start, uniform):
    parameters = dict(np.load(RESULTS["4-fd3791e"] / f"parameters-{kind}.npz"))
    algorithm = autohmc(density, **parameters)
    states, info = run_chain(algorithm, algorithm.init(start), 3000)
    assert has_moments(uniform(states.position), 0, 1 / 12)
    assert info.num_gradient_evals.mean() < 2 * parameters["num_integration_steps"]
