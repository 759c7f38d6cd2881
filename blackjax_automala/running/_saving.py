"""Ties a run to its checkpoint, if it has one: when to save, and how to resume."""

import os
import time
from collections.abc import Callable
from typing import Any

from .._finding import Finding, Kind
from ..adaptation._move import Move
from ..storage import _snapshot
from ..storage._checkpoint import Checkpoint, refusal
from ..storage._snapshot import Snapshot

# Saves are at least a second apart, and take at most a tenth of the time. As a run ages
# they grow rarer, down to one a minute.
_LEAST_PAUSE, _PAUSE_PER_SAVING_TIME, _PAUSE_PER_AGE, _LONG_PAUSE = 1, 10, 0.05, 60


class Saver:
    """Only the first of several processes touches the disk, and it tells the others."""

    def __init__(
        self,
        directory: str | os.PathLike | None,
        settings: dict[str, Any],
        move: Move,
        on_first_process: Callable,
    ) -> None:
        self._directory, self._move = directory, move
        self._on_first_process = on_first_process
        self._checkpoint: Checkpoint | None = None
        self._saved_progress: tuple | None = None
        self._began = self._next_save = time.monotonic()
        self.failure: Finding | None = None  # of the last save

        def lock() -> None:
            assert directory is not None
            self._checkpoint = Checkpoint(directory, settings)

        if directory is not None:
            on_first_process(lock)

    def close(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.close()

    def resume(
        self, fresh: Snapshot, begin: Callable, allocate: Callable
    ) -> Snapshot | None:
        """Give the saved snapshot, if there is one.

        `begin` starts a warm-up from given states, and `allocate` gives empty columns.
        """
        assert self._directory is not None
        saved = self._on_first_process(lambda: self._checkpoint.load(allocate))  # type: ignore[union-attr]
        if saved is None:
            return None
        arrays, columns, num_draws = saved
        try:
            snapshot = _snapshot.from_arrays(arrays, fresh, self._move, begin)
        except (KeyError, TypeError, ValueError) as error:
            raise refusal(self._directory, f"is damaged: {error}") from error
        snapshot = snapshot._replace(columns=columns, num_draws=num_draws)
        self._saved_progress = snapshot.progress
        return snapshot

    def save_first(self, snapshot: Snapshot) -> None:
        """A checkpoint that cannot be written is refused while no work is at stake."""

        def save() -> None:
            self.save(snapshot)
            if self._checkpoint is not None and self.failure is not None:
                raise self._checkpoint.error(f"cannot be written: {self._error}")

        self._on_first_process(save)

    def discard(self) -> None:
        """Remove what has been saved, and save no more."""
        if self._checkpoint is not None:
            self._checkpoint.discard()
            self.close()
        self._checkpoint = None

    def supersede(self) -> None:
        """The next save replaces all the draws."""
        if self._checkpoint is not None:
            self._checkpoint.supersede()
        self._saved_progress = None

    def save_if_due(self, snapshot: Snapshot) -> None:
        if time.monotonic() >= self._next_save:
            self.save(snapshot)

    def save(self, snapshot: Snapshot) -> None:
        """A failure leaves the last save whole, and the run goes on."""
        if self._checkpoint is None or snapshot.progress == self._saved_progress:
            return
        before, arrays = time.monotonic(), _snapshot.to_arrays(snapshot, self._move)
        try:
            self._checkpoint.save(
                arrays, snapshot.columns, snapshot.num_draws, snapshot.growth
            )
            self._saved_progress, self.failure = snapshot.progress, None
        except OSError as error:
            self._error = error.strerror or str(error)
            self.failure = Finding(
                Kind.OTHER,
                f"The checkpoint {self._directory} could not be saved: {self._error}. It "
                f"holds {self._checkpoint.num_draws} draws a chain, and this result holds "
                "them all.",
            )
        after = time.monotonic()
        self._next_save = after + max(
            _LEAST_PAUSE,
            _PAUSE_PER_SAVING_TIME * (after - before),
            min(_LONG_PAUSE, _PAUSE_PER_AGE * (after - self._began)),
        )
