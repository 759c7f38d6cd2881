"""A run in progress, with one method for each of its stages."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from ..adaptation import _warmup
from ..adaptation._schedule import Clock, build_schedule, read_clock
from ..adaptation._step import Phase, Record
from ..adaptation._warmup import Scheme, Warmup, for_chains
from ..mcmc._arrays import PyTree
from ..mcmc._differentiation import forward_mode
from ..mcmc._position import FlatState
from ..mcmc._tracing import trace_density
from ..results._names import Naming, describe
from ..results._result import SampleResult
from ..results._warnings import extremes
from ..results._witness import Witness
from ..storage._snapshot import Fingerprint, Snapshot, Tuned
from . import _noise
from ._block import LocalKernel
from ._chains import Chains
from ._pace import Pace
from ._placement import place_chains
from ._processes import on_first_process
from ._progress import Progress, RoundTable
from ._request import Request
from ._saving import Saver, model_seed
from ._starts import find_starts, read_starts
from ._stopping import Target
from ._store import Reporter, Store

_DEFAULT_NUM_SAMPLES = 1000


class Run:
    """After Ctrl-C, `snapshot` and `store` hold the last whole stretch."""

    snapshot: Snapshot

    def __init__(self, request: Request, scheme: Scheme) -> None:
        self.request, self.scheme = request, scheme
        self.words, num_chains = (
            _noise.key_words(request.rng_key),
            int(request.num_chains),
        )
        self._model_seed = model_seed(request.checkpoint, self.words)
        self.model = model = request.model._adapter.for_run(
            request.model, self._model_seed
        )
        self.starts = read_starts(
            model,
            request.initial_position,
            request.initial_values,
            num_chains,
            request.start_per_chain,
        )
        method = model._adapter.chain_method(request.chain_method)
        self.placement = place_chains(method, num_chains, request.mesh)
        # As a method it would tie the run to its saver, and dropped draws would linger.
        self.agreed = partial(on_first_process, self.placement.mesh)
        self.layout = self.starts.layout
        report = Reporter(model, request.transform, self.layout, self.words)
        self.store = Store(report, num_chains, int(request.thinning), self._extras())
        self.target: Target | None = None
        self.num_samples = int(request.num_samples or _DEFAULT_NUM_SAMPLES)
        if request.target_ess is not None:
            most = min(request.max_samples, max(1, self.store.most_draws() / 3))
            self.target = Target(request.target_ess, self.agreed(lambda: int(most)))
            first = self.target.first_check(num_chains)
            self.num_samples = max(first, int(request.num_samples or 0))
        self._reserve(0)

        logdensity_fn = model.logdensity_fn
        if request.forward_mode_differentiation:
            logdensity_fn = forward_mode(logdensity_fn)
        self.density, self.data = trace_density(logdensity_fn, self.starts.example)
        self.chains = self._chains()
        self.num_warmup = int(request.num_warmup or scheme.default_num_steps)
        self.naming = Naming(
            self.layout, *model._adapter.naming(), model._adapter.unchecked
        )
        self.model_data = model._adapter.data()
        self.problems: list[str] = []
        self.is_x64 = bool(jax.config.read("jax_enable_x64"))
        self._pace = Pace()

    @contextmanager
    def session(self) -> Iterator[None]:
        """Hold the threads, the progress line and the checkpoint, and save at the end."""
        request = self.request
        with ExitStack() as stack:
            self._progress = Progress(request.progress, request.num_chains)
            stack.callback(self._progress.close)
            self._saver = Saver(request.checkpoint, self._settings(), self.agreed)
            stack.callback(self._saver.close)
            stack.enter_context(self.chains.threads())
            try:
                yield
            except KeyboardInterrupt:
                count = self.snapshot.num_draws if hasattr(self, "snapshot") else 0
                if not count:
                    raise
                self.problems.append(
                    f"Interrupted after {count} of {self.num_samples} draws. "
                    "result.extend() goes on from there."
                )
            finally:
                if hasattr(self, "snapshot"):
                    self._saver.save(self.snapshot, self.store)

    def start(self) -> None:
        """Disperse the starts, or take up the run that the checkpoint holds."""
        if hasattr(self, "snapshot") and self.request.checkpoint is None:
            return
        given, found, count = find_starts(
            self.evaluate, self.model, self.starts, self.layout, self.words
        )
        kept = self.store.report(found.position[:1], 0, 0)
        states, warmup = self.begin(found, given)
        warmup.tallies.num_gradient_evals[:, 0] += count - 1
        witness = Witness.empty(
            found.position, ~np.isfinite(given.gradient).all(axis=0)
        )
        idle = np.zeros(len(found.position), np.int64)
        fresh = Snapshot(
            Fingerprint(given, found, kept), states, warmup, None, 0, idle, witness
        )
        self.snapshot = self._saver.resume(self, fresh)
        self._saver.save(self.snapshot, self.store)

    def warm_up(self) -> None:
        """Take blocks of transitions, and learn on the host between them."""
        scheme, total, table = self.scheme, self.num_warmup, RoundTable(self._progress)
        schedule = build_schedule(total, scheme.max_opening_rounds)
        while (warmup := self.snapshot.warmup) is not None:
            self._progress.update("warm-up", int(warmup.step), total)
            longest = scheme.longest_block(self.layout.size)
            clock = read_clock(schedule, warmup.step, longest)
            controls = warmup.learner.tuning, scheme.phase(warmup.learner, clock)
            first, stop = int(clock.block_start), int(clock.block_end)
            states, record = self.chains.take_block(
                self.snapshot.states, controls, first, stop - first
            )
            warmup, states = self.agreed(
                partial(self._learn, warmup, states, record, clock)
            )
            is_over = stop == total or scheme.is_finished(warmup.learner)
            self.snapshot = self.snapshot._replace(
                states=states,
                warmup=None if is_over else warmup,
                tuned=self.tuned(warmup) if is_over else None,
            )
            if is_over:
                self._progress.update("warm-up", stop, stop)
            if self.request.show_rounds:
                num_ended = clock.round + (is_over or stop == clock.round_end)
                table.update(_warmup.summarise(warmup), int(num_ended))
            self._saver.save_if_due(self.snapshot, self.store)

    def draw(self) -> None:
        """Make the draws asked for. With a target, check them and make more."""
        self._draw_stretches("")
        while target := self.target:
            draws = self.store.draws(self.num_samples)
            worst = self.agreed(partial(extremes, draws, self.naming))
            remark = f"ESS {worst.ess:.0f}/{target.ess:g}, R-hat {worst.rhat:.3f}"
            wanted = target.next_check(self.num_samples, worst)
            if wanted == self.num_samples:
                self._progress.update("sampling", wanted, wanted, remark)
                if not target.is_met(worst):
                    self.problems.append(target.shortfall(wanted, worst))
                return
            self.num_samples = wanted
            self._reserve(self.snapshot.num_draws)
            self._draw_stretches(remark)

    def extended(self, num_samples: int) -> "Run":
        """A run that goes on from this one, and leaves it as it is."""
        run = copy.copy(self)
        run.store, run.target, run.problems = copy.copy(self.store), None, []
        run.snapshot = self.snapshot._replace(
            witness=copy.deepcopy(self.snapshot.witness)
        )
        run.num_samples = int(num_samples)
        run._reserve(self.snapshot.num_draws)
        return run

    def evaluate(self, positions: np.ndarray) -> FlatState:
        """A transition with no momentum stays in place, and evaluates the density there."""
        zeros = np.zeros(len(positions), self.density.logdensity_dtype)
        blank = FlatState(positions, zeros, np.zeros_like(positions))
        tuning = self.scheme.start(blank, 1.0, None).tuning
        phase = for_chains(
            Phase(np.int32(1), np.int32(1), is_probe=np.True_), len(positions)
        )
        states, record = self.chains.take_block(blank, (tuning, phase), None, 1)
        is_finite = record.statistics.rejection_reason[:, 0] == 0
        return states._replace(
            logdensity=np.where(is_finite, states.logdensity, -np.inf)
        )

    def tuned(self, warmup: Warmup) -> Tuned:
        learner = warmup.learner
        return Tuned(
            learner.tuning,
            self.scheme.parameters(learner),
            _warmup.summarise(warmup),
            np.array(self.scheme.notes(learner), str),
            warmup.lacks_gradient,
        )

    def template(self, fresh: Snapshot) -> Snapshot:
        """A snapshot with every part that a saved one may have."""
        assert fresh.warmup is not None
        return fresh._replace(tuned=self.tuned(fresh.warmup))

    def latest(self, snapshot: Snapshot) -> FlatState:
        """Each chain's last draw, in the user's coordinates."""
        return snapshot.states.as_given

    def finish(self, fields: dict[str, Any]) -> SampleResult:
        return SampleResult(**fields)

    def _extras(self) -> PyTree:
        """The shapes of what is stored with each draw, beside its statistics."""
        return ()

    def _phase(self) -> Phase:
        return for_chains(Phase(), self.request.num_chains)

    def _chains(self) -> Chains:
        kernel = LocalKernel(self.scheme.recipe, self.density)
        return Chains(kernel, self.data, self.placement, self.words)

    def begin(self, states: FlatState, given: FlatState) -> tuple[PyTree, Warmup]:
        return states, _warmup.start(self.scheme, states, 1.0, None)

    def _learn(
        self, warmup: Warmup, states: PyTree, record: Record, clock: Clock
    ) -> tuple[Warmup, PyTree]:
        with np.errstate(all="ignore"):
            return _warmup.finish_block(
                self.scheme.learn, warmup, states, record, clock
            )

    def _keep(self, chain: int, first: int, record: Any) -> None:
        self.store.write(self.snapshot.witness, chain, first, record)

    def _draw_stretches(self, remark: str) -> None:
        thinning, total = int(self.request.thinning), self.num_samples
        block = -(-self.chains.capacity // thinning)
        # Which lane serves a chain depends on the stretches, and rounding on the lane.
        fixed_length = block * self.placement.moves_as_one
        while (now := self.snapshot).num_draws < total:
            assert now.tuned is not None
            self._progress.update("sampling", now.num_draws, total, remark)
            stop = self._pace.begin(now.num_draws, total, fixed_length, thinning, block)
            span = now.num_draws * thinning, stop * thinning
            controls = now.tuned.tuning, self._phase()
            states, idle = self.chains.draw(now.states, controls, *span, self._keep)
            self.snapshot = now._replace(
                states=states, num_draws=stop, num_idle=now.num_idle + idle
            )
            self._pace.end()
            self._progress.update("sampling", stop, total, remark)
            self._saver.save_if_due(self.snapshot, self.store)

    def _reserve(self, num_kept: int) -> None:
        self.store.reserve(max(self.num_samples, num_kept), num_kept)

    def _settings(self) -> dict[str, Any]:
        """What must be the same for a checkpoint to belong to this run."""
        request = self.request
        return {
            "rng_key": self.words,
            "algorithm": request.algorithm,
            "num_chains": int(request.num_chains),
            "num_warmup": self.num_warmup,
            "thinning": int(request.thinning),
            "start_per_chain": bool(request.start_per_chain),
            "vectorized": self.placement.is_vectorised,
            "jax_enable_x64": self.is_x64,
            "position": describe(self.layout.shapes),
            "kept": self.store.description,
            "tempered": False,
            "model_seed": self._model_seed,
            **self.scheme.settings,
        }
