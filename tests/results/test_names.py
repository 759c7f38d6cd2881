import numpy as np

from blackjax_automala.results._names import Naming, named_leaves
from blackjax_automala.tracing._computation import Layout


def test_leaves_keep_the_declared_order_and_coordinates_the_flattened_one():
    one = np.zeros(())
    tree = {"z": one, "m": [{"b": np.zeros(2), "a": one}, None], "chain": one}
    assert list(named_leaves(tree)) == ["z", "m.0.b", "m.0.a", "chain"]
    assert named_leaves(tree)["m.0.b"].shape == (2,)
    names = Naming(Layout.of(tree)).coordinates(range(5))
    assert names == ["chain", "m.0.a", "m.0.b[0]", "m.0.b[1]", "z"]
