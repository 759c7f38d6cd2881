"""The checks of Stan's that stanli lacks, and our limits of size and nesting.

Sizes are Stan expressions, so most checks are statements that we add to the program's
transformed data. They run before anything is allocated for the parameters.
"""

import re
from collections.abc import Iterator, Mapping

from ._model import Arrays
from ._stan_source import (
    Declaration,
    Source,
    assigned_in,
    evaluate,
    names_in,
    simple_statements,
)

MARK = "automala: "  # starts the message of each statement that we add
MAX_PARAMETERS = 5_000_000
MAX_VALUES = 20_000_000  # in one draw
MAX_DEPTH = 100  # of brackets, and of statements within statements
MAX_OPERATORS = 5_000  # in one expression, past which Stan's compiler takes minutes
_NEVER_EMPTY = ("simplex", "sum_to_zero_vector", "sum_to_zero_matrix")


def check_nesting(source: Source) -> None:
    """This runs before Stan has judged the program, so it assumes no valid syntax."""
    pieces = re.split("[;{}]", source.bare)
    heads = max(len(re.findall(r"\b(?:for|while|if)\b", piece)) for piece in pieces)
    if max(source.depth, heads) > MAX_DEPTH:
        raise ValueError(
            f"The program nests brackets or statements more than {MAX_DEPTH} deep."
        )
    expressions = (part for piece in pieces for part in piece.split(","))
    if max(sum(map(x.count, "+-*/^&|?")) for x in expressions) > MAX_OPERATORS:
        raise ValueError(
            f"An expression has more than {MAX_OPERATORS:,} operators. Break it into "
            "several statements."
        )


def ranks(declarations: list[Declaration]) -> dict[str, int]:
    return {x.name: len(x.sizes) for x in declarations}


def as_statements(
    source: Source, data: Arrays, scalars: Mapping[str, float]
) -> tuple[str, str]:
    """Give what goes before the transformed data, and what goes after them.

    Whatever can be judged without Stan raises a ValueError at once.
    """
    declared = source.declarations("data")
    if absent := [x.name for x in declared if not x.sizes and x.name not in data]:
        plural = "s" * (len(absent) > 1)
        raise ValueError(f"The data lack the variable{plural} {', '.join(absent)}.")
    before = [
        _data_check(x, data[x.name].shape, scalars) for x in declared if x.name in data
    ]
    after = [*_assignment_checks(source), *_size_checks(source)]
    return "".join(before), "".join(after)


def _data_check(
    declared: Declaration, shape: tuple[int, ...], scalars: Mapping[str, float]
) -> str:
    """stanli compares only the number of elements, and would scramble them."""
    sizes = declared.sizes + ["2"] * ("complex" in declared.kind)
    if 0 in shape and sizes:
        return ""
    wanted = f"with the sizes [{', '.join(sizes)}]" if sizes else "as a scalar"
    problem = (
        f"The data variable {declared.name} has shape {shape}, but is declared {wanted}"
    )
    known = [evaluate(size, scalars) for size in sizes]
    if len(shape) != len(sizes):
        raise ValueError(f"{problem}.")
    if None not in known:
        if tuple(known) != shape:
            values = f"[{', '.join(map(str, known))}]"
            raise ValueError(
                f"{problem}{f', which are {values}' * (values not in wanted)}."
            )
        return ""
    return _rejection(_differs(list(map(str, shape)), sizes), problem)


def _assignment_checks(source: Source) -> Iterator[str]:
    """In transformed data, stanli lets a variable take the shape of what is assigned."""
    statements = simple_statements(source.statements("transformed data"))
    assigned = [name for x, _ in statements for name in assigned_in(x.text)]
    changed = {name for name in set(assigned) if assigned.count(name) > 1}
    for name, kind, sizes, _ in source.declarations("transformed data"):
        # A size is evaluated again at the block's end, so it must still be the same.
        text = " ".join(sizes)
        if not sizes or names_in(text) & changed or "_rng" in text:
            continue
        # stanli's dims() differs from Stan's on vectors.
        differs = _differs([f"num_elements({name})"], [_product(sizes)])
        if len(sizes) > 1:
            is_matrix = len(sizes) == 2 and re.search("matrix|cholesky", kind)
            length = f"{'rows' if is_matrix else 'size'}({name})"
            differs += (
                f" || (num_elements({name}) > 0 && {_differs([length], sizes[:1])})"
            )
        yield _rejection(
            differs,
            f"The transformed data variable {name} was assigned a value of another shape "
            f"than its declared sizes [{', '.join(sizes)}]",
        )


def _size_checks(source: Source) -> Iterator[str]:
    parameters = source.declarations("parameters")
    for name, kind, sizes, _ in parameters:
        if kind in _NEVER_EMPTY:
            own = sizes[-2:] if "matrix" in kind else sizes[-1:]
            yield _rejection(
                f"{_product(own)} == 0",
                f"The parameter {name} is a {kind} of size 0, and needs at least 1. To "
                "switch it off, put it in an array of size 0",
            )
    outputs = [
        *parameters,
        *source.declarations("transformed parameters"),
        *source.declarations("generated quantities"),
    ]
    for declared, limit, what in (
        (parameters, MAX_PARAMETERS, "parameters"),
        (outputs, MAX_VALUES, "values in each draw"),
    ):
        # Summing in steps keeps the expression shallow, however many variables there are.
        steps = "".join(
            f"automala_total += {_product(x.sizes)};"
            + _rejection(
                f"automala_total > {limit}",
                f"With {x.name}, the program has more than {limit:,} {what}, which is the "
                "most that can be sampled",
            )
            for x in declared
            if x.sizes
        )
        yield f"{{ real automala_total = 0; {steps} }}"


def _product(sizes: list[str]) -> str:
    """As a real, which does not overflow."""
    return " * ".join(["1.0", *(f"({size})" for size in sizes)])


def _differs(found: list[str], sizes: list[str]) -> str:
    return " || ".join(f"{a} != ({b})" for a, b in zip(found, sizes, strict=True))


def _rejection(condition: str, problem: str) -> str:
    return f'if ({condition}) reject("{MARK}{problem}");'
