"""Any array is a bijection, with the Jacobian and the gradient that autodiff finds."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blackjax_automala import RejectionReason, autohmc
from blackjax_automala.transforms._packing import pack, pack_for_shared_program, unpack
from blackjax_automala.transforms._sequence import forward, pull, with_branches
from validation.changes import random_change

from ..helpers import KEY, standard_normal

SIZE = 4


def logdensity(x):
    return -jnp.sum(jnp.log1p(x**2)) + x[0] * jnp.sin(x[1])


@jax.jit
def in_jax(array, u):
    change = unpack(array, SIZE)
    x, log_jacobian, backward = forward(change, u)
    jacobian = jax.jacfwd(lambda u: forward(change, u)[0])(u)

    def in_new_coordinates(u):
        x, log_jacobian, _ = forward(change, u)
        return logdensity(x) + log_jacobian

    slope = jax.grad(logdensity)(x)
    exact = u, jax.jacfwd(in_new_coordinates)(u), jnp.linalg.slogdet(jacobian)[1]
    return x, slope, exact, (u, backward(slope), log_jacobian), pull(change, x, slope)


def assert_is_bijection(array, u):
    x, slope, exact, pushed, pulled = jax.device_get(in_jax(array, u))
    in_numpy = [rows[0] for rows in pull(unpack(array, SIZE), x[None], slope[None])]
    assert not np.allclose(x, u)
    for found in (pushed, pulled, in_numpy):
        for value, expected in zip(found, exact, strict=True):
            np.testing.assert_allclose(value, expected, 1e-5, 1e-5)


@given(
    st.integers(0, 10**6),
    st.floats(0.05, 0.3),
    st.sets(st.sampled_from(["tails", "conditional", "shrinkage"]), min_size=1),
)
@settings(max_examples=50)
def test_inverse_jacobian_and_gradient(seed, strength, kinds):
    rng = np.random.default_rng(seed)
    array = random_change(rng, SIZE, strength, sorted(kinds))
    assert_is_bijection(array, rng.normal(size=SIZE))


@pytest.mark.parametrize("kind", ["effects", "dense_effects", "leading_effects"])
def test_effects_are_a_bijection_in_every_form(kind):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        assert_is_bijection(
            random_change(rng, SIZE, 0.3, [kind]), rng.normal(size=SIZE)
        )


def without_couplings(effects):
    hessian = effects.term.hessian * np.eye(len(effects.members))[..., None]
    owners = 0 * effects.correlations.owners
    return effects._replace(
        term=effects.term._replace(hessian=hessian),
        correlations=effects.correlations._replace(owners=owners),
    )


@jax.jit
def through_branches(array, u, gradient):
    change = with_branches(unpack(array, len(u)))
    x, log_jacobian, pullback = forward(change, u)
    return x, log_jacobian, pullback(gradient), jnp.array([b.is_used for b in change])


@pytest.mark.parametrize(
    ("kind", "size", "edit", "branch"),
    [
        ("conditional", 6, lambda same: same, 1),
        ("conditional", 24, lambda same: same, 2),
        ("effects", 7, without_couplings, 4),
        ("leading_effects", 7, without_couplings, 4),
        ("leading_effects", 7, lambda same: same, 5),
    ],
)
def test_the_one_branch_in_use_gives_the_same_map(kind, size, edit, branch):
    rng = np.random.default_rng(0)
    (bijector,) = unpack(random_change(rng, size, 0.05, [kind]), size)
    array = pack_for_shared_program((edit(bijector),), 100)
    u, gradient = rng.normal(size=(2, 100))
    x, log_jacobian, pullback = forward(unpack(array, 100), u[None])
    *found, is_used = through_branches(array, u, gradient)
    assert np.flatnonzero(is_used).tolist() == [branch]
    expected = x, log_jacobian, pullback(gradient[None])
    for value, rows in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, rows[0], atol=1e-10)


def test_table_of_release_0_2_is_a_bijection():
    saved = np.load(
        Path(__file__).parents[1] / "formats/results-a36e12b/parameters.npz"
    )
    assert_is_bijection(saved["reparameterization"], np.array([0.3, -1, 2, 0.5]))


def test_longer_position_keeps_the_map_and_its_own_tail():
    rng = np.random.default_rng(0)
    change, u = unpack(random_change(rng, SIZE, 0.2), SIZE), rng.normal(size=(3, 9))
    x, log_jacobian, _ = forward(unpack(pack(change, 9, 20), 9), u)
    expected, volume, _ = forward(change, u[:, :SIZE])
    np.testing.assert_allclose(x, np.hstack([expected, u[:, SIZE:]]))
    np.testing.assert_allclose(log_jacobian, volume)


def test_array_that_cannot_be_inverted_is_refused():
    array = random_change(np.random.default_rng(0), SIZE, 0.2, ["conditional"])
    state = autohmc.init(jnp.ones(SIZE + 1), standard_normal)
    with pytest.raises(ValueError, match="reparameterization.* 5 parameters"):
        autohmc(standard_normal, reparameterization=array).step(KEY, state)
    (part,) = unpack(array, SIZE)
    array = pack((part._replace(columns=part.rows),), SIZE)
    with pytest.raises(ValueError, match="not an invertible"):
        autohmc(standard_normal, reparameterization=array)
    state = autohmc.init(jnp.ones(SIZE), standard_normal)
    step = jax.jit(
        lambda x: autohmc(standard_normal, reparameterization=x).step(KEY, state)
    )
    assert step(array)[1].rejection_reason == RejectionReason.INVALID_METRIC
