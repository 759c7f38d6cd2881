"""Compiled programs on disk, so that each is compiled once for each machine.

An entry holds machine code and no array of the user's. Loading one runs that code, so the
folder must be the user's own. Whatever goes wrong, the program is compiled anew.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib

MAX_BYTES = 2**28
_SUFFIX = ".program"
_DIGEST_SIZE = 32


def load(description: str) -> Any:
    """Give the compiled program, or None."""
    from jax.experimental.serialize_executable import deserialize_and_load

    # Damaged or foreign bytes surface as many kinds of error, in pickle and in XLA.
    with contextlib.suppress(Exception):
        if (path := _path(description)) is None or not _is_private(path):
            return None
        content = path.read_bytes()
        checksum, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        if checksum != hashlib.sha256(path.name.encode() + payload).digest():
            return None
        code, inputs, outputs = pickle.loads(payload)
        compiled = deserialize_and_load(
            code, inputs, outputs, execution_devices=[_device()]
        )
        with contextlib.suppress(OSError):
            path.touch()
        return compiled
    return None


def store(description: str, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        if (path := _path(description)) is None:
            return
        payload = pickle.dumps(serialize(compiled))
        descriptor, partial = tempfile.mkstemp(f"{_SUFFIX}.tmp", dir=path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(
                    hashlib.sha256(path.name.encode() + payload).digest() + payload
                )
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        _evict(path.parent)


def folder() -> Path | None:
    """None if the cache is off."""
    if chosen := os.environ.get("AUTOMALA_CACHE"):
        return None if chosen.lower() in ("off", "0") else Path(chosen).expanduser()
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform)
    own = os.environ.get(
        "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    )
    return (
        Path(own or usual or "~/.cache").expanduser() / "blackjax-automala" / "programs"
    )


def _path(description: str) -> Path | None:
    device = _device()
    if (
        (place := folder()) is None
        or device.platform != "cpu"
        or jax.process_count() > 1
    ):
        return None
    place.mkdir(0o700, parents=True, exist_ok=True)
    if not _is_private(place):
        return None
    settings = sorted((name, str(value)) for name, value in jax.config.values.items())
    parts = description, _build(), settings, os.environ.get("XLA_FLAGS"), device.id
    return place / (hashlib.sha256(repr(parts).encode()).hexdigest() + _SUFFIX)


def _device() -> Any:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]
    )


def _is_private(path: Path) -> bool:
    """Windows keeps a user's own folders private by other means."""
    status = path.stat()
    return sys.platform == "win32" or (
        status.st_uid == os.geteuid() and not status.st_mode & 0o022
    )


@cache
def _build() -> tuple:
    """The code that is compiled, the compiler, and the processor that it compiles for."""
    from numpy._core._multiarray_umath import __cpu_features__

    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    processor = [platform.machine(), sorted(__cpu_features__.items())]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = "model name", "flags", "Features", "CPU part"
        processor += sorted({line for line in lines if line.startswith(wanted)})
    versions = jax.__version__, jaxlib.__version__, sys.version, sys.platform
    return source.hexdigest(), versions, processor


def _evict(place: Path) -> None:
    """Remove the entries used longest ago, and what a killed process left half written."""
    total = 0
    entries = [(path.stat(), path) for path in place.glob(f"*{_SUFFIX}*")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        is_abandoned = path.suffix == ".tmp" and status.st_mtime < time.time() - 3600
        if total > MAX_BYTES or is_abandoned:
            path.unlink(missing_ok=True)
