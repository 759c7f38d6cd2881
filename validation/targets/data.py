"""Pinned, checksummed data files, fetched into the cache named by AUTOMALA_DATA."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import pooch

_SOURCES = {
    "horseshoe": "https://raw.githubusercontent.com/Julia-Tempering/autoMALA-mev/"
    "31a4e74ed2929dfd7217104406d8b94187e73e72/data/",
    "posteriordb": "https://raw.githubusercontent.com/stan-dev/posteriordb/"
    "28f8d3d6e975315f42aa274a8399f21e07a43b30/posterior_database/",
    "example-models": "https://raw.githubusercontent.com/stan-dev/example-models/"
    "2847a61097354785ceda9fba40c7f761d6664491/",
}
_R_PACKAGES = "r-brms=2.23.0 r-lme4 r-nlme r-mass r-jsonlite"
_TIMEOUT_SECONDS = 5
_download_failures: list[str] = []


class Unavailable(Exception):
    """Something optional is missing. The message gives the remedy."""


def fetch(name: str) -> Path:
    """Return a verified file. After one failed download, no other is tried."""
    cache = Path(os.environ.get("AUTOMALA_DATA") or pooch.os_cache("blackjax-automala"))
    path, checksum = cache / name, _checksums()[name]
    if name.startswith("brms/") and not path.is_file():
        _generate(path)
    if name.startswith("python/") and not path.is_file():
        raise Unavailable(
            "The tables of the Python models are written by R, from checkouts of "
            "stan-dev/posteriordb and stan-dev/example-models. Run: micromamba create "
            f"-n brms -c conda-forge {_R_PACKAGES} && micromamba run -n brms Rscript "
            f"validation/targets/export.R posteriordb example-models {path.parent}"
        )
    if path.is_file():
        if pooch.file_hash(str(path)) == checksum:
            return path
        raise Unavailable(
            f"{name} in the data cache has the wrong checksum. Delete it to have it "
            "downloaded again."
        )
    if not _download_failures:
        source, relative = name.split("/", 1)
        try:
            pooch.retrieve(
                _SOURCES[source] + relative,
                checksum,
                fname=path.name,
                path=path.parent,
                downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS),
            )
            return path
        except (OSError, ValueError) as error:
            _download_failures.append(type(error).__name__)
    raise Unavailable(
        f"Data is not cached and could not be downloaded ({_download_failures[0]}). "
        "Connect to the network, or point AUTOMALA_DATA at a filled or writable cache."
    )


def _generate(path: Path) -> None:
    """Have R write all the brms programs, and move the missing ones into the cache."""
    script = Path(__file__).with_name("make.R")
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["Rscript", script, scratch], capture_output=True)
        for written in Path(scratch).iterdir():
            if not (path.parent / written.name).exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(written, path.parent)
    if not path.is_file():
        raise Unavailable(
            "The brms programs are written by R. Run: micromamba create -n brms -c "
            f"conda-forge {_R_PACKAGES} && micromamba run -n brms "
            "nox -s validate -- wide_dev"
        )


def is_listed(ending: str) -> bool:
    return any(name.endswith(ending) for name in _checksums())


def posteriordb_data(name: str) -> dict[str, Any]:
    with zipfile.ZipFile(fetch(f"posteriordb/data/data/{name}.json.zip")) as archive:
        return json.loads(archive.read(f"{name}.json"))


def posteriordb_summary(posterior: str, statistic: str) -> dict[str, Any]:
    folder = "posteriordb/reference_posteriors/summary_statistics"
    path = fetch(f"{folder}/{statistic}/{statistic}/{posterior}.json")
    return json.loads(path.read_text())


def _checksums() -> dict[str, str]:
    lines = Path(__file__).with_name("checksums.txt").read_text().splitlines()
    return {name: checksum for checksum, name in map(str.split, lines)}
