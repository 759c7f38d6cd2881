"""The loop over stretches of a run: advance, report, save."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from threadpoolctl import ThreadpoolController

from ..adaptation._schedule import build_schedule
from ..mcmc._arrays import LogDensityFn
from ..mcmc._position import AutoMALAState, FlatState, check_finite
from . import _snapshot
from ._checkpoint import Checkpoint
from ._engine import Engine
from ._layout import Layout
from ._pace import Pace
from ._progress import Progress, RoundTable
from ._runner import Runner
from ._snapshot import Fingerprint, Snapshot
from ._stages import Shapes, Stages
from ._store import Store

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
        self._pace = Pace()
        self._stages: Stages | None = None
        self._libraries: ThreadpoolController | None = None

    def continue_from(self, earlier: "Driver") -> None:
        self.snapshot, self._pace = earlier._current(), earlier._pace
        self._stages, self._libraries = earlier._stages, earlier._libraries
        count = min(self.snapshot.num_draws, self.job.num_samples)
        for new, old in zip(self.store.columns, earlier.store.columns, strict=True):
            new[:, :count] = old[:, :count]

    def run(self) -> None:
        job = self.job
        with ExitStack() as cleanup:
            cleanup.callback(self._progress.close)
            if job.checkpoint is not None:
                settings = job.settings | {"kept": self.store.description}
                self._checkpoint = Checkpoint(job.checkpoint, settings)
                cleanup.callback(self._checkpoint.close)
            self._stages = self._stages or _compile(job)
            self._runner = Runner(self._stages, job.layout)
            cleanup.callback(self._runner.close)
            self._begin(self._stages.shapes)
            cleanup.callback(self._save)
            if job.layout.num_threads > 1:
                # The chains fill the cores, where LAPACK's own threads would only spin.
                self._libraries = self._libraries or ThreadpoolController()
                cleanup.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._warm_up()
            self._draw()

    def _begin(self, shapes: Shapes) -> None:
        job, checkpoint = self.job, self._checkpoint
        saved = checkpoint.load(self.store.columns) if checkpoint else None
        if self.snapshot is not None:
            self.store.probe(job.positions[0])
            return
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
        # The summary counts one gradient for the start; the search for it took more.
        warmup.tallies.num_gradient_evals[:, 0] += start.num_gradient_evals - 1
        none = np.zeros(len(job.positions), np.int64)
        self.snapshot = Snapshot(0, 0, warmup.state, warmup, None, none)
        self._save()

    def _warm_up(self) -> None:
        total = self.job.num_warmup
        table = RoundTable(self._progress)
        # Processes that share a mesh must agree on the stretches.
        fixed_length = _FIXED_WARMUP_STRETCH if self.job.layout.mesh else 0
        while (now := self._current()).warmup is not None:
            self._progress.update("warm-up", now.num_warmup_steps, total)
            stop = self._pace.begin(now.num_warmup_steps, total, fixed_length)
            warmup, tuned = self._runner.warm_up(now.warmup, now.num_warmup_steps, stop)
            self.snapshot = now._replace(
                num_warmup_steps=stop,
                states=warmup.state,
                warmup=warmup if stop < total else None,
                tuned=tuned,
            )
            self._pace.end()
            self._progress.update("warm-up", stop, total)
            if self.job.show_rounds:
                table.update(tuned.info, stop)
            self._save_if_due()

    def _draw(self) -> None:
        job = self.job
        # Which lane serves a chain depends on the stretches, and rounding on the lane.
        is_fixed = job.layout.is_vectorised or job.layout.mesh is not None
        fixed_length = job.engine.capacity * is_fixed
        while (now := self._current()).num_draws < job.num_samples:
            assert now.tuned is not None
            self._progress.update("sampling", now.num_draws, job.num_samples)
            stop = self._pace.begin(
                now.num_draws, job.num_samples, fixed_length, job.thinning
            )
            states, spent = self._runner.draw(
                now.states,
                now.tuned,
                now.num_draws,
                stop,
                job.thinning,
                self.store.write,
            )
            self.snapshot = now._replace(
                num_draws=stop, states=states, num_evaluated=now.num_evaluated + spent
            )
            self._pace.end()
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


def _compile(job: Job) -> Stages:
    schedule = build_schedule(job.num_warmup, job.engine.scheme.max_opening_rounds)
    positions = job.positions[job.layout.groups[0]]
    return Stages(job.engine, job.logdensity_fn, job.rng_key, schedule, positions)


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
