"""Hand-over to ArviZ and Matplotlib, which are imported only when called for."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._extras import import_extra
from .._version import __version__
from ._names import as_elements, element_name, exported_name

_MAX_POINTS = 50_000
Arrays = dict[str, np.ndarray]


class Context(NamedTuple):
    """What an export needs to know of the model and the sampler."""

    algorithm: str
    is_one_based: bool
    coords: Mapping[str, Any]
    dims: Mapping[str, Sequence[str]]
    observed_data: Arrays
    constant_data: Arrays
    log_likelihood: Callable[[Any], Arrays] | None
    has_log_likelihood_in_draws: bool  # so that it needs no model, and can be pickled


def to_arviz(
    groups: dict[str, Arrays],
    context: Context,
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
) -> Any:
    arviz = import_extra("arviz", "arviz")
    groups |= {
        "observed_data": context.observed_data,
        "constant_data": context.constant_data,
    }
    groups = {
        group: {
            exported_name(name): _portable(x) for name, x in arrays.items() if x.size
        }
        for group, arrays in groups.items()
    }
    names = [name for arrays in groups.values() for name in arrays]
    if unknown := [name for name in dims if exported_name(name) not in names]:
        raise ValueError(f"dims names {unknown}, but the variables are {names}.")
    # A dimension called chain or draw would be taken for the sampler's own.
    dims = {
        exported_name(name): [exported_name(axis) for axis in axes]
        for name, axes in {**context.dims, **dims}.items()
    }
    labels = {exported_name(axis): values for axis, values in context.coords.items()}
    labels |= {
        exported_name(axis)
        if any(f"{axis}_" in axes for axes in dims.values())
        else axis: x
        for axis, x in coords.items()
    }
    attrs = {
        "inference_library": "blackjax_automala",
        "inference_library_version": __version__,
        "sampler": context.algorithm,
    }
    datasets = {
        group: _dataset(group, arrays, labels, dims, attrs)
        for group, arrays in groups.items()
        if arrays
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return import_extra("xarray", "arviz").DataTree.from_dict(datasets)


def _dataset(
    group: str,
    arrays: Arrays,
    labels: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    attrs: dict[str, str],
) -> Any:
    xarray, pandas = (import_extra(name, "arviz") for name in ("xarray", "pandas"))
    variables, leading = {}, [] if group.endswith("_data") else ["chain", "draw"]
    for name, values in arrays.items():
        axes, count = list(dims.get(name, ())), values.ndim - len(leading)
        if len(axes) > count:
            if group == "posterior":
                raise ValueError(
                    f"dims gives {name} the axes {axes}, but it has {count}."
                )
            # A density sums over its law's last axes. Data are broadcast to their shape.
            axes = axes[:count] if leading else []
        axes += [f"{name}_dim_{index}" for index in range(len(axes), count)]
        variables[name] = leading + axes, values
    dataset = xarray.Dataset(variables, attrs=attrs)
    coords = {}
    for axis, size in dataset.sizes.items():
        values = labels.get(axis, range(size))
        if len(values) != size:
            raise ValueError(
                f"coords gives {axis} {len(values)} labels, but it has {size}."
            )
        index = (
            values
            if isinstance(values, pandas.Index)
            else pandas.Index(list(getattr(values, "values", values)))
        )
        if isinstance(index, pandas.MultiIndex):
            # netCDF holds no MultiIndex, so its levels become coordinates of their own.
            for level, name in enumerate(index.names):
                is_free = name is not None and name not in (
                    *dataset.variables,
                    *dataset.dims,
                )
                name = name if is_free else f"{axis}_level_{level}"
                coords[name] = (
                    axis,
                    _portable(np.asarray(index.get_level_values(level))),
                )
            index = [", ".join(map(str, parts)) for parts in index]
        coords[axis] = axis, _portable(np.asarray(index))
    return dataset.assign_coords(coords)


def _portable(values: np.ndarray) -> np.ndarray:
    """netCDF has no half-precision types, and no Python objects."""
    if values.dtype.name.endswith("float16"):
        return values.astype(np.float32)
    is_text = values.dtype == object and all(isinstance(x, str) for x in values.flat)
    return values.astype(str) if is_text else values


def plot_step_sizes(
    draws: Arrays, is_one_based: bool, step_sizes: np.ndarray, x: str, y: str, ax: Any
) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "arviz")
    stride = 1 + step_sizes.size // _MAX_POINTS
    across, up, steps = (
        values.ravel()[::stride]
        for values in (*(_element(draws, is_one_based, e) for e in (x, y)), step_sizes)
    )
    ax = pyplot.subplots()[1] if ax is None else ax
    order = np.argsort(-steps)  # the rare small steps are drawn on top
    points = ax.scatter(across[order], up[order], c=steps[order], s=6, norm="log")
    ax.figure.colorbar(points, ax=ax, label="selected step size")
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    return ax


def _element(draws: Arrays, is_one_based: bool, label: str) -> np.ndarray:
    wanted = label.replace(" ", "")
    for name, leaf in draws.items():
        for index in range(leaf[0, 0].size if label.startswith(name) else 0):
            if (
                element_name(name, leaf.shape[2:], index, is_one_based).replace(" ", "")
                == wanted
            ):
                return as_elements(leaf)[..., index]
    examples = [
        element_name(name, leaf.shape[2:], 0, is_one_based)
        for name, leaf in draws.items()
        if leaf.size
    ]
    raise ValueError(f"No element is named {label!r}. Names look like {examples}.")
