"""The output of a tempered run: its legs, its round trips and the evidence."""

from collections.abc import Iterator
from types import MappingProxyType

import jax
import numpy as np

from .._finding import Finding, Kind
from ..running._output import Arrays, Block, Outcome, Output, Report
from . import _evidence
from ._ladder import MAX_RUNGS
from ._legs import legs_of
from ._result import LegInfo

_LEAST_ROUND_TRIPS = 20
# From the reference alone, where the fitted mixture supplies the rest.
_LEAST_FAR_TRIPS = 4
_MAX_DISCORD = 5.0
# A log density is taken to be off by this many roundings.
_NUM_ROUNDINGS = 8


class LadderOutput(Output):
    name = "ladder"
    defaults = MappingProxyType(
        {
            "log_evidence": np.nan,
            "log_evidence_error": np.nan,
            "legs": (),
            "replicas": np.zeros((0, 0, 0), np.uint8),
        }
    )

    def __init__(self, reference: str, remarks: Report) -> None:
        """`reference` names the first leg's, and `remarks` tell how it was chosen."""
        self._reference = reference
        self._remarks = remarks

    def columns(self) -> dict[str, jax.ShapeDtypeStruct]:
        number = jax.numpy.result_type(float)
        return {
            "log_ratios": jax.ShapeDtypeStruct((MAX_RUNGS + 1,), number),
            "replicas": jax.ShapeDtypeStruct((MAX_RUNGS,), np.uint8),
            "round_trips": jax.ShapeDtypeStruct((2,), np.int32),
        }

    def observe(self, block: Block) -> Arrays:
        return block.details._asdict()

    def finish(self, outcome: Outcome, columns: Arrays) -> Report:
        target, ladder = outcome.target, outcome.tuning
        adapter, legs = target.model._adapter, legs_of(ladder, columns["log_ratios"])
        magnitude = np.abs(outcome.statistics["logdensity"]).mean() + target.layout.size
        rounding = _NUM_ROUNDINGS * np.finfo(target.narrowest).eps * magnitude
        evidence = _evidence.estimate(legs, rounding)
        counts = columns["round_trips"]
        trips = np.sum(counts[:, -1] - counts[:, 0], axis=0)
        ends = self._reference, "fitted Gaussian"
        rows = zip(ends, legs, trips, evidence.of_legs, strict=False)
        with np.errstate(all="ignore"):
            infos = [
                LegInfo(end, leg.betas, leg.rejection_rates(), int(count), value)
                for end, leg, count, value in rows
            ]
        findings = list(_problems(infos, evidence, float(ladder.log_mass_found[0])))
        value, error = evidence.estimate, evidence.error
        if adapter.missing_constants:
            caveats = [f"log_evidence is withheld: {adapter.missing_constants}."]
            value = error = np.nan
            infos = [info._replace(log_evidence=np.nan) for info in infos]
        else:
            caveats = adapter.evidence_warnings()
        findings += [Finding(Kind.EVIDENCE, text) for text in caveats]
        fields = {
            "log_evidence": float(value),
            "log_evidence_error": float(error),
            "legs": tuple(infos),
            "replicas": columns["replicas"][..., : ladder.count[0]],
        }
        return Report(fields, (*findings, *self._remarks.warnings), self._remarks.notes)


def _problems(
    legs: list[LegInfo], evidence: _evidence.Evidence, log_mass_found: float
) -> Iterator[Finding]:
    first, total = legs[0], sum(leg.round_trips for leg in legs)
    if total < _LEAST_ROUND_TRIPS or first.round_trips < _LEAST_FAR_TRIPS:
        yield Finding(
            Kind.TEMPERING,
            f"Too few round trips: {total}, of which {first.round_trips} came from the "
            f"{first.reference}, across a barrier of {first.rejection_rates.sum():.1f}. "
            "Modes may be missing or wrongly weighted, and the evidence off by more than "
            "its error.",
            "Raise {num_warmup} and {num_samples} or {thinning}, or give a reference "
            "that is closer to the target.",
        )
    if evidence.discord > _MAX_DISCORD:
        yield Finding(
            Kind.TEMPERING,
            f"The log evidence is {first.log_evidence:.3f} from the {first.reference}, but "
            f"{legs[1].log_evidence:.3f} from the fitted Gaussian.",
            "Check that the reference's density is normalised and fits its draws, or "
            "raise {num_warmup}.",
        )
    # Those masses come from few draws each, but are seldom too high by this much.
    if log_mass_found > evidence.estimate + 3 * evidence.error + 0.5:
        yield Finding(
            Kind.TEMPERING,
            f"The modes that warm-up found have a log mass of {log_mass_found:.2f}, "
            "which is above the log evidence, so the draws miss some. Use "
            "fit_gaussian=True.",
        )
