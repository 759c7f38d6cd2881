"""What the text of a Stan program shows of its priors: those flat, or not normalised."""

import math
import re
from collections.abc import Mapping

import numpy as np

from ._model import flat_prior_warning
from ._stan_source import (
    Declaration,
    Source,
    Statement,
    assigned_in,
    closing,
    evaluate,
    names_in,
    split,
    without_indices,
)
from ._stan_terms import (
    Flow,
    Term,
    density_statements,
    increment,
    passed_to_opaque_calls,
    terms_in,
)

_POSITIVE = re.compile(
    r"lognormal|(inv_)?gamma|exponential|((scaled_)?inv_)?chi_square|weibull|frechet"
    r"|rayleigh|loglogistic"
)
# The distributions that are normalised over each constrained type.
_OWN_DISTRIBUTIONS = {
    "simplex": "dirichlet",
    "row_stochastic_matrix": "dirichlet",
    "column_stochastic_matrix": "dirichlet",
    "corr_matrix": "lkj_corr",
    "cholesky_factor_corr": "lkj_corr_cholesky",
    "cov_matrix": "(inv_)?wishart|lkj_cov",
    "cholesky_factor_cov": "(inv_)?wishart_cholesky",
}
_PLAIN = ("real", "vector", "row_vector", "matrix")
_COMPACT = re.compile(r"simplex|.*stochastic.*|corr_matrix|.*_corr|unit_vector")
_RESHAPED = re.compile(
    r"(?:to_(?:(?:row_)?vector|array_[12]d|matrix))?\s*\((.*)\)", re.S
)
# The constant of a symmetric distribution that is cut at its centre.
_HALVED = re.compile(r"\blog\(\s*(0?\.5|2)\s*\)|\blog2\(\s*\)")
_MOST_LISTED = 4


def evidence_warnings(
    source: Source, shapes: Mapping[str, tuple[int, ...]], scalars: Mapping[str, float]
) -> list[str]:
    """`shapes` are those of the parameters that are not empty, and `scalars` are data."""
    priors = _Priors(source, shapes, scalars)
    flat, unknown, unnormalised, spheres = [], [], [], []
    for name, declared in priors.declared.items():
        is_missing = ~priors.is_covered[name]
        label = _label(name, is_missing)
        if declared.kind == "unit_vector":
            spheres.append(name)
        elif name in priors.unnormalised:
            unnormalised.append(name)
        if not is_missing.any() or declared.kind == "unit_vector":
            continue
        if name in priors.indirect:
            unknown.append(label)
        elif len(declared.bounds) < 2 and not _COMPACT.fullmatch(declared.kind):
            flat.append(label)
        elif not _has_unit_volume(declared, shapes[name], scalars):
            unnormalised.append(label)
    found = [flat_prior_warning(flat)] if flat else []
    if unknown:
        found.append(
            f"No statement gives {', '.join(unknown)} a prior directly. If that prior is "
            "flat, a Bayes factor means nothing, and if it is set through a function of "
            "the parameters, log_evidence needs its Jacobian and its constants."
        )
    if unnormalised:
        found.append(
            f"log_evidence is off by a constant: the prior of "
            f"{', '.join(dict.fromkeys(unnormalised))} does not integrate to 1 over the "
            "declared range. Where a bound cuts a prior, write the truncation, as in "
            "T[0, ]. The constant cancels between models that share the prior."
        )
    if priors.by_hand:
        lines = ", ".join(map(str, priors.by_hand[:_MOST_LISTED]))
        found.append(
            f"The program adds a term that is written by hand (line {lines}), so "
            "log_evidence holds only the constants that are written there."
        )
    return found + [
        f"log_evidence is off by a constant: Stan samples the unit_vector {name} with a "
        "radius of its own, whose density it does not normalise. The constant cancels "
        "between models that have the same unit vectors."
        for name in spheres
    ]


class _Priors:
    """Every branch is taken to run, and an index that cannot be worked out to cover all."""

    def __init__(
        self,
        source: Source,
        shapes: Mapping[str, tuple[int, ...]],
        scalars: Mapping[str, float],
    ) -> None:
        self._source, self._scalars, self._flow = source, scalars, Flow(source)
        parameters = source.declarations("parameters")
        self.declared = {x.name: x for x in parameters if x.name in shapes}
        self.is_covered = {name: np.zeros(shapes[name], bool) for name in self.declared}
        self.unnormalised: set[str] = set()
        self.indirect: set[str] = set()  # which may have a prior that the text hides
        self.by_hand: list[int] = []  # the lines of terms that are no distribution's
        self._always_stated: set[str] = set()
        statements = list(density_statements(source))
        terms = {x: list(terms_in(x.text)) for x, _ in statements}
        self._tails = {
            (term.distribution, "".join(term.arguments.split()))
            for own in terms.values()
            for term in own
            if term.form.endswith("cdf")
        }
        densities = {n for x in terms if terms[x] for n in assigned_in(x.text)}
        for statement, around in statements:
            for term in terms[statement]:
                if not term.form.endswith("cdf"):
                    self._add(term, around, bool(_HALVED.search(statement.text)))
            opaque = passed_to_opaque_calls(statement.text)
            self.indirect |= self._flow.sources(opaque)
            read = self._flow.sources(names_in(increment(statement.text) or ""))
            is_by_hand = not (terms[statement] or opaque or read & densities)
            if is_by_hand and read & self.declared.keys():
                self.by_hand.append(source.line(statement))
                self.indirect |= read

    def _add(self, term: Term, around: tuple[Statement, ...], is_halved: bool) -> None:
        outcome = term.outcome.rstrip("'")
        while (inner := _RESHAPED.fullmatch(outcome)) and closing(
            outcome, inner.start(1) - 1
        ) == inner.end(1):
            outcome = inner[1].strip().rstrip("'")
        name = without_indices(outcome).strip()
        loops = dict(
            re.split(r"\s+in\b", x.text.strip(), maxsplit=1)
            for x in around
            if x.keyword == "for"
        )
        if name in loops:  # for (element in container)
            name = outcome = without_indices(loops[name]).strip()
        if name not in self.declared:
            read = self._flow.sources(names_in(name)) & self.declared.keys()
            self.indirect |= read
            return
        covered = self.is_covered[name]
        indices = _indices(outcome.removeprefix(name))
        covered[tuple(self._span(index, loops) for index in indices)] = True
        if term.form == "~" and not indices and not around:
            if name in self._always_stated:
                self.unnormalised.add(name)
            self._always_stated.add(name)
        if not (is_halved or self._is_normalised(term, self.declared[name])):
            self.unnormalised.add(name)

    def _span(self, index: str, loops: dict[str, str]) -> slice:
        """The elements along one axis that an index, a range or a loop's variable reach."""
        ends = split(index, ":")
        reached: list[int | None] = []
        for side in (0, -1):
            extremes = {
                name: value
                for name, over in loops.items()
                if (value := evaluate(split(over, ":")[side], self._scalars))
                is not None
            }
            value = evaluate(ends[side], {**self._scalars, **extremes})
            reached.append(None if value is None else int(value))
        first, last = reached
        if len(ends) == 1 and first is not None and last is not None:
            first, last = sorted((first, last))
        return slice(None if first is None else max(first - 1, 0), last)

    def _is_normalised(self, term: Term, declared: Declaration) -> bool:
        name = term.distribution
        if f"{name}_lpdf" in self._source.functions:
            return True
        if declared.kind not in _PLAIN:
            return bool(re.fullmatch(_OWN_DISTRIBUTIONS.get(declared.kind, ""), name))
        if (name, "".join(term.arguments.split())) in self._tails:
            return True  # by hand, as brms does it
        support = _support(term)
        for sign, side, own, cut in zip(
            (1, -1),
            ("lower", "upper"),
            support,
            term.truncation or ("", ""),
            strict=True,
        ):
            bound, end = declared.bounds.get(side), cut or own
            if bound is None or "".join(bound.split()) == "".join(end.split()):
                continue
            values = evaluate(bound, self._scalars), evaluate(end, self._scalars)
            if values[0] is None or values[1] is None:
                return False
            if sign * (values[0] - values[1]) > 0:
                return False
        return True


def _support(term: Term) -> tuple[str, str]:
    """Each end as an expression, which is blank if there is no end."""
    arguments = split(term.arguments, ",")
    if _POSITIVE.fullmatch(term.distribution):
        return "0", ""
    if term.distribution in ("beta", "beta_proportion", "dirichlet"):
        return "0", "1"
    if term.distribution == "uniform":
        return arguments[0], arguments[1]
    if term.distribution.startswith("pareto"):
        return arguments[0], ""
    return ("-pi()", "pi()") if term.distribution == "von_mises" else ("", "")


def _indices(brackets: str) -> list[str]:
    found = []
    while brackets := brackets.strip():
        end = closing(brackets, 0)
        found += split(brackets[1:end], ",")
        brackets = brackets[end + 1 :]
        if any(":" in index or not index.strip() for index in found):
            break  # later brackets count within this slice
    return found


def _has_unit_volume(
    declared: Declaration, shape: tuple[int, ...], scalars: Mapping[str, float]
) -> bool:
    if declared.kind == "simplex":
        return shape[-1] <= 2
    lower, upper = (
        evaluate(declared.bounds.get(side, ""), scalars) for side in ("lower", "upper")
    )
    return lower is not None and upper is not None and math.isclose(upper - lower, 1)


def _label(name: str, is_marked: np.ndarray) -> str:
    """The variable, or a few of its elements as Stan writes them."""
    if is_marked.all():
        return name
    places = np.argwhere(is_marked)[: _MOST_LISTED + 1] + 1
    labels = [f"{name}[{','.join(map(str, place))}]" for place in places]
    return ", ".join(labels[:_MOST_LISTED] + ["..."] * (len(labels) > _MOST_LISTED))
