"""Rewrite a Stan program's density: as stanli can run it, or with all its constants."""

import re
from collections.abc import Callable, Iterator
from itertools import product

from ._stan_source import Edit, Source, Statement, simple_statements, split
from ._stan_terms import Term, density_statements, terms_in

_DISCRETE = re.compile(
    r"(bernoulli|(beta_)?(neg_)?binomial|categorical|(dirichlet_)?multinomial|poisson"
    r"|ordered_(logistic|probit)|hypergeometric|discrete_range|yule_simon)(_.*)?"
)
_UNNORMALISED = re.compile(r"(?<=\w_l)u(?=p[dm]f\b)")
_JACOBIAN = re.compile(r"jacobian\s*\+=(.*)", re.S)
_JACOBIAN_CALL = re.compile(r"\b\w+_jacobian(?=\s*\()")
_ARRAYS = ("", "array[] ", "array[,] ", "array[,,] ")
_ELEMENTS = ("real", "vector", "row_vector", "matrix")


def without_jacobian_statements(source: Source) -> Source:
    """stanli lacks the statement. To a sampler it is the same as `target +=`."""
    statements = {
        statement: found[1]
        for statement, _ in _all_statements(source)
        if (found := _JACOBIAN.match(statement.text))
    }
    if not statements:
        return source
    own = {name for name in source.functions if name.endswith("_jacobian")}
    # Stan allows `target +=` only in an _lp function, and that may not call a transform.
    if set(_JACOBIAN_CALL.findall(source.block("functions"))) <= own:
        edits = [
            Edit(call.end(), call.end(), "_lp")
            for call in _JACOBIAN_CALL.finditer(source.bare)
            if call[0] in own
            and not any(x.start <= call.start() < x.end for x in statements)
        ]
        template = "automala_add_lp(automala_sum({}))"
    else:
        own, edits = set(), []
        template = (
            "lower_bound_jacobian(automala_sum({}), 0)"  # whose Jacobian is exp(x)
        )
    for statement, value in statements.items():
        value = _JACOBIAN_CALL.sub(lambda m: m[0] + "_lp" * (m[0] in own), value)
        text = f"{{ real automala_unused = {template.format(value)}; }}"
        edits.append(_replacement(statement, text))
    helpers = "real automala_add_lp(real x) { target += x; return 0; }" + "".join(
        f"real automala_sum({array}{element} x) {{ {_sum(array, element)} }}"
        for array, element in product(_ARRAYS, _ELEMENTS)
    )
    return source.edited(edits).extended({"functions": (helpers, "")})


def _sum(array: str, element: str) -> str:
    if not array:
        return "return x;" if element == "real" else "return sum(x);"
    return "real s = 0; for (i in 1:size(x)) s += automala_sum(x[i]); return s;"


def with_explicit_truncation(
    source: Source, compiles: Callable[[Source], bool]
) -> Source:
    """Write out the truncation of each vector whose distribution has scalar arguments.

    stanli loses that normalising term if the vector or a bound depends on a parameter.
    """
    edits = []
    for statement, term in _tilde_statements(source):
        if not any(term.truncation):
            continue
        # Only Stan's compiler knows the types, and it accepts this for no other case.
        scalars = filter(str.strip, split(term.arguments, ","))
        trial = "".join(f"{{ real automala_x = {argument}; }}" for argument in scalars)
        trial = f"{{ {trial} for (automala_x in ({term.outcome})) {{}} }}"
        if compiles(source.edited([_replacement(statement, trial)])):
            text = _truncated(term, _is_discrete(term, source))
            edits.append(_replacement(statement, text))
    return source.edited(edits)


def _truncated(term: Term, is_discrete: bool) -> str:
    outcome, name, arguments, _, (lower, upper) = term
    below = f"({lower}) - 1" if is_discrete else lower
    if lower and upper:
        ends = (f"{name}_lcdf({end} | {arguments})" for end in (upper, below))
        mass = f"log_diff_exp({', '.join(ends)})"
    else:
        mass = f"{name}_{'lccdf' if lower else 'lcdf'}({upper or below} | {arguments})"
    outside = [f"min({outcome}) < ({lower})"] * bool(lower)
    outside += [f"max({outcome}) > ({upper})"] * bool(upper)
    walls = "".join(f"if ({test}) target += negative_infinity();" for test in outside)
    return (
        f"{{ {outcome} ~ {name}({arguments}); "
        f"target += -num_elements({outcome}) * {mass}; {walls} }}"
    )


def drops_constants(source: Source) -> bool:
    return "~" in source.bare or bool(_UNNORMALISED.search(source.bare))


def with_constants(source: Source) -> Source:
    """Turn each `~` into `target +=` a normalised density.

    Raises a ValueError that names a statement whose constants cannot be counted.
    """
    source = source.edited(
        Edit(*found.span(), "") for found in _UNNORMALISED.finditer(source.bare)
    )
    in_model = {statement for statement, _ in density_statements(source)}
    edits = []
    for statement, term in _tilde_statements(source):
        kind = "pmf" if _is_discrete(term, source) else "pdf"
        call = f"{kind}(({term.outcome}) | {term.arguments})"
        text = f"target += {term.distribution}_l{call};"
        if any(term.truncation):
            if statement not in in_model:  # where Stan does not allow _lupdf
                raise ValueError(
                    f"the truncated ~ on line {source.line(statement)} stands in a "
                    "function, where its constants cannot be counted"
                )
            # Stan itself normalises the truncation in full. Add what it has dropped.
            dropped = f"{term.distribution}_l{call} - {term.distribution}_lu{call}"
            text = f"{{ {statement.text}; target += {dropped}; }}"
        edits.append(_replacement(statement, text))
    return source.edited(edits)


def _is_discrete(term: Term, source: Source) -> bool:
    if f"{term.distribution}_lpdf" in source.functions:
        return False
    is_own = f"{term.distribution}_lpmf" in source.functions
    return is_own or bool(_DISCRETE.fullmatch(term.distribution))


def _replacement(statement: Statement, text: str) -> Edit:
    return Edit(statement.start, statement.end, " ".join(text.split()))


def _tilde_statements(source: Source) -> Iterator[tuple[Statement, Term]]:
    for statement, _ in _all_statements(source):
        if "~" in statement.text:
            yield statement, next(terms_in(statement.text))


def _all_statements(source: Source) -> Iterator[tuple[Statement, tuple]]:
    for body in source.functions.values():
        yield from simple_statements(body)
    yield from density_statements(source)
