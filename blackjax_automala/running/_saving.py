"""Ties a run to its checkpoint, if it has one: when to save, and how to resume."""

import os
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..storage import _migration, _snapshot
from ..storage._checkpoint import Checkpoint, refusal, saved_settings
from ..storage._snapshot import Snapshot, is_close
from ._store import COLUMNS, Store

if TYPE_CHECKING:
    from ._run import Run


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

    def resume(self, run: "Run", fresh: Snapshot) -> Snapshot:
        """Give the saved snapshot if there is one, and put its draws in the store."""
        if self._directory is None:
            return fresh
        if (saved := self._agreed(lambda: self._read(run.store))) is None:
            return fresh
        arrays, version, columns = saved
        try:
            if version < 3:
                useful = columns[-1][..., COLUMNS.index("num_gradient_evals")]
                count = int(useful.sum(dtype=np.float64))
                begin = partial(run.begin, given=fresh.fingerprint.given)
                snapshot = _migration.upgrade(arrays, fresh, begin, count)
            else:
                snapshot = _snapshot.from_arrays(arrays, run.template(fresh))
        except (KeyError, ValueError) as error:
            raise refusal(self._directory, f"is damaged: {error}") from error
        if cause := _other_cause(run, snapshot, fresh):
            raise refusal(self._directory, f"belongs to a run with another {cause}")
        run.store.columns = columns
        run.store.reserve(max(run.num_samples, snapshot.num_draws), snapshot.num_draws)
        self._saved = snapshot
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


def _other_cause(run: "Run", saved: Snapshot, fresh: Snapshot) -> str | None:
    """Evaluate the model again at the saved points, and name what has changed."""
    given, dispersed, kept = saved.fingerprint
    is_same_start = is_close(given.position, fresh.fingerprint.given.position)
    if run.starts.is_chosen and not is_same_start:
        return (
            "initial_position"
            if run.request.initial_values is None
            else "initial_values"
        )
    for then in (given, dispersed):
        now = run.evaluate(then.position)
        if not (
            is_close(then.logdensity, now.logdensity)
            and is_close(then.gradient, now.gradient)
        ):
            return "model or data"
    latest = run.latest(saved)
    before = np.append(latest.logdensity, given.logdensity)
    if not is_close(
        before, np.append(run.evaluate(latest.position).logdensity, given.logdensity)
    ):
        return "model or data"
    again = run.store.report(dispersed.position[:1], 0, 0)
    pairs = zip(kept, again, run.store.columns, strict=False)
    if not all(
        is_close(a, _snapshot.portable(b.astype(like.dtype))) for a, b, like in pairs
    ):
        return "transform"
    return None
