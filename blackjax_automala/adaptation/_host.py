"""Call NumPy code from a JAX program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..mcmc._arrays import PyTree


def call_host(function: Callable, shapes: PyTree, *arguments: PyTree) -> PyTree:
    """`function` gets arrays of its own, and its results are cast to `shapes`.

    Under `vmap` it is called once for each member of the batch.
    """
    given = jax.tree.map(_Typed.of, arguments)
    wanted = jax.tree.map(_Typed.of, shapes)

    def on_host(*words: Any) -> PyTree:
        with np.errstate(all="ignore"):
            results = function(*jax.tree.map(_Typed.from_words, given, words))
            return jax.tree.map(_Typed.to_words, wanted, results)

    # A callback runs on a thread that does not see `jax.enable_x64`, and would round
    # float64 there. So wide types travel as pairs of 32-bit words.
    words = jax.pure_callback(
        on_host,
        jax.tree.map(_Typed.word_shape, wanted),
        *jax.tree.map(_Typed.pack, given, arguments),
        vmap_method="sequential",
    )
    return jax.tree.map(_Typed.unpack, wanted, words)


class _Typed:
    """The shape and type of one array."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.is_wide = self.dtype.itemsize == 8

    @classmethod
    def of(cls, leaf: Any) -> "_Typed":
        return cls(leaf.shape, leaf.dtype)

    def word_shape(self) -> jax.ShapeDtypeStruct:
        if self.is_wide:
            return jax.ShapeDtypeStruct((*self.shape, 2), np.uint32)
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def pack(self, array: Any) -> Any:
        return jax.lax.bitcast_convert_type(array, np.uint32) if self.is_wide else array

    def unpack(self, words: Any) -> Any:
        return (
            jax.lax.bitcast_convert_type(words, self.dtype) if self.is_wide else words
        )

    def from_words(self, words: Any) -> np.ndarray:
        return np.array(words).view(self.dtype).reshape(self.shape)

    def to_words(self, value: Any) -> np.ndarray:
        array, like = np.array(value, self.dtype, order="C"), self.word_shape()
        return array.reshape(-1).view(like.dtype).reshape(like.shape)
