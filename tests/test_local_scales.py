import jax
import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import RejectionReason, autohmc, autohmc_adaptation
from blackjax_automala.adaptation import _hierarchy
from blackjax_automala.mcmc import _local_scales, _metric, _position, _trajectory
from validation.targets.synthetic import banana, funnel

from .helpers import KEY, has_moments, run_chain, standard_normal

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


def test_warmup_finds_a_steep_funnel_and_the_chain_covers_it():
    logdensity = funnel(3, 1.0).logdensity
    (state, tuned), _ = autohmc_adaptation(logdensity).run(KEY, np.ones(3))
    table = tuned["local_scales"]
    np.testing.assert_array_equal(table[:, 0] * table[:, 2], 0)
    np.testing.assert_array_equal(np.round(table[:, 2]), [0, 1, 1])
    first = run_chain(autohmc(logdensity, **tuned), state, 200_000)[0].position[:, 0]
    assert has_moments(first, 0, 9)
    # The same test tells this from the funnel cut at two deviations.
    assert not has_moments(first[first < 6], 0, 9)


def collinear_regression(x):
    design = np.vander(np.linspace(5, 7, 12), 4)
    residuals = np.sin(np.arange(12) ** 2) - design @ x[1:]
    return -jnp.sum(residuals**2) * jnp.exp(-2 * x[0]) / 2 - 12 * x[0]


@pytest.mark.parametrize(
    ("logdensity", "size"), [(collinear_regression, 5), (banana().logdensity, 2)]
)
def test_warmup_leaves_tightly_tied_coordinates_alone(logdensity, size):
    tuned = autohmc_adaptation(logdensity).run(KEY, np.ones(size))[0].parameters
    np.testing.assert_array_equal(tuned["local_scales"][:, 2:], 0)


def test_the_vertex_of_a_banana_is_not_taken_for_a_neck(monkeypatch):
    target = banana()
    draws = target.draw(np.random.default_rng(0), 1000)
    draws = draws[np.abs(draws[:, 0]) < 1.2]
    rows = np.stack([draws, jax.vmap(jax.grad(target.logdensity))(draws)])

    def has_children():
        with np.errstate(all="ignore"):
            weights = np.full(len(draws), 1 / len(draws))
            return np.any(_hierarchy.fit(rows, weights).slopes)

    assert not has_children()
    monkeypatch.setattr(_hierarchy, "_RIDGE_ENDS", -np.inf)
    assert has_children()
