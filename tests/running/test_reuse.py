"""A compiled program is reused only for a density that computes the same thing."""

import jax.numpy as jnp
import numpy as np
import pytest

from blackjax_automala import autohmc_adaptation, sample

from ..helpers import KEY, has_moments

centre = 0.0


def reads_a_global(x):
    return -0.5 * jnp.sum((x - centre) ** 2)


class Holder:
    def __init__(self):
        self.centre, self.power = np.zeros(1), 2

    def logdensity(self, x):
        return -jnp.sum(jnp.abs(x - self.centre) ** self.power) / self.power


@pytest.mark.parametrize("as_value", [int, float, np.atleast_1d, jnp.float64])
def test_changed_global_is_seen(monkeypatch, as_value):
    for value in (0.0, 50.0):
        monkeypatch.setitem(globals(), "centre", as_value(value))
        assert has_moments(
            sample(KEY, reads_a_global, np.zeros(1)).draws[..., 0], value, 1
        )


@pytest.mark.filterwarnings("ignore::blackjax_automala.SamplingWarning")
def test_array_changed_in_place_compiles_nothing_and_leaves_the_old_run_alone(
    compilations,
):
    holder = Holder()
    first = sample(KEY, holder.logdensity, np.ones(1))
    compilations.clear()
    holder.centre += 50
    assert has_moments(sample(KEY, holder.logdensity, np.ones(1)).draws[..., 0], 50, 1)
    assert has_moments(first.extend(1000).draws[:, 1000:, 0], 0, 1)
    assert compilations == []
    holder.power = 1
    assert has_moments(
        sample(KEY, holder.logdensity, np.ones(1), 3000).draws[..., 0], 50, 2
    )


def test_transform_and_warmup_see_a_changed_global(monkeypatch):
    def transform(x):
        return x - centre

    warmup = autohmc_adaptation(reads_a_global)
    for value in (0.0, 50.0):
        monkeypatch.setitem(globals(), "centre", np.array([value]))
        assert has_moments(
            sample(KEY, reads_a_global, np.zeros(1), transform=transform).draws[..., 0],
            0,
            1,
        )
        assert abs(warmup.run(KEY, np.zeros(1), 200)[0].state.position - value) < 5
