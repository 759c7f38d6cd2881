"""Sample a Stan program, and write the draws as CmdStan's CSV files."""

import argparse
import signal
import sys
import warnings
from pathlib import Path
from typing import NoReturn

import jax

from . import SamplingWarning, __version__, from_stan, sample
from .results._cmdstan import check_folder

_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: list[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        return _run(options)
    except KeyboardInterrupt:
        print("automala: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, MemoryError, ModuleNotFoundError) as error:
        cause = _one_line(str(error)).replace("ask to overwrite", "pass --overwrite")
        print(f"automala: {cause}", file=sys.stderr)
        return _BAD_INPUT


def _run(options: argparse.Namespace) -> int:
    model = from_stan(options.model, options.data)
    check_folder(options.output, options.overwrite)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)  # the summary lists them
        result = sample(
            jax.random.key(options.seed),
            model,
            num_samples=options.draws,
            num_chains=options.chains,
            num_warmup=options.warmup,
            target_ess=options.target_ess,
            progress=options.progress,
            checkpoint=options.checkpoint,
        )
    # A Ctrl-C that comes just too late must not cost the draws.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        files = result.to_cmdstan_csv(options.output, overwrite=options.overwrite)
    finally:
        signal.signal(signal.SIGINT, handler)
    print(
        str(result).replace(
            "result.extend() goes on", "A run with --checkpoint goes on"
        )
    )
    print(f"Wrote {len(files)} chain{'s' * (len(files) > 1)} to {options.output}.")
    was_cut = any(text.startswith("Interrupted") for text in result.warnings)
    return _INTERRUPTED if was_cut else 0


def _one_line(message: str) -> str:
    """Leave out the listing of the program that Stan puts in its messages."""
    lines = [line.strip() for line in message.splitlines()]
    is_listing = [not x.strip("-^") or x.partition(":")[0].isdigit() for x in lines]
    return " ".join(
        x for x, skipped in zip(lines, is_listing, strict=True) if not skipped
    )


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"automala: {message}. See automala --help.\n")


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number below 2^32")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "automala", description=__doc__, epilog="Ctrl-C keeps the draws so far."
    )
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL.stan", help="the Stan program")
    add("--data", type=Path, metavar="FILE", help="its data, as JSON or an R dump")
    add(
        "--output",
        type=Path,
        metavar="DIR",
        required=True,
        help="folder for the CSV files",
    )
    add(
        "--seed",
        type=_seed,
        default=0,
        help="the same seed gives the same draws (default 0)",
    )
    add("--chains", type=_count, default=4, help="number of chains (default 4)")
    add("--draws", type=_count, help="draws in each chain (default 1000)")
    add("--warmup", type=_count, help="warm-up steps (default: as needed, up to 1000)")
    add(
        "--target-ess",
        type=float,
        metavar="ESS",
        help="draw until every value has this ESS",
    )
    add(
        "--checkpoint", type=Path, metavar="DIR", help="save here, and resume from here"
    )
    add(
        "--overwrite",
        action="store_true",
        help="replace the chains that are in --output",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress (default: only in a terminal)",
    )
    add("--version", action="version", version=__version__)
    return parser


if __name__ == "__main__":
    sys.exit(main())
