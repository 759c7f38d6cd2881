"""Stan programs that people write: brms formulas, and examples from books.

A name under `brms/` is written by `make.R`, and one under `written/` by this package. Any
other with a slash is a path in stan-dev/example-models, and the rest are
posteriordb's.
"""

import json
from typing import Any, NamedTuple

from . import corpus
from .data import fetch
from .equations import EQUATION_PROGRAMS
from .fields import FIELD_PROGRAMS
from .unseen import UNSEEN_PROGRAMS

WIDE = (
    "brms/bacteria",
    "brms/birthwt",
    "brms/boston_horseshoe",
    "brms/cars_gp",
    "brms/cbpp",
    "brms/epilepsy",
    "brms/epilepsy_slopes",
    "brms/huron_arma",
    "brms/iris_multivariate",
    "brms/kidney",
    "brms/loss_nonlinear",
    "brms/machines",
    "brms/mcycle_hsgp",
    "brms/mcycle_spline",
    "brms/pastes",
    "brms/penicillin",
    "brms/quakes_bym2",
    "brms/sleep_slopes",
    "brms/sleep_student_ar",
    "brms/swiss_measurement_error",
    "BPA/Ch.05/ssm",
    "bugs_examples/vol1/blocker/blocker",
    "bugs_examples/vol2/birats/birats",
    "BPA/Ch.13/bluebug",
    "misc/hmm/hmm-sufficient",
    "basic_estimators/negative_binomial2",
    "misc/moving-avg/stochastic-volatility-optimized",
    "ARM/Ch.13/earnings_latin_square",
    "ARM/Ch.20/hiv",
    "ARM/Ch.23/electric_1a",
    "BPA/Ch.11/ipm",
    "bugs_examples/vol1/dyes/dyes",
    "bugs_examples/vol1/epil/epil",
    "bugs_examples/vol1/litter/litter",
    "bugs_examples/vol1/pump/pump",
    "bugs_examples/vol1/stacks/stacks_d_normal_ridge",
    "bugs_examples/vol2/orange/orange",
    "bugs_examples/vol3/hepatitis/hepatitis",
    "knitr/pool-binary-trials/hier-logit-centered",
    "knitr/world-cup/worldcup_fixed",
)
LARGE = (
    "brms/grouseticks",
    "brms/verbagg",
    "brms/insteval_tenth",
    "brms/insteval",
)
SLOW = (
    "brms/maximal_times",
    "brms/verbagg_slopes",
    "brms/verbagg_2pl",
    "brms/phylogenetic",
    "brms/boston_additive",
    "brms/quakes_hsgp",
    "brms/chicks_growth",
)
# No default may be chosen on these.
UNSEEN = (
    "brms/housing_ordinal",
    "brms/oats_split_plot",
    "brms/quine_dispersion",
    "brms/orthodont_student",
    "brms/ozone_smooths",
    "brms/fruits_zero_inflated",
    *UNSEEN_PROGRAMS,
)


_WRITTEN: dict[str, Any] = FIELD_PROGRAMS | EQUATION_PROGRAMS | UNSEEN_PROGRAMS


class Program(NamedTuple):
    """`reference` holds published means with their standard errors, if there are any."""

    code: str
    data: dict[str, Any]
    reference: dict[str, tuple[float, float]]


def read_program(name: str) -> Program:
    if write := _WRITTEN.get(name):
        code, data = write()
        return Program(code, data, {})
    if "/" not in name:
        return Program(*corpus.program_and_data(name), corpus.reference_means(name))
    path = name if name.startswith("brms/") else f"example-models/{name}"
    code = fetch(f"{path}.stan").read_text(encoding="utf-8")
    return Program(code, json.loads(fetch(f"{path}.data.json").read_bytes()), {})
