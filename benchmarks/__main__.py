"""Measure speed and memory against peers. Use an otherwise idle machine."""

import argparse
import importlib
import os
import platform
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from blackjax_automala import SamplingWarning

from .timing import Row

# The module of each, which is imported only if it is run. Most need the validation suite.
BENCHMARKS = {
    "own_scan": "transitions",
    "through_sample": "transitions",
    "per_gradient": "transitions",
    "useful_share": "transitions",
    "first_call": "first_call",
    "bambi_refit": "many_fits",
    "later_calls": "many_fits",
    "own_warmup": "own_warmup",
    "many_data_sets": "own_warmup",
    "pooled_chains": "pooled",
    "stan_call": "stan_call",
    "two_cores": "cores",
    "refit": "refit",
    "own_parts": "own_parts",
    "growth": "growth",
    "more_subjects": "growth",
    "more_regions": "growth",
    "gpu": "accelerator",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        help=f"any of: {', '.join(BENCHMARKS)}; 'quick' shortens gpu",
    )
    parser.add_argument(
        "--publish",
        type=_checkout,
        metavar="CHECKOUT",
        help="write the tables into that checkout's docs",
    )
    options = parser.parse_args()
    is_quick = "quick" in options.names
    names = [name for name in options.names if name != "quick"]
    names = names or (["gpu"] if is_quick else list(BENCHMARKS))
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"Unknown benchmark {sorted(unknown)}.")
    jax.config.update("jax_enable_x64", True)
    os.environ["AUTOMALA_CACHE"] = "off"  # a benchmark that uses one makes its own
    warnings.simplefilter("ignore", SamplingWarning)
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}")
    tables = {}  # kept together, since one block of a page may join several
    for name in names:
        benchmark = getattr(
            importlib.import_module(f"benchmarks.{BENCHMARKS[name]}"), name
        )
        print(f"\n{name}: {benchmark.__doc__}", flush=True)
        if not (
            rows := benchmark(is_quick)
            if name == "gpu"
            else _unless_unavailable(benchmark)
        ):
            continue
        print(f"{'':54}{'ours':>9}{'peer':>9}{'ratio':>9}")
        for case, *figures, note in rows:
            cells = "".join(
                f"{figure:9.3g}".replace("nan", "   ") for figure in figures
            )
            print(f"{case:54}{cells}  {note}".rstrip(), flush=True)
        if options.publish:
            from validation import publish

            tables[name] = _table(rows)
            publish.publish(tables, options.publish)


def _checkout(text: str) -> Path:
    from validation.publish import checkout

    return checkout(text)


def _unless_unavailable(benchmark: Callable[[], list[Row]]) -> list[Row]:
    from validation.targets.data import Unavailable

    try:
        return benchmark()
    except Unavailable as error:
        print(f"Skipped. {error}")
        return []


def _table(rows: list[Row]) -> dict[str, list]:
    width = len(Row._fields) - (not any(row.note for row in rows))
    lines = [
        [case, *(None if np.isnan(x) else float(x) for x in figures), note][:width]
        for case, *figures, note in rows
    ]
    return {"columns": list(Row._fields[:width]), "rows": lines}


if __name__ == "__main__":
    main()
