"""Gradients from outside JAX, through the native handler and without it."""

import ctypes
import sys
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import from_stan, sample
from blackjax_automala.models import _foreign, _xla_handler

from ..helpers import KEY, has_moments

# The likelihood is 2^-1040 at p = 1/2.
SUBNORMAL = """
parameters { real<lower=0, upper=1> p; }
transformed parameters { real height = log(pow(p, 520) * pow(1 - p, 520)); }
model { target += height; }
"""


@pytest.fixture
def registration(monkeypatch):
    """Lets a test register the handler anew, under another name."""
    _xla_handler.register()
    monkeypatch.setattr(_xla_handler, "TARGET", "another_name")
    monkeypatch.setattr(
        _xla_handler, "register", cache(_xla_handler.register.__wrapped__)
    )


@pytest.fixture(params=["native", "python"])
def route(request, monkeypatch):
    if request.param == "native":
        assert _foreign.is_native()
        yield
        return
    monkeypatch.setattr(_xla_handler, "register", lambda: "it is switched off")
    with pytest.warns(RuntimeWarning, match="slower, because: it is switched off"):
        yield


def half_normal(context, propto, jacobian, position, value, gradient, message):
    x, slope = ((ctypes.c_double * 2).from_address(at) for at in (position, gradient))
    ctypes.c_double.from_address(value).value = -context * (x[0] ** 2 + x[1] ** 2) / 2
    slope[:] = -context * x[0], -context * x[1]
    return x[0] < 0


@pytest.mark.parametrize("x64", [True, False])
def test_any_function_pointer_is_padded_batched_and_may_reject(route, x64):
    callback = _foreign.SIGNATURE(half_normal)
    gradient = _foreign.Gradient(_foreign.address_of(callback), 3, 2, callback)
    function = jax.value_and_grad(_foreign.as_jax_function(gradient, 3))
    with jax.enable_x64(x64):
        rows = jnp.array([[0.1, 2, 7], [-1, 2, 7]])
        values, slopes = jax.jit(jax.vmap(function))(rows)
    precision = 1e-14 if x64 else 1e-6
    np.testing.assert_allclose(values, [-1.5 * 4.01, -np.inf], precision)
    np.testing.assert_allclose(slopes, [[-0.3, -6, 0], [0, 0, 0]], precision)


def test_subnormal_numbers_are_not_zero_in_stan(route):
    model = from_stan(SUBNORMAL)
    value, kept = jax.jit(lambda x: (model.logdensity_fn(x), model.constrain(x)))(
        np.zeros(1)
    )
    assert kept["height"] == pytest.approx(-1040 * np.log(2))
    assert value == pytest.approx(-1042 * np.log(2))


@pytest.mark.parametrize("fault", ["minor version", "major version", "llvmlite"])
def test_handler_that_cannot_serve_is_not_used(fault, registration, monkeypatch):
    if fault == "minor version":
        newer = _xla_handler._CODE.replace("[i32 0, i32 1,", "[i32 0, i32 999,")
        monkeypatch.setattr(_xla_handler, "_CODE", newer)
    elif fault == "major version":
        monkeypatch.setattr(_xla_handler, "_MAJOR", 7)
    else:
        monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    model = from_stan("parameters { real x; } model { x ~ normal(1, 1); }")
    with pytest.warns(RuntimeWarning, match=fault.split()[-1]):
        assert jax.grad(model.logdensity_fn)(np.zeros(1)) == 1


def test_sample_without_the_handler(registration, monkeypatch):
    monkeypatch.setattr(_xla_handler, "_MAJOR", 7)
    model = from_stan("parameters { real x; } model { x ~ normal(2459000.5, 0.05); }")
    with pytest.warns(RuntimeWarning, match="slower"), jax.enable_x64(False):
        draws = sample(KEY, model).draws["x"]
    assert has_moments(draws, 2459000.5, 0.05**2)
