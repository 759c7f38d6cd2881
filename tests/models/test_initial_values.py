"""Starts on the model's own scale, for every adapter."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest

from blackjax_automala import from_numpyro, from_pymc, from_stan, sample
from blackjax_automala.running._run import Run

from ..helpers import KEY, short, standard_normal

pytestmark = short


def in_numpyro():
    s = numpyro.sample("s", dist.Uniform(0, 10))
    numpyro.sample("below", dist.Uniform(0, s))
    numpyro.sample("free", dist.Normal().expand([2]))


@pytest.fixture(scope="module", params=["numpyro", "pymc", "stan"])
def model(request):
    if request.param == "numpyro":
        return from_numpyro(in_numpyro)
    if request.param == "stan":
        return from_stan(
            "parameters { real<lower=0, upper=10> s; real<lower=0, upper=s> below;\n"
            "vector[2] free; }\n"
            "model { below ~ uniform(0, s); free ~ std_normal(); }"
        )
    with pm.Model():
        pm.Uniform("below", 0, pm.Uniform("s", 0, 10))
        pm.Normal("free", shape=2)
        return from_pymc()


def starts_of(model, monkeypatch, **options):
    found, begin = [], Run._begin

    def watch(run, states):
        found.extend(
            model.constrain(run.target.layout.split(x)) for x in states.position
        )
        return begin(run, states)

    monkeypatch.setattr(Run, "_begin", watch)
    sample(KEY, model, num_samples=1, num_warmup=1, **options)
    return {name: np.array([x[name] for x in found]) for name in found[0]}


def test_values_are_used_as_given_and_the_rest_dispersed(model, monkeypatch):
    values = {"s": [2, 2, 8, 8], "below": [1, 0.5, 7, 1]}
    starts = starts_of(model, monkeypatch, initial_values=values, start_per_chain=True)
    for name, expected in values.items():
        np.testing.assert_allclose(starts[name], expected)
    assert len(np.unique(starts["free"])) == 8


def test_one_value_serves_every_chain(model, monkeypatch):
    starts = starts_of(model, monkeypatch, initial_values={"s": 0.5})
    np.testing.assert_allclose(starts["s"], 0.5)
    assert len(np.unique(starts["below"])) == 4


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"s": 11}, "support of s"),
        ({"s": 0}, "support of s"),
        ({"s": np.nan}, "support of s"),
        ({"s": 2, "below": 3}, "support of below"),
        ({"sigma": 1}, "sigma"),
        ({"s": [2, 2, 8, 8]}, "start_per_chain"),
        ({"s": "two"}, "'s'"),
    ],
)
def test_bad_value_is_named(model, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample(KEY, model, initial_values=values)


def test_bare_density_has_no_scale_of_its_own():
    with pytest.raises(ValueError, match="initial_position"):
        sample(KEY, standard_normal, initial_values={"x": 1})
