"""Names for the leaves of a pytree of draws, and for their elements."""

import jax
import numpy as np

from ..mcmc._arrays import PyTree


def named_leaves(draws: PyTree) -> dict[str, np.ndarray]:
    """Join paths with dots. Names are unique and legal in netCDF; a bare array is x."""
    named: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        name = jax.tree_util.keystr(path, simple=True, separator=".").replace("/", "_")
        if not name or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"x.{name}".removesuffix(".")
        while name in named or name in ("chain", "draw"):
            name += "_"
        named[name] = leaf
    return named


def element_name(name: str, leaf: np.ndarray, flat_index: int) -> str:
    if leaf.ndim == 2:
        return name
    index = np.unravel_index(flat_index, leaf.shape[2:])
    return f"{name}[{', '.join(map(str, index))}]"


def as_elements(leaf: np.ndarray) -> np.ndarray:
    """View a leaf with the axes (chain, draw, element)."""
    return leaf.reshape(*leaf.shape[:2], int(np.prod(leaf.shape[2:])))


def describe(tree: PyTree) -> dict[str, str]:
    """Give the type and shape of each leaf, in a form that JSON can hold."""
    named = named_leaves(tree).items()
    return {name: f"{leaf.dtype.name}{list(leaf.shape)}" for name, leaf in named}
