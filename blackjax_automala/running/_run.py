"""A run in progress, with one method for each of its stages."""

import copy
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from .._arrays import PyTree
from ..adaptation import _warmup
from ..adaptation._probes import Probes
from ..adaptation._schedule import Clock, build_schedule, read_clock
from ..adaptation._warmup import Warmup, for_chains
from ..mcmc._position import FlatState
from ..mcmc._step import Phase
from ..results._convergence import measure
from ..results._names import describe
from ..results._recent_draws import RecentDraws
from ..storage._checkpoint import portable, refusal
from ..storage._snapshot import Fingerprint, Snapshot, Tuned, is_close
from ._block import LocalKernel
from ._evaluation import Evaluator
from ._method import Method
from ._output import Output
from ._pace import Pace
from ._placement import place_chains
from ._problem import Problem
from ._processes import on_first_process
from ._progress import Progress, RoundTable
from ._request import Request
from ._runner import Runner
from ._saving import Saver
from ._starts import find_starts
from ._stopping import Target
from ._store import Reporter, Store

_DEFAULT_NUM_SAMPLES = 1000


class Run:
    """After Ctrl-C, `snapshot` and `store` hold the last whole stretch."""

    snapshot: Snapshot

    def __init__(
        self,
        request: Request,
        problem: Problem,
        method: Method,
        outputs: Sequence[Output] = (),
    ) -> None:
        self.request, self.problem, self.method = request, problem, method
        model, num_chains = problem.model, int(request.num_chains)
        chain_method = model._adapter.chain_method(request.chain_method)
        self.placement = place_chains(chain_method, num_chains, request.mesh)
        # As a method it would tie the run to its saver, and dropped draws would linger.
        self.agreed = partial(on_first_process, self.placement.mesh)
        report = Reporter(
            model, request.transform, request.var_names, problem.layout, problem.words
        )
        self.store = Store(
            report, num_chains, int(request.thinning), method.extras, outputs
        )
        self.target: Target | None = None
        self.num_samples = int(request.num_samples or _DEFAULT_NUM_SAMPLES)
        if request.target_ess is not None:
            most = min(request.max_samples, max(1, self.store.most_draws() / 3))
            self.target = Target(request.target_ess, self.agreed(lambda: int(most)))
            first = self.target.first_check(num_chains)
            self.num_samples = max(first, int(request.num_samples or 0))
        self._reserve(0)

        self.chains = Runner(method.kernel, method.data, self.placement, problem.words)
        self.evaluate = _evaluator(method, self.chains, problem.layout.size)
        self.narrowest = min(problem.layout.dtype, method.density[0].logdensity_dtype)
        self.num_warmup = int(request.num_warmup or method.scheme.default_num_steps)
        self.model_data = model._adapter.data()
        self.problems: list[str] = []
        self.is_x64 = bool(jax.config.read("jax_enable_x64"))
        self.seconds = {"warm-up": 0.0, "sampling": 0.0}
        self._pace = Pace()

    def complete(self) -> None:
        """Start or resume, warm up and draw. Ctrl-C keeps any draws that were made."""
        with self._session():
            with self._timed("warm-up"):
                self._start()
                self._warm_up()
            with self._timed("sampling"):
                self._draw()

    def extended(self, num_samples: int) -> "Run":
        """A run that goes on from this one, and leaves it as it is."""
        run = copy.copy(self)
        run.store, run.target, run.problems = copy.copy(self.store), None, []
        run.snapshot = self.snapshot._replace(
            recent=copy.deepcopy(self.snapshot.recent)
        )
        run.num_samples = int(num_samples)
        run._reserve(self.snapshot.num_draws)
        return run

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        finally:
            self.seconds = self.seconds | {
                stage: self.seconds[stage] + time.monotonic() - began
            }

    @contextmanager
    def _session(self) -> Iterator[None]:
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

    def _start(self) -> None:
        """Disperse the starts, or take up the run that the checkpoint holds."""
        if hasattr(self, "snapshot") and self.request.checkpoint is None:
            return
        problem = self.problem
        given, found, count = self.agreed(
            lambda: find_starts(
                self.evaluate, problem.model, problem.starts, problem.words
            )
        )
        kept = self.store.report(found.position[:1], 0, 0)
        states, warmup = self._begin(found)
        warmup.tallies.num_gradient_evals[:, 0] += count - 1
        fresh = Snapshot(
            fingerprint=Fingerprint(given, found, kept, self.method.signature(found)),
            states=states,
            warmup=warmup,
            tuned=None,
            num_draws=0,
            num_idle=np.zeros(len(found.position), np.int64),
            recent=RecentDraws.empty(
                found.position, ~np.isfinite(given.gradient).all(0)
            ),
        )
        if self.request.checkpoint is not None:
            template = fresh._replace(tuned=self._tuned(warmup))
            if saved := self._saver.resume(template, self._begin, self.store):
                if cause := self.agreed(partial(self._what_differs, saved, given)):
                    problem_text = f"belongs to a run with another {cause}"
                    raise refusal(self.request.checkpoint, problem_text)
                fresh = saved
                self._reserve(saved.num_draws)
        self.snapshot = fresh
        self._saver.save(self.snapshot, self.store)

    def _warm_up(self) -> None:
        """Take blocks of transitions, and learn on the host between them."""
        scheme, total, table = (
            self.method.scheme,
            self.num_warmup,
            RoundTable(self._progress),
        )
        schedule = build_schedule(total, scheme.max_opening_rounds)
        while (warmup := self.snapshot.warmup) is not None:
            self._progress.update("warm-up", int(warmup.step), total)
            longest = scheme.longest_block(self.problem.layout.size)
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
                tuned=self._tuned(warmup) if is_over else None,
            )
            if is_over:
                self._progress.update("warm-up", stop, stop)
            if self.request.show_rounds:
                num_ended = clock.round + (is_over or stop == clock.round_end)
                table.update(_warmup.summarise(warmup), int(num_ended))
            self._saver.save_if_due(self.snapshot, self.store)

    def _draw(self) -> None:
        """Make the draws asked for. With a target, check them and make more."""
        self._draw_stretches("")
        while target := self.target:
            draws = self.store.draws(self.num_samples)
            worst = self.agreed(partial(measure, draws, self.problem.naming))
            remark = f"ESS {worst.bulk_ess:.0f}/{target.ess:g}, R-hat {worst.rhat:.3f}"
            wanted = target.next_check(self.num_samples, worst)
            if wanted == self.num_samples:
                self._progress.update("sampling", wanted, wanted, remark)
                if not target.is_met(worst):
                    self.problems.append(target.shortfall(wanted, worst))
                return
            self.num_samples = wanted
            self._reserve(self.snapshot.num_draws)
            self._draw_stretches(remark)

    def _begin(self, found: FlatState) -> tuple[PyTree, Warmup]:
        warmup = _warmup.start(self.method.scheme, found, 1.0, None)
        learner, found = self.method.scheme.adopt_earlier(warmup.learner, found)
        return self.method.spread(found), warmup._replace(learner=learner)

    def _learn(
        self, warmup: Warmup, states: PyTree, record: Any, clock: Clock
    ) -> tuple[Warmup, PyTree]:
        precision = float(np.finfo(self.narrowest).eps)
        probes = Probes(self.evaluate.in_float64, self.problem.variables, precision)
        with np.errstate(all="ignore"):
            learner, states = self.method.scheme.learn(
                warmup.learner, states, record, clock, probes
            )
        own = self.method.split(record)[0]
        return _warmup.finish_block(warmup, own, clock, learner, probes.spent), states

    def _tuned(self, warmup: Warmup) -> Tuned:
        learner, scheme = warmup.learner, self.method.scheme
        return Tuned(
            tuning=learner.tuning,
            parameters=scheme.parameters(learner),
            info=_warmup.summarise(warmup),
            notes=np.array(scheme.notes(learner), str),
            lacks_gradient=warmup.lacks_gradient,
        )

    def _keep(self, chain: int, first: int, record: Any) -> None:
        self.store.write(self.snapshot.recent, chain, first, *self.method.split(record))

    def _draw_stretches(self, remark: str) -> None:
        thinning, total = int(self.request.thinning), self.num_samples
        block = -(-self.chains.capacity // thinning)
        # Which lane serves a chain depends on the stretches, and rounding on the lane.
        fixed_length = block * self.placement.moves_as_one
        phase = for_chains(Phase(), self.request.num_chains)
        while (now := self.snapshot).num_draws < total:
            assert now.tuned is not None
            self._progress.update("sampling", now.num_draws, total, remark)
            stop = self._pace.begin(now.num_draws, total, fixed_length, thinning, block)
            span = now.num_draws * thinning, stop * thinning
            controls = now.tuned.tuning, phase
            states, idle = self.chains.draw(now.states, controls, *span, self._keep)
            self.snapshot = now._replace(
                states=states, num_draws=stop, num_idle=now.num_idle + idle
            )
            self._pace.end()
            self._progress.update("sampling", stop, total, remark)
            self._saver.save_if_due(self.snapshot, self.store)

    def _reserve(self, num_kept: int) -> None:
        self.store.reserve(max(self.num_samples, num_kept), num_kept)

    def _what_differs(self, saved: Snapshot, start: FlatState) -> str | None:
        """Evaluate the model again at the saved points, and name what has changed."""
        given, dispersed, kept, signature = saved.fingerprint
        if self.problem.starts.is_chosen and not is_close(
            given.position, start.position
        ):
            return self.request.source_of_starts
        for then in (given, dispersed):
            now = self.evaluate(then.position)
            if not (
                is_close(then.logdensity, now.logdensity)
                and is_close(then.gradient, now.gradient)
            ):
                return "model or data"
        latest = self.method.latest(saved.states, saved.tuning)
        pair = latest.logdensity, self.evaluate(latest.position).logdensity
        if not is_close(*(np.append(values, given.logdensity) for values in pair)):
            return "model or data"
        again = self.store.report(dispersed.position[:1], 0, 0)
        triples = zip(kept, again, self.store.columns, strict=False)
        if not all(
            is_close(a, portable(b.astype(like.dtype))) for a, b, like in triples
        ):
            return "transform"
        current = self.method.signature(dispersed)
        return None if current is None or is_close(signature, current) else "reference"

    def _settings(self) -> dict[str, Any]:
        """What must be the same for a checkpoint to belong to this run."""
        request = self.request
        return {
            "rng_key": self.problem.words,
            "algorithm": request.algorithm,
            "num_chains": int(request.num_chains),
            "num_warmup": self.num_warmup,
            "thinning": int(request.thinning),
            "start_per_chain": bool(request.start_per_chain),
            "vectorized": self.placement.is_vectorised,
            "jax_enable_x64": self.is_x64,
            "position": describe(self.problem.layout.shapes),
            "kept": self.store.description,
            "tempered": False,
            "model_seed": self.problem.seed,
            **self.method.scheme.settings,
        }


def _evaluator(method: Method, chains: Runner, size: int) -> Evaluator:
    """The chains' own program is the slower, but spares compiling the model again."""
    density, data = method.density
    is_compiled_in = (
        isinstance(method.kernel, LocalKernel) and not method.kernel.own_size
    )
    if chains.placement.moves_as_one or not is_compiled_in:
        return Evaluator(density, data)
    zeros = np.zeros((1, size), density.layout.dtype)
    blank = FlatState(zeros, np.zeros(1, density.logdensity_dtype), zeros)
    phase = Phase(
        opening_steps=np.int32(1), num_unadjusted=np.int32(2**30), is_probe=np.True_
    )
    controls = method.scheme.start(blank, 1.0, None).tuning, for_chains(phase, 1)
    return Evaluator(density, data, partial(chains.probe, blank, controls))
