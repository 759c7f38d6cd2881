"""Hand-over to ArviZ and Matplotlib, which are imported only when called for."""

import importlib
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ._names import as_elements, element_name

_MAX_POINTS = 50_000


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}, which the '{extra}' extra of blackjax-automala "
            "installs."
        ) from error


def to_arviz(
    draws: dict[str, np.ndarray],
    sample_stats: dict[str, np.ndarray],
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
) -> Any:
    arviz = import_extra("arviz", "arviz")
    if unknown := sorted(set(dims) - set(draws)):
        raise ValueError(f"dims names {unknown}, but the variables are {list(draws)}.")
    # netCDF has no half-precision types.
    posterior = {
        name: leaf.astype(np.float32) if leaf.dtype.name.endswith("float16") else leaf
        for name, leaf in draws.items()
        if leaf.size
    }
    groups = {"posterior": posterior, "sample_stats": sample_stats}
    labels = {
        "coords": {name: np.asarray(values) for name, values in coords.items()},
        "dims": {name: list(axes) for name, axes in dims.items()},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def plot_step_sizes(
    draws: dict[str, np.ndarray], step_sizes: np.ndarray, x: str, y: str, ax: Any
) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "arviz")
    stride = 1 + step_sizes.size // _MAX_POINTS
    across, up, steps = (
        values.ravel()[::stride]
        for values in (_element(draws, x), _element(draws, y), step_sizes)
    )
    ax = pyplot.subplots()[1] if ax is None else ax
    order = np.argsort(-steps)  # the rare small steps are drawn on top
    points = ax.scatter(across[order], up[order], c=steps[order], s=6, norm="log")
    ax.figure.colorbar(points, ax=ax, label="selected step size")
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    return ax


def _element(draws: dict[str, np.ndarray], label: str) -> np.ndarray:
    wanted = label.replace(" ", "")
    for name, leaf in draws.items():
        for index in range(leaf[0, 0].size if label.startswith(name) else 0):
            if element_name(name, leaf, index).replace(" ", "") == wanted:
                return as_elements(leaf)[..., index]
    examples = [
        element_name(name, leaf, 0) for name, leaf in draws.items() if leaf.size
    ]
    raise ValueError(f"No element is named {label!r}. Names look like {examples}.")
