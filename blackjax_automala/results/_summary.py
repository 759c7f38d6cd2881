"""The table that a result prints."""

import numpy as np

from ._convergence import examine
from ._diagnostics import MIN_DRAWS, Diagnostics, diagnose
from ._names import as_elements, element_name

_TITLES = ("mean", "sd", "5%", "95%", "ess_bulk", "ess_tail", "r_hat")
_CELL = 10
# A variable with more elements than this takes one line, as do the largest of the others
# while the table has too many rows.
_MAX_ELEMENTS, _MAX_ROWS = 20, 60
_NUM_SUSPECTS = 500


def summary_table(named: dict[str, np.ndarray], is_one_based: bool) -> list[str]:
    """A line for each element of the small variables, and then one for each large one."""
    sizes = {name: int(np.prod(leaf.shape[2:])) for name, leaf in named.items()}
    small = [name for name, size in sizes.items() if size <= _MAX_ELEMENTS]
    while sum(map(sizes.__getitem__, small)) > _MAX_ROWS:
        if sizes[largest := max(reversed(small), key=sizes.__getitem__)] == 1:
            break
        small.remove(largest)

    rows = []
    for name in small:
        shape, values = named[name].shape[2:], as_elements(named[name]).real
        found = _diagnose(values)
        for index in range(sizes[name]):
            cells = _moments(values[..., index]) + _checks(found, [index])
            rows.append((element_name(name, shape, index, is_one_based), cells))
    for name in (name for name in named if name not in small):
        values = as_elements(named[name]).real
        is_short = values.shape[1] < MIN_DRAWS
        found = _diagnose(values) if is_short else examine(values, _NUM_SUSPECTS)[1]
        label = f"worst of {sizes[name]} elements:".rjust(4 * _CELL)
        rows.append((name, label + _checks(found, slice(None))))
    width = max((len(name) for name, _ in rows), default=0)
    header = " " * width + "".join(title.rjust(_CELL) for title in _TITLES)
    return [header, *(name.ljust(width) + cells for name, cells in rows)]


def _diagnose(values: np.ndarray) -> Diagnostics:
    if values.shape[1] >= MIN_DRAWS:
        return diagnose(values)
    return Diagnostics(*np.full((len(Diagnostics._fields), values.shape[2]), np.nan))


def _moments(values: np.ndarray) -> str:
    values = values.astype(np.float64)
    with np.errstate(all="ignore"):
        moments = values.mean(), values.std(), *np.quantile(values, [0.05, 0.95])
    return "".join(f"{moment:{_CELL}.3g}" for moment in moments)


def _checks(found: Diagnostics, chosen: list[int] | slice) -> str:
    bulk, tail = (np.fmin.reduce(x[chosen]) for x in (found.ess_bulk, found.ess_tail))
    rhat = np.fmax.reduce(found.rhat[chosen])
    return f"{bulk:{_CELL}.0f}{tail:{_CELL}.0f}{rhat:{_CELL}.3f}"
