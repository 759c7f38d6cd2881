"""Checks that kernels leave their target invariant, and that the test has power."""

import numpy as np

from ..cells import cell
from ..kernels import BROKEN, BROKEN_ENGINE, CONTROLS, ENGINE, OURS
from ..measurements.kernel import INVARIANCE_TARGETS, TESTS_PER_KERNEL
from ..metrics.errors import FALSE_ALARM_RATE
from ._base import Cells, Experiment, Findings, Profile, Results, Table, check

# The family is every sound kernel and one of the user's, whichever of them are run.
P_LIMIT = FALSE_ALARM_RATE / (TESTS_PER_KERNEL * (len(OURS | ENGINE | CONTROLS) + 1))

# These take a quarter of the chains, with which the same test still catches their twins.
_SLOW = "no Jacobian", "engine", "autohmc, bad effects", "autohmc, bad dense_effects"


def _cells(profile: Profile, kernels: list[str], **settings: float) -> Cells:
    chains = profile.pick(20_000, 100_000, 1_000_000)
    fewer = {name: chains // 4 for name in kernels if name.startswith(_SLOW)}
    return {
        name: cell(
            "invariance", kernel=name, chains=fewer.get(name, chains), **settings
        )
        for name in kernels
    }


def _sound_cells(profile: Profile) -> Cells:
    user = profile.user_sampler
    return _cells(profile, [user, "nuts"] if user else [*OURS, *ENGINE, *CONTROLS])


def _table(results: Results) -> Table:
    rows = []
    for name, r in results.items():
        skipped = [None] * (len(INVARIANCE_TARGETS) - len(r["smallest_p"]))
        rows.append([name, *r["smallest_p"], *skipped, np.min(r["moved"])])
    columns = ["kernel", *INVARIANCE_TARGETS, "least share moved"]
    return Table(
        f"Smallest p-value on each target; the limit is {P_LIMIT:.1e}", columns, rows
    )


def _invariance(results: Results) -> Findings:
    failed = [name for name, r in results.items() if r["smallest_p"].min() < P_LIMIT]
    evidence = (
        f"{len(results)} kernels; family-wise false-alarm rate {FALSE_ALARM_RATE}"
    )
    verdict = check(
        "Exact draws stay exact under every kernel, with NUTS as a control",
        not failed,
        f"rejected: {'; '.join(failed)}" if failed else evidence,
    )
    return Findings([verdict], [_table(results)])


def _power(results: Results) -> Findings:
    verdicts = [
        check(
            f"The invariance test catches: {name}",
            r["smallest_p"].min() < P_LIMIT,
            f"p = {r['smallest_p'].min():.1e}, limit {P_LIMIT:.1e}",
        )
        for name, r in results.items()
    ]
    return Findings(verdicts, [_table(results)])


EXPERIMENTS = [
    Experiment(
        "invariance", "check", "Invariance from exact draws", _sound_cells, _invariance
    ),
    Experiment(
        "power",
        "check",
        "Kernels broken on purpose",
        lambda profile: _cells(profile, [*BROKEN, *BROKEN_ENGINE], stop_below=P_LIMIT),
        _power,
    ),
]
