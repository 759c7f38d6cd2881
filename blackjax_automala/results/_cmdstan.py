"""Draws as CmdStan writes them. docs/cmdstan.md tells what each column means here."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._version import __version__

# The release of CmdStan whose format this is. Readers choose their parser by it.
_FORMAT = {"major": 2, "minor": 36, "patch": 0}
_OURS = re.compile(r"chain-\d+(\.csv|_config\.json|_metric\.json)")
_STATISTICS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": None,  # no tree is built
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


class Settings(NamedTuple):
    """What a file says of the run, beside its draws."""

    algorithm: str
    num_warmup: int
    thinning: int
    seconds: tuple[float, float]  # of warm-up and of sampling, for all the chains
    step_sizes: np.ndarray
    variances: np.ndarray  # the diagonal of each chain's inverse mass matrix


def check_folder(folder: Path, overwrite: bool) -> None:
    """Make the folder. Readers take all its CSV files for one run, so none may be there."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"The folder {folder} cannot be written to.")
    present = sorted(path.name for path in folder.iterdir())
    taken = [x for x in present if x.endswith(".csv") or _OURS.fullmatch(x)]
    if taken and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {taken[0]}. Choose another folder, or ask to "
            "overwrite."
        )


def write_chains(
    folder: Path,
    draws: dict[str, np.ndarray],
    statistics: dict[str, np.ndarray],
    settings: Settings,
    overwrite: bool,
) -> list[Path]:
    """No file is replaced until all the new ones are whole."""
    check_folder(folder, overwrite)
    draws = {name: leaf for name, leaf in draws.items() if leaf.size}
    header = ",".join([*_STATISTICS, *_column_names(draws)])
    num_chains, length = statistics["lp"].shape
    written: dict[str, Path] = {}
    try:
        for chain in range(num_chains):
            name, config = f"chain-{chain + 1}", _config(chain, length, settings)
            columns = [
                statistics[x][chain] if x else np.zeros(length)
                for x in _STATISTICS.values()
            ]
            columns += [
                _as_real(leaf[chain]).reshape(length, -1, order="F")
                for leaf in draws.values()
            ]
            metric = {
                "stepsize": float(settings.step_sizes[chain]),
                "metric_type": "diag_e",
                "inv_metric": settings.variances[chain].tolist(),
            }
            rows = np.column_stack(columns).astype(float)
            for file, lines in {
                f"{name}.csv": _lines(
                    config,
                    header,
                    metric,
                    rows,
                    np.divide(settings.seconds, num_chains),
                ),
                f"{name}_config.json": [json.dumps(_for_json(config), indent=2)],
                f"{name}_metric.json": [json.dumps(metric)],
            }.items():
                written[file] = folder / f".{file}.{os.getpid()}.tmp"
                with written[file].open("w", encoding="ascii", newline="\n") as text:
                    text.writelines(f"{line}\n" for line in lines)
        for file, partial in written.items():
            partial.replace(folder / file)
    finally:
        for partial in written.values():
            partial.unlink(missing_ok=True)
    for path in folder.iterdir():  # an earlier run may have had more chains
        if _OURS.fullmatch(path.name) and path.name not in written:
            path.unlink()
    return [folder / file for file in written if file.endswith(".csv")]


def _config(chain: int, length: int, settings: Settings) -> dict[str, Any]:
    """A choice is a `value`, beside the options that go with it."""
    engine = {"value": settings.algorithm, settings.algorithm: {"max_depth": 1}}
    sample = {
        "num_samples": length * settings.thinning,
        "num_warmup": settings.num_warmup,
        "save_warmup": False,
        "thin": settings.thinning,
        "adapt": {"engaged": True},
        "algorithm": {
            "value": "hmc",
            "hmc": {"engine": engine, "metric": "diag_e", "stepsize": 1},
        },
        "num_chains": 1,
    }
    return {
        **{f"stan_version_{part}": number for part, number in _FORMAT.items()},
        "model": "automala_model",
        "method": {"value": "sample", "sample": sample},
        "id": chain + 1,
        "output": {"file": f"chain-{chain + 1}.csv"},
        "automala_version": __version__,
    }


def _for_json(config: dict[str, Any]) -> dict[str, Any]:
    versions = {f"stan_{part}_version": str(number) for part, number in _FORMAT.items()}
    rest = {
        name: value
        for name, value in config.items()
        if not name.startswith(("stan_", "model"))
    }
    return versions | {"model_name": config["model"]} | rest


def _lines(
    config: dict[str, Any],
    header: str,
    metric: dict[str, Any],
    rows: np.ndarray,
    seconds: np.ndarray,
) -> Iterator[str]:
    yield from _comments(config, "# ")
    yield header
    yield "# Adaptation terminated"
    yield f"# Step size = {metric['stepsize']}"
    yield "# Diagonal elements of inverse mass matrix:"
    yield f"# {', '.join(map(str, metric['inv_metric']))}"
    pattern = ",".join(["%.17g"] * rows.shape[1])
    yield from (pattern % tuple(row.tolist()) for row in rows)
    yield "# "
    yield f"#  Elapsed Time: {seconds[0]:.3f} seconds (Warm-up)"
    yield f"#                {seconds[1]:.3f} seconds (Sampling)"
    yield f"#                {seconds.sum():.3f} seconds (Total)"
    yield "# "


def _comments(config: dict[str, Any], indent: str) -> Iterator[str]:
    for name, value in config.items():
        if not isinstance(value, dict):
            yield f"{indent}{name} = {str(value).lower()}"
            continue
        yield (
            f"{indent}{name} = {value['value']}"
            if "value" in value
            else f"{indent}{name}"
        )
        yield from _comments(
            {n: x for n, x in value.items() if n != "value"}, f"{indent}  "
        )


def _column_names(draws: dict[str, np.ndarray]) -> Iterator[str]:
    """Names become Stan identifiers, which no reader takes for an index or a formula."""
    taken = set()
    for name, leaf in draws.items():
        name = re.sub(r"__+$", "_", re.sub(r"[^A-Za-z0-9_]", "_", name))
        name = name if name[0].isalpha() else f"x{name}"
        while name in taken:
            name += "_2"
        taken.add(name)
        for index in np.ndindex(_as_real(leaf[0, 0]).shape[::-1]):
            yield ".".join([name, *(str(i + 1) for i in index[::-1])])


def _as_real(values: np.ndarray) -> np.ndarray:
    return (
        np.stack([values.real, values.imag], -1) if values.dtype.kind == "c" else values
    )
