"""A change of variables as a sequence of parts, and as the one array that users keep."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_concrete, namespace, varying_like
from . import _table
from ._conditional import Conditional
from ._part import Part
from ._shrinkage import Shrinkage
from ._tails import Tails

Change = tuple[Part, ...]  # in the order in which the parts act on `u`
# An array holds the format's number, the dimension, and each kind's tag and fields.
_FORMAT = 2
_KINDS: dict[int, Any] = {1: Tails, 2: Conditional, 3: Shrinkage}
_VALUES_AT_ONCE = 2**16  # which stay in the processor's cache


def round_up(count: int, size: int) -> int:
    """A small model gains most from sharing a program, and a large one from a close fit."""
    digits = 2 if size <= 1024 else 4
    step = 1 << max(count.bit_length() - digits, 0)
    return -(-count // step) * step


def usual_capacity(size: int) -> int:
    """Room for the couplings of most mixed models."""
    return min(size * size // 2, max(512, 8 * size))


def pack(change: Change, size: int, capacity: int = 0) -> np.ndarray:
    """Kinds that are missing change nothing. Nor do coordinates beyond a part's own."""
    given = {type(part): part for part in change}
    if Conditional in given:
        # Rounding up lets a later map, or another model's, share the compiled program.
        count = len(given[Conditional].rows)  # type: ignore[attr-defined]
        capacity = capacity if count <= capacity else round_up(count, size)
    pieces: list[Any] = [[_FORMAT, size]]
    for tag, kind in _KINDS.items():
        whole = kind.identity(size, capacity)
        if kind in given:
            whole = _within(whole, given[kind])
        pieces += [[tag], *(field.ravel() for field in whole)]
    return np.concatenate(pieces)


def unpack(array: Any, size: int) -> Change:
    """Read an array of `pack`, or a table of release 0.2. Its shape tells the layout."""
    if array.ndim == 2 and array.shape[1] == _table.NUM_COLUMNS:
        if len(array) != size:
            raise ValueError(
                f"reparameterization is for {len(array)} parameters, but the position has "
                f"{size}."
            )
        parts = list(_table.read(array))
    else:
        parts = _read(array, size)
    return tuple(p for p in parts if not is_concrete(array) or p.is_used)


def size_of(array: Any) -> int:
    """The dimension that a concrete array says it is for."""
    return (
        len(array) if array.ndim == 2 else int(np.nan_to_num(array.ravel()[1:2].sum()))
    )


def is_valid(array: Any, size: int) -> Any:
    verdict = namespace(array).isfinite(array).all()
    for part in unpack(array, size):
        verdict &= part.is_valid()
    return verdict


def forward(change: Change, u: Any) -> tuple[Any, Any, Callable]:
    """Give `x`, the log of the Jacobian, and the map from `x`'s gradient to `u`'s."""
    total, memory = namespace(change, u).zeros_like(u[..., 0]), []
    for part in change:
        u, log_jacobian, saved = _if_used(part, part.forward, u)
        total += log_jacobian
        memory.append(saved)

    def backward(gradient: Any) -> Any:
        for part, saved in zip(change[::-1], memory[::-1], strict=True):
            gradient = _if_used(
                part, lambda g, p=part, s=saved: (p.backward(s, g),), gradient
            )[0]
        return gradient

    return u, total, backward


def pull(change: Change, x: Any, gradient: Any) -> tuple[Any, Any, Any]:
    """Give `u`, the gradient of its log density, and the log of the Jacobian."""
    if namespace(change, x) is np and x.ndim == 2:
        width = max((x.shape[-1] for x in jax.tree.leaves(change)), default=1)
        if (count := min(len(x), len(x) * width // _VALUES_AT_ONCE)) > 1:
            pieces = zip(
                *(np.array_split(rows, count) for rows in (x, gradient)), strict=True
            )
            pulled = [_pull(change, *piece) for piece in pieces]
            return tuple(map(np.concatenate, zip(*pulled, strict=True)))  # type: ignore[return-value]
    return _pull(change, x, gradient)


def _pull(change: Change, u: Any, gradient: Any) -> tuple[Any, Any, Any]:
    for part in change[::-1]:
        u = _if_used(part, lambda x, part=part: (part.inverse(x),), u)[0]
    _, log_jacobian, backward = forward(change, u)
    return u, backward(gradient), log_jacobian


def _if_used(part: Part, action: Callable, vector: Any) -> tuple:
    """Skip a traced part that changes nothing: give the vector, and zeros for the rest."""
    if is_concrete(part):
        return action(vector)
    vector = varying_like(vector, part)

    def skip(vector: Any) -> tuple:
        shapes = jax.eval_shape(action, vector)[1:]
        rest = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return vector, *varying_like(rest, vector)

    return jax.lax.cond(
        part.is_used, lambda x: varying_like(action(x), x), skip, vector
    )


def _read(array: Any, size: int) -> list[Part]:
    xp, capacity, rest = namespace(array), -1, 0
    if 0 < size < array.size:
        least = _length(size, 0)
        capacity, rest = divmod(array.size - least, _length(size, 1) - least)
    is_other = is_concrete(array) and list(array.ravel()[:2]) != [_FORMAT, size]
    if array.ndim != 1 or capacity < 0 or rest or is_other:
        raise ValueError(
            f"reparameterization, of shape {array.shape}, is not one that was learned for "
            f"{size} parameters. Pass one chain's, as sample or autohmc_adaptation gave it."
        )
    parts, first = [], 2
    for kind in _KINDS.values():
        fields, first = [], first + 1
        for like in kind.identity(size, capacity):
            field = array[first : first + like.size].reshape(like.shape)
            is_index = like.dtype == np.int32
            fields.append(
                xp.clip(field.astype(xp.int32), 0, size - 1) if is_index else field
            )
            first += like.size
        parts.append(kind(*fields))
    return parts


@lru_cache
def _length(size: int, capacity: int) -> int:
    return len(pack((), size, capacity))


def _within(whole: Any, part: Any) -> Any:
    """Write a part into the corner of a larger identity of its kind."""
    if isinstance(part, Conditional):
        part = part.widened(len(whole.origin))
    for room, field in zip(whole, part, strict=True):
        room[tuple(map(slice, field.shape))] = field
    return whole
