"""Names for the leaves of a pytree of draws, and for their elements."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import PyTree
from ..tracing._computation import Layout


class Naming(NamedTuple):
    """How the user's library names what is sampled."""

    layout: Layout
    is_one_based: bool = False
    rename: Callable[[str], str] = str  # from a leaf or an element of the position
    unchecked: Collection[str] = ()

    def checked(self, draws: PyTree) -> dict[str, np.ndarray]:
        leaves = named_leaves(draws).items()
        return {name: leaf for name, leaf in leaves if name not in self.unchecked}

    def element(self, name: str, leaf: np.ndarray, flat_index: int | np.integer) -> str:
        return element_name(name, leaf.shape[2:], int(flat_index), self.is_one_based)

    def coordinates(self, indices: Sequence[int] | np.ndarray) -> list[str]:
        leaves = list(flattened_leaves(self.layout.shapes).items())
        starts = np.cumsum([0, *(leaf.size for _, leaf in leaves)])
        names = []
        for index, at in zip(
            indices, np.searchsorted(starts, indices, "right"), strict=True
        ):
            name, leaf = leaves[at - 1]
            element = element_name(
                self.rename(name), leaf.shape, index - starts[at - 1]
            )
            names.append(self.rename(element))
        return names

    def sizes(self) -> dict[str, int]:
        leaves = named_leaves(self.layout.shapes).items()
        return {self.rename(name): leaf.size for name, leaf in leaves}


def named_leaves(draws: PyTree) -> dict[str, np.ndarray]:
    """As `flattened_leaves`, but a dict keeps its own order where JAX would sort it."""
    paths = (path for path, _ in jax.tree.leaves_with_path(draws))
    by_path = dict(zip(paths, flattened_leaves(draws).items(), strict=True))
    return dict(by_path[path] for path in _declared_paths(draws))


def flattened_leaves(draws: PyTree) -> dict[str, np.ndarray]:
    """Join paths with dots. Names are unique, and a bare array is x."""
    named: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        name = _joined(path)
        while name in named:
            name += "_"
        named[name] = leaf
    return named


def with_aliases(named: dict[str, Any]) -> dict[str, Any]:
    """Let a variable also be asked for by the name that it has in ArviZ."""
    return named | {new: named[old] for old, new in exported_names(named).items()}


def exported_names(names: Iterable[str], taken: Collection[str] = ()) -> dict[str, str]:
    """Give each name a unique one that netCDF and ArviZ allow, its own if they do."""
    names, reserved = list(dict.fromkeys(names)), {"chain", "draw", *taken}
    legal = {name for name in names if name not in reserved and "/" not in str(name)}
    exported, used = {}, legal | reserved
    for name in names:
        new = name
        if name not in legal:
            new = name.replace("/", "_")
            while new in used:
                new += "_"
            used.add(new)
        exported[name] = new
    return exported


def element_name(
    name: str, shape: tuple[int, ...], flat_index: int, is_one_based: bool = False
) -> str:
    if not shape:
        return name
    index = (str(i + is_one_based) for i in np.unravel_index(flat_index, shape))
    return f"{name}[{(',' if is_one_based else ', ').join(index)}]"


def listed(items: list[str]) -> str:
    return ", ".join(items[:3]) + (" and others" if len(items) > 3 else "")


def as_elements(leaf: np.ndarray) -> np.ndarray:
    """View a leaf with the axes (chain, draw, element)."""
    return leaf.reshape(*leaf.shape[:2], int(np.prod(leaf.shape[2:])))


def describe(tree: PyTree) -> dict[str, str]:
    """Give the type and shape of each leaf, in a form that JSON can hold."""
    described: dict[str, str] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = _joined(path).replace("/", "_")  # checkpoints hold these spellings
        while name in described or name in ("chain", "draw"):
            name += "_"
        described[name] = f"{leaf.dtype.name}{list(leaf.shape)}"
    return described


def _declared_paths(tree: PyTree, prefix: tuple = ()) -> Iterator[tuple]:
    def is_dict(node: PyTree) -> bool:
        return type(node) in (dict, defaultdict)

    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_dict):
        if not is_dict(node):
            yield prefix + path
            continue
        for key, child in node.items():
            step = jax.tree_util.DictKey(key)
            yield from _declared_paths(child, (*prefix, *path, step))


def _joined(path: tuple) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if not name or isinstance(path[0], jax.tree_util.SequenceKey):
        name = f"x.{name}".removesuffix(".")
    return name
