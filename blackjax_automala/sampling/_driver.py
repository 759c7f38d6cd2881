"""The loop over stretches of a run: advance, report, save."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..adaptation._schedule import build_schedule
from ..mcmc._arrays import LogDensityFn
from ..mcmc._position import AutoMALAState, FlatState, check_finite
from . import _snapshot
from ._checkpoint import Checkpoint
from ._engine import Engine
from ._layout import Layout
from ._progress import Progress, RoundTable
from ._runner import Runner
from ._snapshot import Fingerprint, Snapshot
from ._store import Store

_FIRST_STRETCH = 16
_STRETCH_SECONDS = 0.5
_FIXED_WARMUP_STRETCH = 128


class Job(NamedTuple):
    """The checked arguments of `sample`."""

    rng_key: Array
    logdensity_fn: LogDensityFn
    positions: np.ndarray
    disperses: bool
    engine: Engine
    layout: Layout
    num_warmup: int
    num_samples: int
    thinning: int
    transform: Callable | None
    progress: bool | None
    show_rounds: bool
    checkpoint: str | os.PathLike | None
    settings: dict[str, Any]


class Driver:
    """Runs a job. After Ctrl-C, `snapshot` and `store` hold the last whole stretch."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.store = Store(
            job.engine, job.transform, len(job.positions), job.num_samples
        )
        self.snapshot: Snapshot | None = None
        self._checkpoint: Checkpoint | None = None
        self._saved: Snapshot | None = None
        self._progress = Progress(job.progress, len(job.positions))
        self._began = self._next_save = time.monotonic()

    def continue_from(self, snapshot: Snapshot, store: Store) -> None:
        count = min(snapshot.num_draws, self.job.num_samples)
        for column, earlier in zip(self.store.columns, store.columns, strict=True):
            column[:, :count] = earlier[:, :count]
        self.snapshot = snapshot

    def run(self) -> None:
        job = self.job
        schedule = build_schedule(job.num_warmup, job.engine.scheme.max_opening_rounds)
        self._runner = Runner(
            job.engine,
            job.layout,
            job.logdensity_fn,
            job.rng_key,
            schedule,
            job.thinning,
        )
        with ExitStack() as cleanup:
            cleanup.callback(self._runner.close)
            cleanup.callback(self._progress.close)
            if job.checkpoint is not None:
                settings = job.settings | {"kept": self.store.description}
                self._checkpoint = Checkpoint(job.checkpoint, settings)
                cleanup.callback(self._checkpoint.close)
            self._begin()
            cleanup.callback(self._save)
            self._warm_up()
            self._draw()

    def _begin(self) -> None:
        job, checkpoint = self.job, self._checkpoint
        saved = checkpoint.load(self.store.columns) if checkpoint else None
        shapes = self._runner.compile(job.positions)
        start, warmup = self._runner.begin(job.positions, job.disperses)
        _check_starts(job.engine, start.given)
        kept = self.store.probe(start.dispersed.position[0])
        self._fingerprint = Fingerprint(start.given, start.dispersed, kept)

        if checkpoint is not None and saved is not None:
            snapshot = _snapshot.from_arrays(
                checkpoint, saved, self._fingerprint, shapes
            )
            again = self._runner.begin(snapshot.states.position, False)[0].given
            pairs = np.append(again.logdensity, start.given.logdensity)
            then = np.append(snapshot.states.logdensity, start.given.logdensity)
            if not _snapshot.is_close(then, pairs):
                raise checkpoint.error("belongs to a run with another model or data")
            self.snapshot = self._saved = snapshot
            return
        if self.snapshot is None:
            # The summary counts one gradient for the start; the search for it took more.
            warmup.tallies.num_gradient_evals[:, 0] += start.num_gradient_evals - 1
            none = np.zeros(len(job.positions), np.int64)
            self.snapshot = Snapshot(0, 0, warmup.state, warmup, None, none)
            self._save()

    def _warm_up(self) -> None:
        total = self.job.num_warmup
        table = RoundTable(self._progress)
        # Processes that share a mesh must agree on the stretches.
        pace = _Pace(_FIXED_WARMUP_STRETCH if self.job.layout.mesh else None)
        while (now := self._current()).warmup is not None:
            self._progress.update("warm-up", now.num_warmup_steps, total)
            stop = min(total, pace.next_stop(now.num_warmup_steps))
            warmup, tuned = self._runner.warm_up(now.warmup, now.num_warmup_steps, stop)
            self.snapshot = now._replace(
                num_warmup_steps=stop,
                states=warmup.state,
                warmup=warmup if stop < total else None,
                tuned=tuned,
            )
            self._progress.update("warm-up", stop, total)
            if self.job.show_rounds:
                table.update(tuned.info, stop)
            self._save_if_due()

    def _draw(self) -> None:
        job = self.job
        # Which lane serves a chain depends on the stretches, and rounding on the lane.
        is_fixed = job.layout.is_vectorised or job.layout.mesh is not None
        pace = _Pace(job.engine.capacity if is_fixed else None)
        while (now := self._current()).num_draws < job.num_samples:
            assert now.tuned is not None
            self._progress.update("sampling", now.num_draws, job.num_samples)
            stop = min(job.num_samples, pace.next_stop(now.num_draws))
            states, spent = self._runner.draw(
                now.states, now.tuned, now.num_draws, stop, self.store.write
            )
            self.snapshot = now._replace(
                num_draws=stop, states=states, num_evaluated=now.num_evaluated + spent
            )
            self._progress.update("sampling", stop, job.num_samples)
            self._save_if_due()

    def _current(self) -> Snapshot:
        assert self.snapshot is not None
        return self.snapshot

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._next_save:
            self._save()

    def _save(self) -> None:
        """Save at most once a second, less often in long runs or on slow disks."""
        snapshot = self._current()
        if self._checkpoint is None or snapshot is self._saved:
            return
        before = time.monotonic()
        arrays = _snapshot.to_arrays(snapshot, self._fingerprint)
        self._checkpoint.save(arrays, self.store.columns, snapshot.num_draws)
        self._saved, after = snapshot, time.monotonic()
        pause = max(1, 10 * (after - before), min(60, (after - self._began) / 20))
        self._next_save = after + pause


class _Pace:
    """Sizes stretches to last about half a second, unless their length is fixed."""

    def __init__(self, fixed_length: int | None) -> None:
        self._fixed_length, self._length = fixed_length, _FIRST_STRETCH
        self._last_call: float | None = None

    def next_stop(self, done: int) -> int:
        if self._fixed_length is not None:
            return done - done % self._fixed_length + self._fixed_length
        now = time.monotonic()
        if self._last_call is not None:
            growth = min(8, _STRETCH_SECONDS / max(now - self._last_call, 1e-6))
            self._length = max(1, round(self._length * max(growth, 0.5)))
        self._last_call = now
        return done + self._length


def _check_starts(engine: Engine, states: FlatState) -> None:
    is_finite = np.isfinite(states.logdensity) & np.all(
        np.isfinite(states.position) & np.isfinite(states.gradient), axis=1
    )
    if np.all(is_finite):
        return
    chain = int(np.argmin(is_finite))
    position, logdensity, gradient = jax.tree.map(lambda rows: rows[chain], states)
    unflatten = engine.model(lambda _: 0.0).unflatten
    try:
        check_finite(
            AutoMALAState(unflatten(position), logdensity, unflatten(gradient))
        )
    except ValueError as error:
        raise ValueError(f"Chain {chain}: {error}") from None
