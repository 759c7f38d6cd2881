"""A change of variables as the one array that users keep.

The array holds the format's number and the dimension, and then each bijector as its tag,
its room, the length of its fields, and those fields. Zeros fill the rest.

Under `jit` or `vmap` the tags cannot be read, so the array's length tells the layout too.
Its remainder by `_MODULUS` holds the tag and the room of the one *extra* kind that an array
may have, and whether the three *usual* kinds are there. `Tails` always is.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from .._arrays import is_concrete, namespace
from . import _hierarchy, _table
from ._bijector import Bijector, Change, Formula, Formulas
from ._rooms import KINDS

_Layout = tuple[tuple[int, int], ...]  # the tag and the room of each bijector

# An array with a row for each coordinate is known by its number of columns.
_TABLES: dict[int, Callable[[Any], Formulas]] = {
    _table.NUM_COLUMNS: _table.read,
    _hierarchy.NUM_COLUMNS: lambda table: (_hierarchy.Hierarchy.from_table(table),),
}
_USUAL_TAGS, _CONDITIONAL_TAG = (1, 2, 3), 2
# Format 3 has the same layout, but no fixed effects that lead.
_FORMAT, _SAME_LAYOUT = 4, 3
_NUM_ROOMS, _NUM_TAGS = 256, 16
_MODULUS = 2 * _NUM_TAGS * _NUM_ROOMS
_HEADER, _BIJECTOR_HEADER = 2, 3
_LARGEST_SMALL_MODEL = 1024
_LEAST_CAPACITY, _CAPACITY_PER_COORDINATE = 512, 8


def _round_up(count: int, size: int) -> int:
    digits = 2 if size <= _LARGEST_SMALL_MODEL else 4
    step = 1 << max(count.bit_length() - digits, 0)
    return -(-count // step) * step


def _least_capacity(size: int) -> int:
    return min(size * size // 2, max(_LEAST_CAPACITY, _CAPACITY_PER_COORDINATE * size))


def pack(change: Change, size: int) -> np.ndarray:
    tags = {kind.record: tag for tag, kind in KINDS.items()}
    given = {tags[type(bijector)]: bijector for bijector in change}
    rooms = {tag: KINDS[tag].room(bijector) for tag, bijector in given.items()}
    extras = [pair for pair in rooms.items() if pair[0] not in _USUAL_TAGS]
    if len(extras) > 1:
        raise ValueError("An array holds at most one bijector beyond the usual kinds.")
    has_usual = not extras or given.keys() & _USUAL_TAGS[1:]
    capacity = rooms.get(_CONDITIONAL_TAG, 0) if has_usual else None
    return _write(given, size, capacity, *extras)


def unpack(array: Any, size: int) -> Formulas:
    """Read an array of any format. A concrete one gives only the bijectors in use."""
    array = np.asarray(array) if is_concrete(array) else array
    if array.ndim == 2 and array.shape[1] in _TABLES:
        if len(array) != size:
            raise ValueError(
                f"reparameterization is for {len(array)} parameters, but the position has "
                f"{size}."
            )
        change = _TABLES[array.shape[1]](array)
        return tuple(b for b in change if not is_concrete(array) or b.is_used)
    return tuple(_read(array, size))


def size_of(array: Any) -> int:
    """The dimension that a concrete array says it is for."""
    return (
        len(array) if array.ndim == 2 else int(np.nan_to_num(array.ravel()[1:2].sum()))
    )


def is_valid(array: Any, size: int) -> Any:
    verdict = namespace(array).isfinite(array).all()
    for bijector in unpack(array, size):
        verdict &= bijector.is_valid()
    return verdict


def _write(
    given: dict[int, Bijector],
    size: int,
    capacity: int | None,
    extra: tuple[int, int] = (0, 0),
) -> np.ndarray:
    """`capacity` is None for an array without the usual kinds."""
    code = extra[1] + _NUM_ROOMS * (extra[0] + _NUM_TAGS * (capacity is not None))
    if capacity is not None:
        capacity = next(each for each in _capacities(size) if each >= capacity)
    length = _length(size, _layout(capacity, extra))
    length += (code - length) % _MODULUS
    while _layout_of_format_2(size, length):
        length += _MODULUS
    pieces: list[Any] = [[_FORMAT, size]]
    for tag, room in _layout_from_length(size, length):
        kind = KINDS[tag]
        whole = (
            kind.padded(given[tag], room) if tag in given else kind.blank(size, room)
        )
        fields = jax.tree.leaves(whole)
        pieces += [[tag, room, _fields_length(tag, size, room)], *map(np.ravel, fields)]
    array = np.concatenate(pieces)
    return np.pad(array, (0, length - len(array)))


def _read(array: Any, size: int) -> Iterator[Formula]:
    layout: _Layout = ()
    header = _BIJECTOR_HEADER
    if array.ndim == 1 and 0 < size < array.size:
        stated = tuple(np.asarray(array[:_HEADER])) if is_concrete(array) else None
        if stated in ((_FORMAT, size), (_SAME_LAYOUT, size)):
            layout = _layout_from_tags(np.asarray(array), size)
        elif stated in (None, (2, size)):
            layout, header = _layout_of_format_2(size, array.size), 1
        if stated is None and not layout:
            layout, header = _layout_from_length(size, array.size), _BIJECTOR_HEADER
    if not layout:
        raise ValueError(
            f"reparameterization, of shape {array.shape}, is not one that was learned for "
            f"{size} parameters. Pass one chain's, as sample or autohmc_adaptation gave it."
        )
    xp, first = namespace(array), _HEADER
    for tag, room in layout:
        shapes, structure = _shapes(tag, size, room)
        fields, first = [], first + header
        for shape, is_index in shapes:
            last = first + int(np.prod(shape))
            field, first = array[first:last].reshape(shape), last
            fields.append(
                xp.clip(field.astype(xp.int32), 0, size - 1) if is_index else field
            )
        bijector = KINDS[tag].opened(structure.unflatten(fields))
        if not is_concrete(array):
            yield bijector
        elif bijector.is_used:
            yield KINDS[tag].trimmed(bijector)


def _layout(capacity: int | None, extra: tuple[int, int]) -> _Layout:
    usual = ((1, 0),) if capacity is None else ((1, 0), (2, capacity), (3, 0))
    return (*usual, extra) if extra[0] else usual


def _layout_from_tags(array: np.ndarray, size: int) -> _Layout:
    """Empty if the array is damaged."""
    layout, first = [], _HEADER
    while first + _BIJECTOR_HEADER <= len(array) and array[first]:
        header = np.nan_to_num(array[first : first + _BIJECTOR_HEADER])
        tag, room, length = map(int, header)
        if tag not in KINDS and 0 < tag < _NUM_TAGS:
            raise ValueError(
                f"reparameterization holds a bijector of kind {tag}, which this release "
                "lacks. Upgrade blackjax-automala."
            )
        is_sound = tag in KINDS and 0 <= room < max(len(array), _NUM_ROOMS)
        # The array may have been rounded to float32.
        if not is_sound or np.float32(length) != np.float32(
            _fields_length(tag, size, room)
        ):
            return ()
        layout.append((tag, room))
        first += _BIJECTOR_HEADER + _fields_length(tag, size, room)
    return tuple(layout) if first <= len(array) else ()


def _layout_from_length(size: int, length: int) -> _Layout:
    """The usual kinds take the largest capacity that fits."""
    rest, room = divmod(length % _MODULUS, _NUM_ROOMS)
    has_usual, tag = divmod(rest, _NUM_TAGS)
    found: _Layout = ()
    if tag in KINDS.keys() - _USUAL_TAGS or (tag, room, has_usual) == (0, 0, 1):
        for capacity in _capacities(size) if has_usual else [None]:
            layout = _layout(capacity, (tag, room))
            if _length(size, layout) > length:
                break
            found = layout
    # `_write` adds less than one modulus for the code, and at most one more for format 2.
    return found if found and length - _length(size, found) < 2 * _MODULUS else ()


def _layout_of_format_2(size: int, length: int) -> _Layout:
    """It has the usual kinds alone, each after its tag, and nothing after them."""
    least, next_least = (_length(size, _layout(each, (0, 0)), 1) for each in (0, 1))
    capacity, rest = divmod(length - least, next_least - least)
    return () if capacity < 0 or rest else _layout(capacity, (0, 0))


def _capacities(size: int) -> Iterator[int]:
    """The numbers of couplings for which an array can have room."""
    yield 0
    capacity = _least_capacity(size)
    while True:
        yield capacity
        capacity = _round_up(capacity + 1, size)


def _length(size: int, layout: _Layout, header: int = _BIJECTOR_HEADER) -> int:
    return _HEADER + sum(header + _fields_length(t, size, room) for t, room in layout)


def _fields_length(tag: int, size: int, room: int) -> int:
    return sum(int(np.prod(shape)) for shape, _ in _shapes(tag, size, room)[0])


@lru_cache(maxsize=1024)
def _shapes(tag: int, size: int, room: int) -> tuple[list[tuple[tuple, bool]], Any]:
    """Each field's shape and whether it holds coordinates; and the fields' tree."""
    fields, structure = jax.tree.flatten(KINDS[tag].blank(size, room))
    return [(field.shape, field.dtype == np.int32) for field in fields], structure
