"""A run on disk. The format is described in docs/checkpoints.md.

Draws go into files that are written once. `state.npz` counts them and is replaced
atomically, so a kill at any moment leaves the previous checkpoint whole.
"""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ._disk import LOCK_NAME, lock, make_directory, sync_directory, sync_file

Arrays = dict[str, np.ndarray]
FORMAT = "blackjax-automala checkpoint"
VERSION = 4
_STATE = "state.npz"
_PARTIAL = "writing.tmp"


class CheckpointError(ValueError):
    """A checkpoint is damaged, in use, or belongs to another run. It is left as is."""


def refusal(directory: str | os.PathLike, problem: str) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {directory} {problem}. It has not been changed. To start a new "
        "run, choose another directory."
    )


def saved_settings(directory: str | os.PathLike) -> dict[str, Any] | None:
    """Look without a lock. What cannot be read is left for `Checkpoint.load` to refuse."""
    try:
        with np.load(Path(directory, _STATE)) as state:
            return dict(json.loads(str(state["header"]))["settings"])
    except Exception:
        return None


class Checkpoint:
    """A directory, locked until `close`."""

    def __init__(self, directory: str | os.PathLike, settings: dict[str, Any]) -> None:
        self.directory = Path(directory)
        self._settings = json.loads(json.dumps(settings))
        self._num_segments, self._digest = 0, ""
        self.num_draws = 0
        if self.directory.exists() and not self.directory.is_dir():
            raise self.error("is a file, but a checkpoint is a directory")
        make_directory(self.directory)
        try:
            self._descriptor: int | None = lock(self.directory)
        except BlockingIOError:
            raise self.error("is in use by another run") from None

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def error(self, problem: str) -> CheckpointError:
        return refusal(self.directory, problem)

    def load(self, like: list[np.ndarray]) -> tuple[Arrays, int, list] | None:
        """Give the state, its format version and the draws, or None if there are none."""
        names = {path.name for path in self.directory.iterdir()} - {_PARTIAL, LOCK_NAME}
        if not names:
            return None
        if _STATE not in names:
            raise self.error(f"is not empty and has no {_STATE}")
        state = self._read(_STATE)
        header = self._parse_header(state)
        length = max(header["num_draws"], 0)
        columns = [np.empty((len(x), length, *x.shape[2:]), x.dtype) for x in like]
        for index in range(header["num_segments"]):
            self._load_segment(self._read(_segment_name(index)), columns)
        if (self._digest, self.num_draws) != (header["digest"], header["num_draws"]):
            raise self.error("is damaged: its draws are not those of its state")
        return state, header["version"], columns

    def save(self, state: Arrays, columns: list[np.ndarray], num_draws: int) -> None:
        """Write the draws made since the last save, then the state."""
        num_segments, digest = self._num_segments, self._digest
        if num_draws > self.num_draws:
            segment = {
                f"column{index}": portable(column[:, self.num_draws : num_draws])
                for index, column in enumerate(columns)
            }
            self._write(_segment_name(num_segments), segment)
            num_segments, digest = num_segments + 1, _extend_digest(digest, segment)
        header = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self._settings,
            "num_segments": num_segments,
            "num_draws": num_draws,
            "digest": digest,
            "state_digest": _extend_digest("", state),
        }
        self._write(_STATE, {"header": np.array(json.dumps(header)), **state})
        self._num_segments, self._digest, self.num_draws = (
            num_segments,
            digest,
            num_draws,
        )

    def _parse_header(self, state: Arrays) -> dict[str, Any]:
        try:
            header = json.loads(str(state.pop("header")))
            if header["format"] != FORMAT:
                raise self.error("was not written by blackjax_automala")
            if header["version"] not in range(1, VERSION + 1):
                raise self.error(
                    f"has format version {header['version']}, and this release reads "
                    f"up to {VERSION}; upgrade blackjax-automala"
                )
            if header["state_digest"] != _extend_digest("", state):
                raise self.error(f"is damaged: {_STATE} fails its checksum")
            # Older formats lack the later settings. They take any, but never tempering.
            settings = self._settings | {"tempered": False} | header["settings"]
            for name, value in self._settings.items():
                if (saved := settings[name]) != value:
                    raise self.error(f"was made with {name}={saved!r}, not {value!r}")
            for name in ("num_segments", "num_draws"):
                header[name] = int(header[name])
            header["digest"] = str(header["digest"])
        except CheckpointError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise self.error(f"is damaged: {_STATE} has no valid header") from error
        return header

    def _load_segment(self, segment: Arrays, columns: list[np.ndarray]) -> None:
        try:
            for index, column in enumerate(columns):
                rows = segment[f"column{index}"]
                room = column[:, self.num_draws : self.num_draws + rows.shape[1]]
                room[...] = rows[:, : room.shape[1]]
        except (KeyError, IndexError, ValueError) as error:
            name = _segment_name(self._num_segments)
            raise self.error(f"is damaged: {name} holds other arrays") from error
        self._digest = _extend_digest(self._digest, segment)
        self._num_segments += 1
        self.num_draws += rows.shape[1]

    def _read(self, name: str) -> Arrays:
        try:
            with zipfile.ZipFile(self.directory / name) as archive:
                return {
                    member.removesuffix(".npy"): np.lib.format.read_array(
                        archive.open(member), allow_pickle=False
                    )
                    for member in archive.namelist()
                    # Under NumPy before 2.2, formats 1 and 2 saved this keyword too.
                    if member != "allow_pickle.npy"
                }
        # Damaged bytes surface as many kinds of error in zipfile and NumPy.
        except Exception as error:
            raise self.error(f"is damaged: cannot read {name} ({error})") from error

    def _write(self, name: str, arrays: Arrays) -> None:
        partial = self.directory / _PARTIAL
        with partial.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            sync_file(file.fileno())
        partial.replace(self.directory / name)
        sync_directory(self.directory)


def _segment_name(index: int) -> str:
    return f"draws-{index:06d}.npz"


def portable(array: np.ndarray) -> np.ndarray:
    """Widen bfloat16 and its kin, which the .npy format cannot name."""
    return array if array.dtype.kind in "biufcU" else array.astype(np.float32)


def _extend_digest(digest: str, arrays: Arrays) -> str:
    hasher = hashlib.sha256(digest.encode())
    for name, array in sorted(arrays.items()):
        hasher.update(f"{name}{array.dtype.str}{array.shape}".encode())
        hasher.update(array.tobytes())
    return hasher.hexdigest()
