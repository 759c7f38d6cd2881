"""Every piece of the engine that is compiled apart."""

from . import _constraining, _driver, _ladder, _local_scales, _parents, _transition
from ._loading import address_of
from .maps import (
    _basis,
    _blocks,
    _conditional,
    _covariance,
    _dense,
    _effects,
    _field,
    _rows,
    _shrinkage,
    _table,
    _tails,
)

PIECES = (
    _driver.answer_by_pointer,
    _driver.exchange,
    _transition.advance,
    _constraining.constrain,
    _rows.apply_to_rows,
    _tails.apply,
    _effects.apply,
    _blocks.whiten,
    _covariance.correlate,
    _dense.whiten,
    _conditional.apply,
    _shrinkage.apply,
    _field.apply,
    _basis.apply,
    _parents.propose,
    _ladder.regroup,
    _ladder.temper,
    _table.apply,
    _local_scales.rescale,
)


def compile_all() -> None:
    for function in PIECES:
        address_of(function)
