"""Digests that tell whether something stored was made by the code that now reads it."""

import contextlib
import hashlib
import platform
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
import jaxlib

from .. import _jax_private
from .._version import __version__

_MODELLING_LIBRARIES = ("bambi", "funsor", "numpy", "numpyro", "pymc", "pytensor")


@cache
def release() -> str:
    """The version, and a digest of the source, which changes between versions too."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return f"{__version__}+{source.hexdigest()[:32]}"


@cache
def compiler() -> str:
    """The code that is compiled, the compiler, and the processor that it compiles for."""
    processor: list = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = "model name", "flags", "Features", "CPU part"
        processor += sorted({line for line in lines if line.startswith(wanted)})
    try:
        processor += _jax_private.cpu_features()
    except (ImportError, AttributeError):
        processor.append(platform.node())  # so that no other machine shares the code
    versions = jax.__version__, jaxlib.__version__, sys.version, sys.platform
    return digest(release(), versions, platform.machine(), processor)


@cache
def tracer() -> str:
    """All that decides which computation and data a model is traced to."""
    versions = {}
    for name in _MODELLING_LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return digest(compiler(), versions)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
