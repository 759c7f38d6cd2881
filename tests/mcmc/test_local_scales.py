import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import RejectionReason, autohmc
from blackjax_automala.mcmc import _local_scales, _metric, _position, _trajectory
from validation.targets.synthetic import funnel

from ..helpers import KEY, run_chain, standard_normal

ZEROS = np.zeros(7)
SOUND = np.array([ZEROS, ZEROS, [0, 1, 0.5, -0.3, 0.1, -2, 2]])
CYCLIC = np.array([[2, 0, 0.5, 0, 0, -2, 2], *SOUND[1:]])


@pytest.mark.parametrize(("table", "is_sound"), [(SOUND, True), (CYCLIC, False)])
def test_leapfrog_is_reversible_and_keeps_volume_unless_a_parent_is_a_child(
    table, is_sound
):
    model = _position.flatten_model(funnel(3).logdensity, jnp.zeros(3))
    local, is_valid = _local_scales.from_table(jnp.asarray(table))
    factor = _metric.factorise(np.eye(3) + 0.5)._replace(local=local)

    def move(point, step_size):
        origin = _trajectory.phase_point(model.evaluate(point[:3]), point[3:])
        path = _trajectory.begin(origin, factor, step_size)
        tip = _trajectory.leapfrog(model, factor, path).tip
        return jnp.append(tip.state.position, tip.momentum)

    point = jax.random.normal(KEY, (6,))
    volume = np.linalg.det(jax.jacfwd(move)(point, 0.7))
    assert is_valid == is_sound
    assert np.isclose(volume, 1, 0, 1e-12) == is_sound
    assert np.allclose(move(move(point, 0.7), -0.7), point, 0, 1e-12) == is_sound


@pytest.mark.parametrize(
    "options",
    [
        {"local_scales": np.zeros((3, 7))},
        {"local_scales": SOUND, "identity_probability": 1.0},
    ],
)
def test_zeros_and_the_identity_switch_them_off(options):
    plain, scaled = autohmc(standard_normal), autohmc(standard_normal, **options)
    state = plain.init(jnp.ones(3))
    paths = [run_chain(each, state, 20)[0].position for each in (plain, scaled)]
    np.testing.assert_allclose(*paths, atol=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        CYCLIC,
        SOUND[:, :6],
        np.zeros((4, 7)),
        [ZEROS, ZEROS, [3, 0, 1, 0, 0, -1, 1]],
        [ZEROS, ZEROS, [0.5, 0, 1, 0, 0, -1, 1]],
        [ZEROS, ZEROS, [0, 0, 1, 0, 0, 1, -1]],
        [ZEROS, ZEROS, [0, 0, np.nan, 0, 0, -1, 1]],
        "funnel",
    ],
)
def test_bad_table_is_named(table):
    with pytest.raises((ValueError, TypeError), match="local_scales"):
        algorithm = autohmc(standard_normal, local_scales=table)
        algorithm.step(KEY, algorithm.init(jnp.ones(3)))


def test_traced_bad_table_stays_put():
    state = autohmc.init(jnp.ones(3), standard_normal)
    step = jax.jit(lambda x: autohmc(standard_normal, local_scales=x).step(KEY, state))
    moved, info = step(CYCLIC)
    assert info.rejection_reason == RejectionReason.INVALID_METRIC
    np.testing.assert_array_equal(moved.position, state.position)
