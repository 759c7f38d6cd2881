"""Checks of moments against exact values, posteriordb's references and NUTS."""

import numpy as np

from ..cells import Cell, cell
from ..measurements.chains import NUM_BATCHES
from ..metrics.errors import z_limit, z_scores
from ..targets import Reference, build_target
from ..targets.posteriordb import POSTERIORS
from ._base import (
    SKIPPED,
    Cells,
    Experiment,
    Findings,
    Profile,
    Result,
    Results,
    Table,
    Verdict,
    check,
)

_HARD: dict[str, list] = {
    "Neal's funnel, x1": ["funnel", 2, 2.0],
    "eight schools, log tau": ["eight_schools"],
}
# Standard errors from autocovariances are themselves estimates, so their limits are
# those of a Student t.
_DEGREES = 50


def reference_of(target: list) -> Reference:
    reference = build_target(target).reference
    assert reference is not None
    return reference


def errors_against(result: Result, reference: Reference) -> np.ndarray:
    """Standardised errors with the axes (moment, chain, ...)."""
    pairs = (
        ("mean", reference.mean, reference.mean_error),
        ("square", reference.square, reference.square_error),
    )
    return np.array(
        [
            z_scores(result[m], result[f"{m}_error"], exact, error)
            for m, exact, error in pairs
        ]
    )


def _posterior_cell(profile: Profile, name: str, sampler: str) -> Cell:
    """One-step samplers are thinned, to reach an ESS like that of the others."""
    is_one_step = sampler.startswith("automala") or ":" in sampler
    return cell(
        "by_length",
        target=["posterior", name],
        sampler=sampler,
        chains=profile.pick(2, 8, 20),
        draws=profile.pick(2000, 4000, 20_000),
        thinning=(64 if name == "gp_pois_regr" else 16) if is_one_step else 1,
    )


def _hard_cells(profile: Profile) -> Cells:
    samplers = (
        [profile.user_sampler] if profile.user_sampler else ["automala", "autohmc"]
    )
    gradients = profile.pick(4_000_000, 10_000_000, 100_000_000)
    # With its change of variables, autoHMC is far more precise from a twentieth as many.
    return {
        (name, sampler): cell(
            "by_budget",
            target=target,
            sampler=sampler,
            chains=4,
            gradients=gradients // (20 if sampler == "autohmc" else 1),
        )
        for name, target in _HARD.items()
        for sampler in [*samplers, "nuts"]
    }


def _hard(results: Results) -> Findings:
    rows, worst = [], {}
    for (name, sampler), r in results.items():
        exact = Reference(*(np.ravel(v)[0] for v in reference_of(_HARD[name])[:2]))
        z = errors_against(r, exact)
        worst[name, sampler] = np.abs(z).max()
        for chain, (mean, square) in enumerate(
            zip(r["mean"], r["square"], strict=True)
        ):
            moments = [mean, exact.mean, z[0, chain], square, exact.square, z[1, chain]]
            rows.append([name, sampler, chain, *moments])
    tested = [key for key in results if key[1] != "nuts"]
    limit = z_limit(
        sum(2 * len(results[key]["mean"]) for key in tested), NUM_BATCHES - 1
    )
    verdicts = [
        check(
            f"{sampler} has the exact moments in every chain: {name}",
            worst[name, sampler] < limit,
            f"largest error {worst[name, sampler]:.1f} standard errors, limit {limit:.1f}; "
            f"NUTS {worst[name, 'nuts']:.1f}",
        )
        for name, sampler in tested
    ]
    columns = ["target", "sampler", "chain", "mean", "exact mean", "z of mean"]
    columns += ["mean square", "exact square", "z of square"]
    return Findings(verdicts, [Table("Moments of each chain", columns, rows)])


def _posterior_cells(profile: Profile) -> Cells:
    user = profile.user_sampler
    return {
        (name, sampler): _posterior_cell(profile, name, sampler)
        for name in POSTERIORS
        for sampler in [*([user] if user else ["autohmc", "automala_dense"]), "nuts"]
    }


def largest_difference(result: Result, other: Result) -> float:
    """Compare the moments pooled over chains, in standard errors."""

    def pooled(r: Result, moment: str) -> tuple[np.ndarray, np.ndarray]:
        errors = r[f"{moment}_error"]
        return r[moment].mean(axis=0), np.linalg.norm(errors, axis=0) / len(errors)

    z = [z_scores(*pooled(result, m), *pooled(other, m)) for m in ("mean", "square")]
    return float(np.abs(z).max())


def _is_reliable(nuts: Result) -> bool:
    return bool(nuts["rhat"] < 1.01 and nuts["divergences"].sum() == 0)


def _posterior_limit(results: list[Result]) -> float:
    return z_limit(
        sum(2 * r["mean"].size + 2 * r["mean"][0].size for r in results), _DEGREES
    )


def _posteriors(results: Results) -> Findings:
    limit = _posterior_limit([r for key, r in results.items() if key[1] != "nuts"])
    rows: list[list] = []
    for (name, sampler), r in results.items():
        worst = np.abs(errors_against(r, reference_of(["posterior", name]))).max()
        nuts = results[name, "nuts"]
        is_compared = sampler != "nuts" and _is_reliable(nuts)
        versus = largest_difference(r, nuts) if is_compared else None
        rows.append([name, sampler, worst, versus, r["rhat"], r["bulk_ess"].min()])

    verdicts = []
    for sampler in dict.fromkeys(key[1] for key in results if key[1] != "nuts"):
        for column, statement in (
            (2, "matches posteriordb's references in every chain"),
            (3, "agrees with NUTS where that has no divergence and R-hat < 1.01"),
        ):
            z = [
                row[column]
                for row in rows
                if row[1] == sampler and row[column] is not None
            ]
            statement = f"{sampler} {statement}"
            if not z:
                verdicts.append(
                    Verdict(statement, SKIPPED, "NUTS was nowhere reliable")
                )
                continue
            evidence = (
                f"{len(z)} posteriors; largest error {max(z):.1f}, limit {limit:.1f}"
            )
            verdicts.append(check(statement, max(z) < limit, evidence))
    columns = [
        "posterior",
        "sampler",
        "from reference",
        "from NUTS",
        "R-hat",
        "least ESS",
    ]
    title = "Largest error of a mean or mean square, in standard errors"
    return Findings(verdicts, [Table(title, columns, rows)])


EXPERIMENTS = [
    Experiment(
        "exact_moments", "check", "Moments where NUTS is biased", _hard_cells, _hard
    ),
    Experiment(
        "references", "check", "posteriordb's moments", _posterior_cells, _posteriors
    ),
]
