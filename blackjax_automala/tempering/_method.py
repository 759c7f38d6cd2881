"""A run whose chains are ladders."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from ..adaptation._warmup import Move
from ..mcmc._position import FlatState
from ..models._model import Prior
from ..results._names import listed
from ..running._evaluation import Evaluator
from ..running._method import Method
from ..running._problem import Problem
from . import _evidence, _swaps
from ._ladder import MAX_RUNGS, Ladder, LadderKernel, Rungs, Trace, first_replicas
from ._learning import LadderMove
from ._legs import legs_of
from ._reference import host_sampler
from ._result import LegInfo, TemperedResult
from ._trust import NUM_DRAWS, stray_coordinates

_LEAST_ROUND_TRIPS = 20
# From the reference alone, where the fitted mixture supplies the rest.
_LEAST_FAR_TRIPS = 4
_MAX_DISCORD = 5.0


def ladder_method(
    problem: Problem,
    recipe: Any,
    reference: Prior | None,
    fit_gaussian: bool,
    is_resumed: bool,
) -> Method:
    """`reference` is the user's. A run that is resumed keeps the reference that it has."""
    prior = reference or problem.model._adapter.prior()
    name = "reference" if reference else "prior"
    density, data = problem.trace(problem.model.logdensity_fn)
    base, draw = None, None
    base_data: list = []
    cautions: tuple[str, ...] = ()
    if prior is not None:
        draw = host_sampler(prior, problem.layout)
        try:
            base, base_data = problem.trace(prior.logdensity_fn)
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise ValueError(
                f"The {name}'s logdensity_fn does not take a position: {error}"
            ) from error
        evaluate = Evaluator(base, base_data)
        _check_cover(Evaluator(density, data), evaluate, problem.starts.positions, name)
        with np.errstate(all="ignore"):
            stray = stray_coordinates(
                draw(np.random.default_rng(problem.words), NUM_DRAWS), evaluate
            )
        if stray.size:
            where = listed(problem.naming.coordinates(stray[:4]))
            text = f"The {name}'s draws do not follow its density in {where}"
            cautions = (
                f"{text}, so the draws and the evidence may be wrong."
                if is_resumed
                else f"{text}, so a wide Gaussian took its place.",
            )
            if not is_resumed:
                base, base_data, draw = None, [], None

    def signature(states: FlatState) -> np.ndarray | None:
        if base is None:
            return None
        with np.errstate(all="ignore"):
            return _swaps.log_ratio(
                states.logdensity, evaluate(states.position).logdensity
            )

    scheme: Move = LadderMove(
        recipe, fit_gaussian, draw, problem.words, problem.starts.positions
    )
    # The model is not at fault if its library draws otherwise than it evaluates.
    is_warned = reference is not None or is_resumed
    remarks = {"warnings" if is_warned else "notes": cautions}
    precision = np.finfo(min(problem.layout.dtype, density.logdensity_dtype)).eps
    return Method(
        scheme=scheme,
        kernel=LadderKernel(recipe, density, base, draw),
        data=[data, base_data],
        density=(density, data),
        extras=Trace(
            jax.ShapeDtypeStruct((MAX_RUNGS + 1,), jax.numpy.result_type(float)),
            jax.ShapeDtypeStruct((MAX_RUNGS,), np.uint8),
            jax.ShapeDtypeStruct((2,), np.int32),
        ),
        split=lambda scan: (scan.target, scan.trace),
        spread=_on_every_rung,
        latest=lambda rungs, ladder: jax.tree.map(
            lambda x: x[:, ladder.top[0]], rungs.states
        ),
        signature=signature,
        finish=partial(
            _finish,
            problem,
            "wide Gaussian" if base is None else name,
            remarks,
            precision,
        ),
    )


def _check_cover(
    target: Evaluator, reference: Evaluator, starts: np.ndarray, name: str
) -> None:
    is_outside = np.isinf(reference(starts).logdensity) & np.isfinite(
        target(starts).logdensity
    )
    if is_outside.any():
        raise ValueError(
            f"The {name} has no density at the start of chain {np.argmax(is_outside)}. It "
            "must cover the whole target."
        )


def _on_every_rung(states: FlatState) -> Rungs:
    count = len(states.position)
    return Rungs(
        states=jax.tree.map(lambda x: np.repeat(x[:, None], MAX_RUNGS, axis=1), states),
        replicas=first_replicas(count),
        origins=np.zeros((count, MAX_RUNGS), np.int32),
        round_trips=np.zeros((count, 2), np.int32),
        parity=np.zeros(count, np.int32),
    )


def _finish(
    problem: Problem,
    name: str,
    remarks: dict[str, tuple],
    precision: float,
    fields: dict[str, Any],
    ladder: Ladder,
    trace: Trace,
) -> TemperedResult:
    adapter, legs = problem.model._adapter, legs_of(ladder, trace.log_ratios)
    magnitude = np.abs(fields["sample_stats"]["lp"]).mean() + problem.layout.size
    evidence = _evidence.estimate(legs, 8 * precision * magnitude)
    trips = np.sum(trace.round_trips[:, -1] - trace.round_trips[:, 0], axis=0)
    rows = zip((name, "fitted Gaussian"), legs, trips, evidence.of_legs, strict=False)
    with np.errstate(all="ignore"):
        infos = [
            LegInfo(end, leg.betas, leg.rejection_rates(), int(count), value)
            for end, leg, count, value in rows
        ]
    problems = list(_problems(infos, evidence, float(ladder.log_mass_found[0])))
    value, error = evidence.estimate, evidence.error
    if adapter.missing_constants:
        problems.append(f"log_evidence is withheld: {adapter.missing_constants}.")
        value = error = np.nan
        infos = [info._replace(log_evidence=np.nan) for info in infos]
    else:
        problems += adapter.evidence_warnings()
    fields["warnings"] += tuple(problems)
    fields |= {kind: fields[kind] + texts for kind, texts in remarks.items()}
    return TemperedResult(
        **fields,
        log_evidence=float(value),
        log_evidence_error=float(error),
        legs=tuple(infos),
        replicas=trace.replicas[..., : ladder.count[0]],
    )


def _problems(
    legs: list[LegInfo], evidence: _evidence.Evidence, log_mass_found: float
) -> Iterator[str]:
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
    # Those masses come from few draws each, but are seldom too high by this much.
    if log_mass_found > evidence.estimate + 3 * evidence.error + 0.5:
        yield (
            f"The modes that warm-up found have a log mass of {log_mass_found:.2f}, "
            "which is above the log evidence, so the draws miss some. Use "
            "fit_gaussian=True."
        )
