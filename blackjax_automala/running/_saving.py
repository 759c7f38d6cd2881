"""Ties a run to its checkpoint, if it has one: when to save, and how to resume."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..storage import _migration, _snapshot
from ..storage._checkpoint import Checkpoint, refusal, saved_settings
from ..storage._snapshot import Snapshot
from ._store import COLUMNS, Store


def model_seed(directory: str | os.PathLike | None, words: list[int]) -> int | None:
    """For randomness in the model itself. Before format 4, it did not follow the key."""
    saved = None if directory is None else saved_settings(directory)
    if saved is not None and saved.get("model_seed") is None:
        return None
    return int(np.random.SeedSequence(words).generate_state(1)[0] >> 1)


class Saver:
    """Only the first of several processes touches the disk. `agreed` tells the others."""

    def __init__(
        self,
        directory: str | os.PathLike | None,
        settings: dict[str, Any],
        agreed: Callable,
    ) -> None:
        self._directory, self._agreed = directory, agreed
        self._checkpoint: Checkpoint | None = None
        self._saved: Snapshot | None = None
        self._began = self._next_save = time.monotonic()

        def lock() -> None:
            assert directory is not None
            self._checkpoint = Checkpoint(directory, settings)

        if directory is not None:
            agreed(lock)

    def close(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.close()

    def resume(
        self, template: Snapshot, begin: Callable, store: Store
    ) -> Snapshot | None:
        """Give the saved snapshot if there is one, and put its draws in the store.

        `template` is a fresh snapshot with every part that a saved one may have. `begin`
        starts a warm-up from given states.
        """
        if self._directory is None:
            return None
        if (saved := self._agreed(lambda: self._read(store))) is None:
            return None
        arrays, version, columns = saved
        try:
            if version < 3:
                useful = columns[-1][..., COLUMNS.index("num_gradient_evals")]
                fresh, count = (
                    template._replace(tuned=None),
                    int(useful.sum(dtype=float)),
                )
                snapshot = _migration.from_formats_1_and_2(arrays, fresh, begin, count)
            elif version == 3:
                snapshot = _migration.from_format_3(arrays, template, begin)
            else:
                snapshot = _snapshot.from_arrays(arrays, template)
        except (KeyError, ValueError) as error:
            raise refusal(self._directory, f"is damaged: {error}") from error
        store.columns, self._saved = columns, snapshot
        return snapshot

    def save_if_due(self, snapshot: Snapshot, store: Store) -> None:
        if time.monotonic() >= self._next_save:
            self.save(snapshot, store)

    def save(self, snapshot: Snapshot, store: Store) -> None:
        """Save at most once a second, less often in long runs or on slow disks."""
        if self._checkpoint is None or snapshot is self._saved:
            return
        before, arrays = time.monotonic(), _snapshot.to_arrays(snapshot)
        self._checkpoint.save(arrays, store.columns, snapshot.num_draws)
        self._saved, after = snapshot, time.monotonic()
        pause = max(1, 10 * (after - before), min(60, (after - self._began) / 20))
        self._next_save = after + pause

    def _read(self, store: Store) -> tuple | None:
        assert self._checkpoint is not None
        return self._checkpoint.load(store.columns)
