"""The array that users keep reads the same by its tags and by its length."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from blackjax_automala.transforms import _packing
from blackjax_automala.transforms._linear import Linear
from blackjax_automala.transforms._packing import pack, pack_for_shared_program, unpack
from blackjax_automala.transforms._sequence import forward
from validation.changes import KINDS, random_change

SIZE = 8
U = np.random.default_rng(0).normal(size=(1, SIZE))


def layout_when_traced(array, size):
    change = jax.eval_shape(lambda array: unpack(array, size), array)
    return [(type(b), jax.tree.map(np.shape, tuple(b))) for b in change]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [SIZE, 32, 100])
def test_a_longer_position_keeps_the_map(kind, size):
    change = unpack(random_change(np.random.default_rng(1), SIZE, 0.2, [kind]), SIZE)
    expected, volume, _ = forward(change, U)
    u = np.pad(U, ((0, 0), (0, size - SIZE)), constant_values=0.5)
    for array in (pack(change, size), pack_for_shared_program(change, size)):
        x, log_jacobian, _ = forward(unpack(array, size), u)
        np.testing.assert_allclose(x, np.hstack([expected, u[:, SIZE:]]))
        np.testing.assert_allclose(log_jacobian, volume)
        by_length = _packing._layout_from_length(size, len(array))
        assert by_length == _packing._layout_from_tags(array, size)


def test_a_rotation_of_high_rank_becomes_a_matrix():
    rng, size = np.random.default_rng(0), 40
    (effects,) = unpack(random_change(rng, size, 0.2, ["effects"]), size)
    basis = block_diag(1, np.linalg.qr(rng.normal(size=(size - 1, size - 1)))[0])
    linear = Linear.of(np.zeros(size), np.eye(size), basis - np.eye(size))
    array, u = pack((effects._replace(linear=linear),), size), rng.normal(size=size)
    (read,) = unpack(array, size)
    assert read.linear.is_full and read.linear.is_valid()

    @jax.jit
    def traced(array):
        linear = unpack(array, size)[-1].linear
        return linear.forward(u), linear.inverse(u), linear.pullback(u)

    np.testing.assert_allclose(traced(array), [u @ basis, basis @ u, basis @ u])


def test_the_usual_maps_share_one_length():
    rng = np.random.default_rng(0)
    kinds = [[], ["tails", "conditional"], ["shrinkage"], ["tails", "effects"]]
    changes = [unpack(random_change(rng, SIZE, 0.2, each), SIZE) for each in kinds]
    assert len({len(pack_for_shared_program(change, 64)) for change in changes}) == 1


class Shift(NamedTuple):
    """A further kind of bijector, with only what the array needs of it."""

    offsets: np.ndarray

    @classmethod
    def identity(cls, size, room):
        return cls(np.zeros(size))

    @property
    def is_used(self):
        return (self.offsets != 0).any()

    def room(self, size):
        return 0

    def resized(self, size, room):
        return self

    def forward(self, u):
        return u + self.offsets, 0.0, None


def test_an_added_kind_leaves_saved_arrays_readable(monkeypatch):
    saved = [
        random_change(np.random.default_rng(0), SIZE, 0.2, [kind]) for kind in KINDS
    ]

    def readings():
        return [
            (
                forward(unpack(array, SIZE), U)[0].tolist(),
                layout_when_traced(array, SIZE),
            )
            for array in saved
        ]

    before = readings()
    with monkeypatch.context() as patch:
        patch.setitem(_packing.KINDS, 15, Shift)
        assert readings() == before
        newer = pack((Shift(np.ones(SIZE)),), SIZE)
        np.testing.assert_allclose(forward(unpack(newer, SIZE), U)[0], U + 1)
        assert layout_when_traced(newer, SIZE)[-1][0] is Shift
    with pytest.raises(ValueError, match="kind 15.*Upgrade"):
        unpack(newer, SIZE)


def test_a_cut_or_damaged_array_is_refused():
    array = random_change(np.random.default_rng(0), SIZE, 0.2, ["effects"])
    for damaged in (array[:100], np.r_[array[:4], 7, array[5:]], array[None]):
        with pytest.raises(ValueError, match="not one that was learned"):
            unpack(damaged, SIZE)
