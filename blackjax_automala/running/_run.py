"""A run in progress, with one method for each of its stages."""

import copy
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from .._arrays import PyTree
from .._finding import Finding, Kind
from ..adaptation import _warmup
from ..adaptation._move import Move
from ..adaptation._schedule import build_schedule, read_clock
from ..adaptation._warmup import Warmup
from ..mcmc._phase import Phase
from ..mcmc._position import FlatState
from ..mcmc._step import Record
from ..results._convergence import measure
from ..results._recent_draws import RecentDraws
from ..storage._checkpoint import refusal
from ..storage._snapshot import Snapshot
from . import _fingerprint
from ._checks import Checks
from ._draws import KeptDraws
from ._learning import conclude, learn_from_block
from ._output import Outcome, Output, Report, report_of
from ._pace import Pace
from ._pool import Pool
from ._processes import on_first_process
from ._progress import WARMUP, Progress, RoundTable
from ._request import DEFAULT_NUM_SAMPLES, Request
from ._resuming import settings_of, what_differs
from ._runner import Runner
from ._saving import Saver
from ._signals import raise_if_terminated
from ._starts import find_starts
from ._stopping import SECOND_WARMUP, EssGoal, calls_for_new_tuning, plan_growth
from ._store import STATISTICS, Store, columns_of, first_draws
from ._target import Target


class Run:
    """After Ctrl-C, `snapshot` holds the last whole chunk of draws."""

    snapshot: Snapshot
    error: Exception | None = None  # which ended the last session

    def __init__(
        self, request: Request, target: Target, move: Move, outputs: Sequence[Output]
    ) -> None:
        """The draws and the checks are outputs of every run, and come before `outputs`."""
        self.request = request
        self.target = target
        self.move = move
        self._traits = move.traits(target.layout.size)
        self.draws = KeptDraws(request, target)
        self.checks = Checks(request.var_names is not None, self._traits.crosses_modes)
        self.outputs = [self.draws, self.checks, *outputs]
        self.store = Store(self.outputs, request.num_chains)
        self.findings: list[Finding] = []
        self.seconds = {"warm-up": 0.0, "sampling": 0.0}
        self.has_earlier_draws = False  # which another call has made
        # As a method it would tie the run to its saver, and dropped draws would linger.
        self.on_first_process = partial(on_first_process, target.placement.is_shared)
        self._num_warmup = int(request.num_warmup or self._traits.default_num_steps)
        self._may_go_on = request.leaves_length_open
        self._required_growth = None if request.thinning is None else 1
        self._pace = Pace(request.num_chains / target.placement.num_threads)
        self._checked: tuple[tuple, Report] | None = None

        self._goal: EssGoal | None = None
        self.num_samples = int(request.num_samples or DEFAULT_NUM_SAMPLES)
        if request.target_ess is not None:
            most = min(request.max_samples, max(1, self.store.most_draws() / 3))
            most = self.on_first_process(partial(int, most))
            self._goal = EssGoal(request.target_ess, most)
            first = self._goal.first_check(request.num_chains)
            self.num_samples = max(first, int(request.num_samples or 0))
        self.store.check_room(self.num_samples)

    @property
    def thinning(self) -> int:
        return int(self.request.thinning or 1) * self.snapshot.growth

    @contextmanager
    def session(self) -> Iterator[None]:
        """If there are draws to keep, Ctrl-C or an error only ends the session."""
        self._has_started, self.error = False, None
        try:
            with self._resources():
                yield
        except (KeyboardInterrupt, Exception) as error:
            if not (self._has_started and self.snapshot.num_draws):
                raise
            count, total = self.snapshot.num_draws, self.num_samples
            self.error = error if isinstance(error, Exception) else None
            means = " by an error" if self.error else ""
            cause = f"Interrupted{means} after {count} of {total} draws."
            remedy = "{extend} goes on from there."
            self.findings.append(Finding(Kind.INTERRUPTED, cause, remedy))
        if self._saver.failure is not None:
            self.findings.append(self._saver.failure)

    def start(self) -> None:
        """Disperse the starts, or take up the run that the checkpoint holds."""
        with self._timed("warm-up"):
            is_extended = hasattr(self, "snapshot")
            snapshot = self.snapshot if is_extended else self._fresh_snapshot()
            if self.request.checkpoint is not None:
                snapshot = self._resumed(snapshot)
            # Draws that an earlier call has returned as final are never thinned.
            if not self._may_go_on or not snapshot.num_draws:
                snapshot = snapshot._replace(planned_growth=int(self._may_go_on))
            self.snapshot, self.has_earlier_draws = snapshot, snapshot.num_draws > 0
            self._reserve()
            if not snapshot.num_draws:
                self._saver.save_first(self.snapshot)
            self._has_started = True

    def warm_up(self) -> None:
        """Take blocks of transitions, and learn on the host between them."""
        with self._timed("warm-up"):
            table = RoundTable(self._progress)
            while (warmup := self.snapshot.warmup) is not None:
                self._progress.update(WARMUP, int(warmup.step), self.request.num_warmup)
                self.snapshot = self._after_block(self.snapshot, warmup, table)
                self._saver.save_if_due(self.snapshot)
                raise_if_terminated()

    def draw(self) -> None:
        """Make the draws asked for, and more if a goal or the checks call for them."""
        with self._timed("sampling"):
            self._draw_chunks()
            if self._goal is not None:
                self._draw_until_goal(self._goal)
            self._draw_until_checks_pass()

    def extended(self, num_samples: int) -> "Run":
        """A run that goes on from this one, and leaves it as it is."""
        run = copy.copy(self)
        recent = copy.deepcopy(self.snapshot.recent)
        run.snapshot = self.snapshot._replace(recent=recent)
        run.num_samples = int(num_samples)
        run.findings = []
        run._goal = None
        run._may_go_on = False
        run._required_growth = self.snapshot.growth
        return run

    def discard_checkpoint(self) -> None:
        """Within a session, for a run that another is to replace."""
        self._saver.discard()

    def kept_columns(self) -> dict[str, np.ndarray]:
        """A checkpoint may hold more draws than were asked for."""
        count = min(self.snapshot.num_draws, self.num_samples)
        return first_draws(self.snapshot.columns, count)

    def outcome(self) -> Outcome:
        snapshot, columns = self.snapshot, self.kept_columns()
        assert snapshot.tuned is not None
        return Outcome(
            target=self.target,
            draws=self.draws.tree(columns_of(self.draws.name, columns)),
            statistics=columns_of(STATISTICS, columns),
            bijectors=snapshot.tuning.reparameterization or (),
            tuning=snapshot.tuning,
            latest=self.target.evaluate.in_own_types(
                snapshot.states.in_model_coordinates
            ),
            recent=snapshot.recent,
            lacked_gradient=snapshot.tuned.lacks_gradient,
            unbounded=snapshot.tuned.unbounded,
        )

    def check(self) -> Report:
        """The checks of the draws so far, which are made only once."""
        key = self.snapshot.num_draws, self.snapshot.growth, self.num_samples
        if self._checked is None or self._checked[0] != key:
            self._checked = key, report_of(self.checks, self.outcome(), {})
        return self._checked[1]

    # Starting

    @contextmanager
    def _resources(self) -> Iterator[None]:
        """Hold the threads, the progress line and the checkpoint, and save at the end."""
        request = self.request
        with ExitStack() as stack:
            self._progress = Progress(request.progress, request.num_chains)
            stack.callback(self._progress.close)
            settings = settings_of(request, self.target, self.draws, self._num_warmup)
            self._saver = Saver(
                request.checkpoint,
                settings | self._traits.settings,
                self.move,
                self.on_first_process,
            )
            stack.callback(self._saver.close)
            pool = stack.enter_context(Pool(self.target.placement.num_threads).opened())
            self._runner = Runner(self.move, self.target, request.key_data, pool)
            # A result does not keep the runner's buffers.
            stack.callback(delattr, self, "_runner")
            try:
                yield
                self._saver.save(self.snapshot)
            except BaseException:
                if self._has_started:
                    self._saver.save(self.snapshot)
                raise

    def _fresh_snapshot(self) -> Snapshot:
        target, move = self.target, self.move
        given, found, count = self.on_first_process(
            partial(find_starts, target.evaluate, target.model, target.starts)
        )
        fingerprint = _fingerprint.take_fingerprint(
            target, move, self.draws, given, found
        )
        if self.request.checkpoint is not None:
            fingerprint = _fingerprint.with_digests(
                fingerprint, target, move, self.draws
            )
        states, warmup = self._begin(found)
        warmup.tallies.num_gradient_evals[:, 0] += count - 1
        # The centre of a library's own starts is a point that the user never named.
        is_own = self.request.written_start is not None
        lacks_gradient = ~np.isfinite((given if is_own else found).gradient).all(axis=0)
        return Snapshot(
            fingerprint=fingerprint,
            states=states,
            warmup=warmup,
            tuned=None,
            columns={},
            num_draws=0,
            num_idle=np.zeros(len(found.position), np.int64),
            recent=RecentDraws.empty(found.position, lacks_gradient),
            growth=1,
            planned_growth=0,
        )

    def _begin(self, found: FlatState) -> tuple[PyTree, Warmup]:
        found = FlatState(*(np.asarray(rows, float) for rows in found[:3]))
        learner, states = self.move.start(found)
        return states, _warmup.start(learner, found)

    def _resumed(self, own: Snapshot) -> Snapshot:
        """What the checkpoint holds, unless this run has more. Another run's is refused."""
        saved = self._saver.resume(own, self._begin, self.store.allocate)
        if saved is None:
            return own
        parts = self.request, self.target, self.move, self.draws
        directory = self.request.checkpoint
        assert directory is not None
        if cause := self.on_first_process(partial(what_differs, saved, own, *parts)):
            raise refusal(directory, f"belongs to a run with another {cause}")
        if own.num_draws * own.growth > saved.num_draws * saved.growth:
            return own  # whose last save failed
        if self._required_growth not in (None, saved.growth):
            raise refusal(
                directory,
                f"went on with thinning={saved.growth} to pass its checks. A call that "
                "leaves out thinning resumes it",
            )
        digests = own.fingerprint.digests
        return saved._replace(fingerprint=saved.fingerprint._replace(digests=digests))

    # Warming up

    def _after_block(
        self, now: Snapshot, warmup: Warmup, table: RoundTable
    ) -> Snapshot:
        move, total = self.move, self._num_warmup
        schedule = build_schedule(total, self._traits.max_opening_rounds)
        clock = read_clock(schedule, warmup.step, self._traits.longest_block)
        first, stop = int(clock.block_start), int(clock.block_end)
        controls = warmup.learner.tuning, move.phase(warmup.learner, clock)
        states, record = self._runner.take_block(
            now.states, *controls, first, stop - first
        )
        shown = stop, self.request.num_warmup
        probes = self.target.probes(
            self._progress.counting(self._runner.evaluate, *shown)
        )
        warmup, states, unbounded = self.on_first_process(
            partial(
                learn_from_block,
                move,
                self.target,
                probes,
                warmup,
                states,
                record,
                clock,
            )
        )
        is_over = stop == total or unbounded.size or warmup.learner.is_finished
        if is_over:
            self._progress.update(WARMUP, stop, stop)
        if self.request.show_rounds:
            num_ended = clock.round + bool(is_over or stop == clock.round_end)
            table.update(_warmup.summarise(warmup), int(num_ended))
        return now._replace(
            states=states,
            warmup=None if is_over else warmup,
            tuned=conclude(move, warmup, unbounded) if is_over else None,
        )

    def _warm_up_again(self) -> None:
        """From where the chains are. The first draws are kept until this has ended."""
        now, table = self.snapshot, RoundTable(self._progress)
        assert now.tuned is not None
        latest = now.states.in_model_coordinates
        states, first = self._begin(latest)
        spent = now.columns[f"{STATISTICS}.num_gradient_evals"].sum(axis=1).astype(int)
        spent += now.tuned.info.num_gradient_evals.sum(axis=1)
        first.tallies.num_gradient_evals[:, 0] = spent
        now = now._replace(states=states, warmup=first)
        self._runner.attempt = 1
        while (warmup := now.warmup) is not None:
            raise_if_terminated()
            self._progress.update(WARMUP, int(warmup.step), None)
            now = self._after_block(now, warmup, table)
        assert now.tuned is not None
        self._saver.supersede()
        self.snapshot = now._replace(
            tuned=now.tuned._replace(notes=(*now.tuned.notes, SECOND_WARMUP)),
            num_draws=0,
            num_idle=0 * now.num_idle,
            recent=RecentDraws.empty(
                now.recent.positions[:, 0], np.zeros_like(now.recent.lacks_gradient)
            ),
            growth=1,
            planned_growth=1,
        )
        self._checked = None

    # Drawing

    def _draw_until_goal(self, goal: EssGoal) -> None:
        while True:
            draws, naming = self.outcome().draws, self.target.naming
            worst = self.on_first_process(partial(measure, draws, naming))
            remark = f"ESS {worst.ess:.0f}/{goal.ess:g}, R-hat {worst.rhat:.3f}"
            wanted = goal.next_check(self.num_samples, worst)
            is_improper = self.snapshot.tuned and self.snapshot.tuned.unbounded.size
            if wanted == self.num_samples or is_improper:
                break
            self.num_samples = wanted
            self._reserve()
            self._draw_chunks(remark)
        self._progress.update("sampling", self.num_samples, self.num_samples, remark)
        if not (goal.is_met(worst) or is_improper):
            self.findings.append(goal.shortfall(wanted, worst))

    def _draw_until_checks_pass(self) -> None:
        """Drop every other draw and make as many anew, so that half are always there."""
        while (now := self.snapshot).planned_growth:
            if now.growth < now.planned_growth:
                self.snapshot = now._replace(
                    columns=self.store.halved(now.columns, now.num_draws),
                    num_draws=now.num_draws // 2,
                    growth=2 * now.growth,
                )
                del now
                self._draw_chunks()
                continue
            if self._may_warm_up_again() and self.on_first_process(
                lambda: calls_for_new_tuning(self.check())
            ):
                del now
                self._warm_up_again()
                self._draw_chunks()
                continue
            needed = self.on_first_process(lambda: self.check().growth)
            spent = now.columns[f"{STATISTICS}.num_gradient_evals"].sum(dtype=float)
            has_room = self.on_first_process(
                lambda: self.store.most_draws() > self.num_samples
            )
            planned = plan_growth(now.growth, needed, spent) if has_room else 0
            self.snapshot = now._replace(planned_growth=planned)

    def _may_warm_up_again(self) -> bool:
        is_own_choice = self._traits.may_learn_again and self.request.num_warmup is None
        return is_own_choice and not self._runner.attempt

    def _draw_chunks(self, remark: str = "") -> None:
        thinning, total, tuned = self.thinning, self.num_samples, self.snapshot.tuned
        assert tuned is not None
        self._runner.attempt = int(SECOND_WARMUP in tuned.notes)
        if self.snapshot.growth > 1:
            remark = f"thinning by {thinning} to pass the checks"
        phase = Phase(max_num_steps=np.int32(1)) if tuned.unbounded.size else Phase()
        controls = tuned.tuning, phase.for_chains(self.request.num_chains)
        placement = self.target.placement
        block = -(-self._runner.page_length // thinning)
        # Processes must agree on their chunks. Where those end, vectorised chains idle.
        fixed_length = block * (placement.is_shared or placement.is_vectorised)
        while (now := self.snapshot).num_draws < total:
            raise_if_terminated()
            self._progress.update("sampling", now.num_draws, total, remark)
            stop = self._pace.begin(now.num_draws, total, fixed_length, thinning, block)
            span = range(now.num_draws * thinning, stop * thinning)
            keep = partial(self._keep, now, thinning)
            states, idle = self._runner.draw(now.states, *controls, span, keep)
            self.snapshot = now._replace(
                states=states, num_draws=stop, num_idle=now.num_idle + idle
            )
            self._pace.end()
            self._progress.update("sampling", stop, total, remark)
            self._saver.save_if_due(self.snapshot)

    def _keep(
        self, snapshot: Snapshot, thinning: int, chain: int, first: int, record: Record
    ) -> None:
        with np.errstate(over="ignore"):
            x, g = (a.astype(self.target.layout.dtype, copy=False) for a in record[:2])
        record = record._replace(positions=x, gradients=g)
        snapshot.recent.observe(chain, first, record.positions, record.gradients)
        self.store.write(snapshot.columns, thinning, chain, first, record)

    def _reserve(self) -> None:
        now = self.snapshot
        kept = first_draws(now.columns, now.num_draws)
        columns = self.store.allocate(max(self.num_samples, now.num_draws), kept)
        self.snapshot = now._replace(columns=columns)

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            total = self.seconds[stage] + time.monotonic() - began
            self.seconds = self.seconds | {stage: total}
