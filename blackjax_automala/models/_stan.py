"""Stan programs, run by stanli or by a BridgeStan library that the user has built."""

import contextlib
import ctypes
import os
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

from .._extras import import_extra
from ..mcmc._arrays import PyTree
from . import _stan_files
from ._model import Adapter, Arrays, Data, Model, outside_support, shaped
from ._stan_call import as_jax_function

_OTHER_ROUTE = (
    "If the program is valid for CmdStan, compile it with BridgeStan and pass that model: "
    "from_stan(bridgestan.StanModel(path, data, make_args=['STAN_THREADS=true']))."
)


def from_stan(code_or_path: Any, data: Any = None) -> Model:
    """Adapt a Stan program. This needs no C++ compiler.

    The draws hold the parameters, transformed parameters and generated quantities, shaped
    as declared. The position is Stan's unconstrained vector.

    Parameters
    ----------
    code_or_path
        Stan code, the path of a file that holds it, or a `bridgestan.StanModel`.
    data
        A dict of numbers and arrays, or the path of a JSON file in CmdStan's format.

    Raises
    ------
    ValueError
        With Stan's own message, if the program or the data are wrong.
    """
    code = None
    if isinstance(code_or_path, str | os.PathLike):
        bridged, code, values = _build(code_or_path, _stan_files.read_data(data))
    elif not hasattr(code_or_path, "log_density_gradient"):
        raise TypeError("from_stan takes Stan code, a path or a bridgestan.StanModel.")
    elif data is not None:
        raise ValueError("A BridgeStan model already has its data. Leave data out.")
    else:
        bridged, values = code_or_path, _stan_files.read_data(code_or_path.data or None)
    if not (size := bridged.param_unc_num()):
        raise ValueError(
            "The Stan program has no parameters to sample. To run its generated "
            "quantities alone, use Stan's fixed_param method."
        )
    adapter = _Stan(bridged, code, values)
    logdensity_fn = as_jax_function(bridged)
    return Model(logdensity_fn, np.zeros(size), adapter.constrain, {}, {}, adapter)


def _build(code_or_path: Any, data: dict[str, Any]) -> tuple[Any, str, dict[str, Any]]:
    stanli = import_extra("stanli", "stan")
    import_extra("bridgestan", "stan")
    code, folder = _stan_files.read_program(code_or_path)
    included: dict[Path, str] = {}
    code = _stan_files.gather_includes(code, [folder], included)
    with tempfile.TemporaryDirectory() as copies:
        for path, text in included.items():
            Path(copies, _stan_files.include_name(path, included)).write_bytes(
                text.encode()
            )
        try:
            compiled = stanli.stan_to_mir(code, include_paths=copies)
        except RuntimeError as error:
            message = str(error).replace(copies + os.sep, "")
            raise ValueError(f"Stan cannot compile the program.\n{message}") from None
    whole = _stan_files.without_comments("\n".join([code, *included.values()]))
    data = _stan_files.declared(data, whole)
    try:
        return (
            stanli.bridgestan_model(mir=compiled, data=_stan_files.to_json(data)),
            whole,
            data,
        )
    except RuntimeError as error:
        is_unsupported = re.search(
            "unsupported|not supported|cannot|unknown", str(error)
        )
        advice = f"\n{_OTHER_ROUTE}" if is_unsupported else ""
        raise ValueError(
            f"Stan cannot load the program with these data: {error}{advice}"
        ) from None


class _Stan(Adapter):
    runs_outside_jax = True

    def __init__(self, bridged: Any, code: str | None, data: dict[str, Any]) -> None:
        self._bridged, self._code, self._data = bridged, code, data
        self._parameters = _columns(bridged.param_names())
        self._all = _columns(bridged.param_names(include_tp=True, include_gq=True))
        self._free = bridged.param_unc_names()
        self.constrained_shapes = {
            name: jax.ShapeDtypeStruct(columns.shape, np.float64)
            for name, columns in self._all.items()
        }
        self.missing_constants = "a BridgeStan model may have been written with ~"
        if code is not None:
            drops = re.search(r"~|_lupdf|_lupmf", code)
            self.missing_constants = drops and "Stan's ~ statements drop constants"

    def constrain(self, position: PyTree) -> PyTree:
        """Generated quantities are left out here, since they may need a key."""
        columns = _columns(self._bridged.param_names(include_tp=True))
        dtype = jax.numpy.result_type(float)

        def on_host(x: Any) -> Arrays:
            row = self._bridged.param_constrain(
                np.array(x, np.float64), include_tp=True
            )
            return {
                name: np.asarray(row[index], dtype) for name, index in columns.items()
            }

        if not isinstance(position, jax.core.Tracer):
            return on_host(position)
        shapes = {n: jax.ShapeDtypeStruct(x.shape, dtype) for n, x in columns.items()}
        return jax.pure_callback(on_host, shapes, position, vmap_method="sequential")

    def constrain_on_host(self, positions: np.ndarray, seeds: np.ndarray) -> Arrays:  # type: ignore[override]
        """Where generated quantities fail they are NaN, as in Stan."""
        bridged, (constrain, new_rng, free_rng) = self._bridged, self._functions()
        width = bridged.param_num(include_tp=True, include_gq=True)
        has_generated = width > bridged.param_num(include_tp=True)
        positions = np.ascontiguousarray(positions, np.float64)
        rows = np.full((len(positions), width), np.nan)
        first_in, first_out = positions.ctypes.data, rows.ctypes.data
        for index, seed in enumerate(seeds.tolist()):
            given = first_in + index * positions.strides[0]
            out = first_out + index * rows.strides[0]
            rng = new_rng(seed, None) if has_generated else None
            if constrain(bridged.model, True, has_generated, given, out, rng, None):
                rows[index] = np.nan
                if constrain(bridged.model, True, False, given, out, None, None):
                    constrain(bridged.model, False, False, given, out, None, None)
            if has_generated:
                free_rng(rng)
        return {name: rows[:, columns] for name, columns in self._all.items()}

    def unconstrain(self, model: Model, values: Arrays) -> tuple[PyTree, PyTree]:
        shapes = {name: columns.shape for name, columns in self._parameters.items()}
        values, position = (
            shaped(values, shapes),
            np.array(model.initial_position, float),
        )
        owners = np.array([_variable(name) for name in self._free])
        # Declared order puts a bound before the parameter that it bounds.
        for name in filter(values.__contains__, shapes):
            is_own = owners == name
            position[is_own] = self._unconstrained(position, is_own, name, values[name])
            if not np.all(np.isfinite(position)):
                raise outside_support(name, values[name])
        return position, np.isin(owners, list(values))

    def _unconstrained(
        self, position: np.ndarray, is_own: np.ndarray, name: str, value: np.ndarray
    ) -> np.ndarray:
        row, columns = self._bridged.param_constrain(position), self._parameters[name]
        row[columns] = value
        try:
            return self._bridged.param_unconstrain(row)[is_own]
        except RuntimeError as error:
            refusal = outside_support(name, value, str(error).strip())

        # Stan also refuses if this value has moved the bounds of a later parameter.
        def errors(own: np.ndarray) -> np.ndarray:
            moved = position.copy()
            moved[is_own] = own
            return np.ravel(self._bridged.param_constrain(moved)[columns] - value)

        with contextlib.suppress(RuntimeError, ValueError):
            found = least_squares(errors, position[is_own], gtol=None, max_nfev=200)
            is_inside = np.all(
                np.abs(found.jac).max(axis=0) > 1e3 * np.abs(found.fun).max()
            )
            if is_inside and np.all(
                np.abs(found.fun) <= 1e-9 * (1 + np.abs(value).ravel())
            ):
                return found.x
        raise refusal

    def explain(self, position: PyTree) -> str:
        try:
            self._bridged.log_density_gradient(np.array(position, np.float64))
        except RuntimeError as error:
            return f" Stan says: {error}"
        return ""

    def naming(self) -> tuple[bool, Callable[[str], str]]:
        def rename(element: str) -> str:
            if not (match := re.fullmatch(r"x\[(\d+)\]", element)):
                return element
            name, _, indices = self._free[int(match[1])].partition(".")
            return f"{name}[{indices.replace('.', ',')}]" if indices else name

        return True, rename

    def chain_method(self, asked: str) -> str:
        if re.search("STAN_THREADS=true", self._bridged.model_info(), re.I):
            return asked
        if asked in ("parallel", "sharded"):
            raise ValueError(
                f"chain_method={asked!r} needs a BridgeStan model that was built with "
                "make_args=['STAN_THREADS=true']."
            )
        return "sequential" if asked == "auto" else asked

    def data(self) -> Data:
        """A variable counts as observed if the program gives it a distribution."""
        pattern = r"(\w+)\s*(?:\[[^;~]*?\])?\s*~|_lu?p[dm]f\s*\(\s*(\w+)"
        outcomes = {a or b for a, b in re.findall(pattern, self._code or "")}
        groups: tuple[Arrays, Arrays] = {}, {}
        for name, value in self._data.items():
            with contextlib.suppress(ValueError):  # tuples may be ragged
                if (array := np.array(value)).dtype.kind in "if":
                    groups[name not in outcomes][name] = array
        return Data(*groups)

    def log_likelihood_fn(self, data: Data) -> Callable[[PyTree], Arrays]:
        return _log_lik

    def _functions(self) -> tuple[Callable, Callable, Callable]:
        """Plain addresses spare the checks that BridgeStan's methods make at each call."""
        library, address, flag = self._bridged.stanlib, ctypes.c_void_p, ctypes.c_bool
        kinds: dict[str, tuple] = {
            "bs_param_constrain": (ctypes.c_int, address, flag, flag, *[address] * 4),
            "bs_rng_construct": (address, ctypes.c_uint, address),
            "bs_rng_destruct": (None, address),
        }
        first, second, third = (
            ctypes.CFUNCTYPE(*kind)((name, library)) for name, kind in kinds.items()
        )
        return first, second, third


def _log_lik(draws: PyTree) -> Arrays:
    if not isinstance(draws, Mapping) or "log_lik" not in draws:
        raise ValueError(
            "The draws hold no log_lik. Compute it in the program's generated quantities."
        )
    return {"log_lik": draws["log_lik"]}


def _columns(names: list[str]) -> dict[str, np.ndarray]:
    """Give each variable's columns, in its declared shape.

    A name such as `a.2:1.3` is `a[2].1[3]`. A complex number has a last axis of 2.
    """
    entries: dict[str, dict[tuple, int]] = {}
    for column, name in enumerate(names):
        parts = re.findall(r"\.(\w+)", name)
        index = tuple(int({"real": 1, "imag": 2}.get(x, x)) - 1 for x in parts)
        entries.setdefault(_variable(name), {})[index] = column
    found = {}
    for name, places in entries.items():
        found[name] = np.zeros(
            [1 + max(axis) for axis in zip(*places, strict=True)], int
        )
        for index, column in places.items():
            found[name][index] = column
    return found


def _variable(name: str) -> str:
    return ".".join([re.split("[.:]", name)[0], *re.findall(r":(\d+)", name)])
