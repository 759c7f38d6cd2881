"""A run on disk. The format is described in docs/checkpoints.md.

Draws go into files that are written once. `state.npz` counts them and is replaced
atomically, so a kill at any moment leaves the previous checkpoint whole.
"""

import contextlib
import hashlib
import json
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._files import write_atomically
from ._disk import LOCK_NAME, lock, make_directory
from ._migration import migrate_segment, migrate_state
from ._trees import Arrays, portable

FORMAT = "blackjax-automala checkpoint"
VERSION = 7
_STATE = "state.npz"
# What a killed process may have left half written. Release 0.4 used the first name.
_PARTIAL = re.compile(r"writing\.tmp|\.(state|draws-\d+)\.npz\..*\.tmp")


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
        self._segments, self._digest, self._growth = range(0), "", 1
        self.num_draws = 0
        self._abandoned: set[str] = set()
        if self.directory.exists() and not self.directory.is_dir():
            raise self.error("is a file, but a checkpoint is a directory")
        try:
            make_directory(self.directory)
            self.close = lock(self.directory)
        except BlockingIOError:
            raise self.error("is in use by another run") from None
        except OSError as error:
            raise self.error(f"cannot be made: {error.strerror}") from error

    def error(self, problem: str) -> CheckpointError:
        return refusal(self.directory, problem)

    def load(
        self, allocate: Callable[[int], Arrays]
    ) -> tuple[Arrays, Arrays, int] | None:
        """Give the state, the columns and their length, or None if nothing is saved.

        Saved columns that `allocate` does not give are skipped. Any others get NaN.
        """
        names = {path.name for path in self.directory.iterdir()} - {LOCK_NAME}
        self._abandoned = set(filter(_PARTIAL.fullmatch, names))
        names -= self._abandoned
        if not names:
            return None
        if _STATE not in names:
            raise self.error(f"is not empty and has no {_STATE}")
        state = self._read(_STATE)
        header = self._parse_header(state)
        columns = allocate(max(header["num_draws"], 0))
        self._segments = range(header["first_segment"], header["num_segments"])
        for index in self._segments:
            self._load_segment(_segment_name(index), header, columns)
        if (self._digest, self.num_draws) != (header["digest"], header["num_draws"]):
            raise self.error("is damaged: its draws are not those of its state")
        try:
            if header["version"] < 5:
                state = migrate_state(state, header["version"], columns)
            self._growth = int(state["growth"])
        except KeyError as error:
            raise self.error(f"is damaged: {_STATE} lacks {error}") from error
        return state, columns, self.num_draws

    def save(
        self, state: Arrays, columns: Arrays, num_draws: int, growth: int = 1
    ) -> None:
        """Write the draws made since the last save, then the state.

        If the run has been thinned since, all draws are written, and then replace the old.
        """
        segments, digest, first = self._segments, self._digest, self.num_draws
        replaced = range(0)
        if growth != self._growth:
            replaced, digest, first = segments, "", 0
            segments = range(segments.stop, segments.stop)
        if num_draws > first:
            segment = {
                name: portable(rows[:, first:num_draws])
                for name, rows in columns.items()
            }
            self._write(_segment_name(segments.stop), segment)
            segments = range(segments.start, segments.stop + 1)
            digest = _extend_digest(digest, segment)
        header = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self._settings,
            "first_segment": segments.start,
            "num_segments": segments.stop,
            "num_draws": num_draws,
            "digest": digest,
            "state_digest": _extend_digest("", state),
        }
        self._write(_STATE, {"header": np.array(json.dumps(header)), **state})
        self._segments = segments
        self._digest = digest
        self._growth = growth
        self.num_draws = num_draws
        self._remove([*map(_segment_name, replaced), *self._abandoned])
        self._abandoned = set()

    def supersede(self) -> None:
        """Have the next save replace the draws, as after a change of thinning."""
        self._growth = 0

    def discard(self) -> None:
        """Remove what has been saved, so that a run can begin again."""
        self._remove([_STATE, *map(_segment_name, self._segments)])

    def _remove(self, names: list[str]) -> None:
        for name in names:
            with contextlib.suppress(OSError):
                (self.directory / name).unlink()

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
            header.setdefault("first_segment", 0)
            for name in ("first_segment", "num_segments", "num_draws"):
                header[name] = int(header[name])
            header["digest"] = str(header["digest"])
        except CheckpointError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise self.error(f"is damaged: {_STATE} has no valid header") from error
        return header

    def _load_segment(self, name: str, header: dict[str, Any], columns: Arrays) -> None:
        segment = self._read(name)
        self._digest = _extend_digest(self._digest, segment)
        try:
            # A checkpoint that was begun in an earlier format keeps its first files.
            if "column0" in segment:
                is_tempered = header["settings"].get("tempered", False)
                segment = migrate_segment(segment, is_tempered)
            count = segment["draws.0"].shape[1]
            for key, column in columns.items():
                room = column[:, self.num_draws : self.num_draws + count]
                if key in segment:
                    room[...] = segment[key][:, : room.shape[1]]
                else:
                    room[...] = np.nan if room.dtype.kind == "f" else 0
        except (KeyError, IndexError, ValueError) as error:
            raise self.error(f"is damaged: {name} holds other arrays") from error
        self.num_draws += count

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
        write_atomically({self.directory / name: lambda file: np.savez(file, **arrays)})  # type: ignore[arg-type]


def _segment_name(index: int) -> str:
    return f"draws-{index:06d}.npz"


def _extend_digest(digest: str, arrays: Arrays) -> str:
    hasher = hashlib.sha256(digest.encode())
    for name, array in sorted(arrays.items()):
        hasher.update(f"{name}{array.dtype.str}{array.shape}".encode())
        hasher.update(array.tobytes())
    return hasher.hexdigest()
