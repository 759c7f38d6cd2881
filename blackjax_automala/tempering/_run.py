"""A run whose chains are ladders."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..adaptation import _warmup
from ..adaptation._schedule import Clock
from ..adaptation._step import Phase, Record
from ..adaptation._warmup import Warmup, for_chains
from ..mcmc._differentiation import forward_mode
from ..mcmc._position import FlatState
from ..mcmc._tracing import trace_density
from ..models._model import Prior
from ..running._chains import Chains
from ..running._request import Request
from ..running._run import Run
from ..storage._checkpoint import refusal
from ..storage._snapshot import Snapshot, is_close
from . import _evidence
from ._ladder import MAX_RUNGS, LadderKernel, Moves, Rungs, Scan, Trace
from ._learning import Memory, first_replicas
from ._legs import legs_of
from ._reference import host_sampler
from ._result import LegInfo, TemperedResult

_LEAST_ROUND_TRIPS = 20
# From the reference alone, where the fitted Gaussian supplies the rest.
_LEAST_FAR_TRIPS = 4
_MAX_DISCORD = 5.0


class TemperedRun(Run):
    def __init__(
        self, request: Request, scheme: Any, prior: Prior | None, name: str
    ) -> None:
        self._prior, self._name = prior, name
        super().__init__(request, scheme)

    def start(self) -> None:
        super().start()
        snapshot = self.snapshot
        tuning = (snapshot.tuned or snapshot.warmup.learner).tuning  # type: ignore[union-attr]
        if self.request.checkpoint is not None and self._prior is not None:
            now = self._probe(snapshot.fingerprint.dispersed.position)[1]
            if not is_close(tuning.fingerprint[0], now):
                raise refusal(
                    self.request.checkpoint, "belongs to a run with another reference"
                )

    def evaluate(self, positions: np.ndarray) -> FlatState:
        return self._probe(positions)[0]

    def begin(self, states: FlatState, given: FlatState) -> tuple[Rungs, Warmup]:
        ratios = self._probe(states.position)[1]
        if np.isposinf(ratios).any():
            is_outside = np.isposinf(ratios) & np.isposinf(
                self._probe(given.position)[1]
            )
            if is_outside.any():
                raise ValueError(
                    f"The {self._name} has no density at the start of chain "
                    f"{np.argmax(is_outside)}. It must cover the whole target."
                )
        warmup = _warmup.start(self.scheme, states, 1.0, None)
        warmup.learner.tuning.fingerprint[0] = ratios
        return _on_every_rung(states), warmup

    def latest(self, snapshot: Snapshot) -> FlatState:
        tuning = (snapshot.tuned or snapshot.warmup.learner).tuning  # type: ignore[union-attr]
        return jax.tree.map(lambda rows: rows[:, tuning.top[0]], snapshot.states.states)

    def template(self, fresh: Snapshot) -> Snapshot:
        assert fresh.warmup is not None
        memory = Memory(Moves(0, 0, 0), np.zeros(0), Record(0, 0, 0))
        learner = fresh.warmup.learner._replace(memory=memory)
        return (
            super()
            .template(fresh)
            ._replace(warmup=fresh.warmup._replace(learner=learner))
        )

    def finish(self, fields: dict[str, Any]) -> TemperedResult:
        assert self.snapshot.tuned is not None
        ladder, lp = self.snapshot.tuned.tuning, fields["sample_stats"]["lp"]
        trace = self.store.extras(lp.shape[1])
        legs = legs_of(ladder, trace.log_ratios)
        narrowest = min(self.layout.dtype, self.density.logdensity_dtype)
        rounding = 8 * np.finfo(narrowest).eps * (np.abs(lp).mean() + self.layout.size)
        evidence = _evidence.estimate(legs, rounding)
        trips = np.sum(trace.round_trips[:, -1] - trace.round_trips[:, 0], axis=0)
        names = self._name, "fitted Gaussian"
        with np.errstate(all="ignore"):
            infos = [
                LegInfo(name, leg.betas, leg.rejection_rates(), int(count), value)
                for name, leg, count, value in zip(names, legs, trips, evidence.of_legs)  # noqa: B905
            ]
        problems = list(_problems(infos, evidence))
        value, error = evidence[:2]
        if evidence.discord > _MAX_DISCORD:
            error = max(error, np.ptp(evidence.of_legs))
        if reason := self.model._adapter.missing_constants:
            problems.append(f"log_evidence is withheld: {reason}")
            value = error = np.nan
            infos = [info._replace(log_evidence=np.nan) for info in infos]
        else:
            problems += self.model._adapter.evidence_warnings()
        fields["warnings"] += tuple(problems)
        return TemperedResult(
            **fields,
            log_evidence=float(value),
            log_evidence_error=float(error),
            legs=tuple(infos),
            replicas=trace.replicas[..., : ladder.count[0]],
        )

    def _extras(self) -> Trace:
        return Trace(
            jax.ShapeDtypeStruct((MAX_RUNGS + 1,), jax.numpy.result_type(float)),
            jax.ShapeDtypeStruct((MAX_RUNGS,), np.uint8),
            jax.ShapeDtypeStruct((2,), np.int32),
        )

    def _chains(self) -> Chains:
        density, draw = None, None
        data: list = []
        if (prior := self._prior) is not None:
            draw = host_sampler(prior, self.layout)
            logdensity_fn = prior.logdensity_fn
            if self.request.forward_mode_differentiation:
                logdensity_fn = forward_mode(logdensity_fn)
            try:
                density, data = trace_density(logdensity_fn, self.starts.example)
            except (TypeError, ValueError, KeyError, IndexError) as error:
                raise ValueError(
                    f"The {self._name}'s logdensity_fn does not take a position: {error}"
                ) from error
        kernel = LadderKernel(self.scheme.recipe, self.density, density, draw)
        return Chains(kernel, [self.data, data], self.placement, self.words)

    def _phase(self) -> Phase:
        return for_chains(Phase(), 1)

    def _learn(
        self, warmup: Warmup, states: Rungs, record: Any, clock: Clock
    ) -> tuple[Warmup, Any]:
        def learn(learner: Any, rungs: Any, _: Any, clock: Clock) -> tuple:
            return self.scheme.learn(learner, rungs, record, clock)

        with np.errstate(all="ignore"):
            return _warmup.finish_block(learn, warmup, states, record.target, clock)

    def _keep(self, chain: int, first: int, record: Scan) -> None:
        self.store.write(
            self.snapshot.witness, chain, first, record.target, record.trace
        )

    def _probe(self, positions: np.ndarray) -> tuple[FlatState, np.ndarray]:
        """Evaluate on a ladder of one rung. Also give the log ratios to the reference."""
        zeros = np.zeros(len(positions), self.density.logdensity_dtype)
        blank = FlatState(positions, zeros, np.zeros_like(positions))
        ladder = self.scheme.start(blank, 1.0, None).tuning
        ladder.betas[0, 0], ladder.count[0], ladder.top[0] = 1, 1, 0
        controls = ladder, for_chains(Phase(is_probe=np.True_), 1)
        rungs, scan = self.chains.take_block(_on_every_rung(blank), controls, None, 1)
        states = jax.tree.map(lambda rows: rows[:, 0], rungs.states)
        return states, scan.trace.log_ratios[:, 0, 0]


def _on_every_rung(states: FlatState) -> Rungs:
    count = len(states.position)
    return Rungs(
        jax.tree.map(lambda rows: np.repeat(rows[:, None], MAX_RUNGS, axis=1), states),
        first_replicas(count),
        np.zeros((count, MAX_RUNGS), np.int32),
        np.zeros((count, 2), np.int32),
        np.zeros(count, np.int32),
    )


def _problems(legs: list[LegInfo], evidence: _evidence.Evidence) -> Iterator[str]:
    first, total = legs[0], sum(leg.round_trips for leg in legs)
    if total < _LEAST_ROUND_TRIPS or first.round_trips < _LEAST_FAR_TRIPS:
        yield (
            f"Too few round trips: {total}, of which {first.round_trips} came from the "
            f"{first.reference}, across a barrier of {first.rejection_rates.sum():.1f}. "
            "Modes may be missing or wrongly weighted, and the evidence off by more than "
            "its error. Raise num_warmup and num_samples or thinning, or give a reference "
            "that is closer to the target."
        )
    if evidence.discord > _MAX_DISCORD:
        yield (
            f"The log evidence is {first.log_evidence:.3f} from the {first.reference}, but "
            f"{legs[1].log_evidence:.3f} from the fitted Gaussian. Check that the "
            "reference's density is normalised and fits its draws, or raise num_warmup."
        )
