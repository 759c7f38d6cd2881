"""Measure speed and memory against peers. Use an otherwise idle machine."""

import argparse
import os
import platform
import warnings

import jax

from blackjax_automala import SamplingWarning
from validation.targets.data import Unavailable

from . import (
    compiling,
    first_call,
    growth,
    hard_geometry,
    own_parts,
    refit,
    stan_call,
    stan_gradient,
    transitions,
)

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        transitions.own_scan,
        transitions.through_sample,
        transitions.per_gradient,
        transitions.useful_share,
        hard_geometry.hard_geometry,
        first_call.first_call,
        stan_call.stan_call,
        stan_gradient.stan_gradient,
        refit.refit,
        own_parts.own_parts,
        compiling.compilation,
        growth.growth,
    )
}
_OTHER_NAMES = {"cold_call": "first_call"}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or list(BENCHMARKS)
    names = [_OTHER_NAMES.get(name, name) for name in names]
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"Unknown benchmark {sorted(unknown)}.")
    jax.config.update("jax_enable_x64", True)
    os.environ["AUTOMALA_CACHE"] = "off"  # a benchmark that uses one makes its own
    warnings.simplefilter("ignore", SamplingWarning)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}, float64"
    )
    for name in names:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        try:
            rows = BENCHMARKS[name]()
        except Unavailable as error:
            print(f"Skipped. {error}")
            continue
        print(f"{'':54}{'ours':>9}{'peer':>9}{'ratio':>9}")
        for case, *figures, note in rows:
            cells = "".join(
                f"{figure:9.3g}".replace("nan", "   ") for figure in figures
            )
            print(f"{case:54}{cells}  {note}".rstrip(), flush=True)


if __name__ == "__main__":
    main()
